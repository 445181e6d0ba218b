"""A finished run: its metrics, its verdict, its files and its plots."""

from ._fit_report import FitEvidence, estimates_in_words, estimates_of, report_fit
from ._metrics import report_estimate
from ._misfit import Misfit
from ._result import Result, TrainedWindow, WindowLoss, details_of, losses_of, turn_to_users_time
from ._verdict import judge
from .error import ErrorEstimate, estimate_error

__all__ = [
    "ErrorEstimate",
    "FitEvidence",
    "Misfit",
    "Result",
    "TrainedWindow",
    "WindowLoss",
    "details_of",
    "estimate_error",
    "estimates_in_words",
    "estimates_of",
    "judge",
    "losses_of",
    "report_estimate",
    "report_fit",
    "turn_to_users_time",
]
