"""A finished run: its metrics, its verdict, its files and its plots."""

from ._metrics import report_estimate
from ._result import FILE_NAMES, Result, TrainedWindow, WindowLoss, details_of, losses_of
from ._verdict import judge

__all__ = [
    "FILE_NAMES",
    "Result",
    "TrainedWindow",
    "WindowLoss",
    "details_of",
    "judge",
    "losses_of",
    "report_estimate",
]
