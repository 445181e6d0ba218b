"""A finished run: its metrics, its verdict, its files and its plots."""

from ._fit_verdict import estimates_in_words, estimates_of, judge_fit, report_fit
from ._metrics import report_estimate
from ._misfit import Misfit
from ._result import Result, TrainedWindow, WindowLoss, details_of, losses_of
from ._verdict import judge

__all__ = [
    "Misfit",
    "Result",
    "TrainedWindow",
    "WindowLoss",
    "details_of",
    "estimates_in_words",
    "estimates_of",
    "judge",
    "judge_fit",
    "losses_of",
    "report_estimate",
    "report_fit",
]
