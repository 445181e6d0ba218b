"""A finished run: its metrics, its diagnostics, its files and its plots."""

from ._diagnostics import diagnose
from ._result import FILE_NAMES, Result, details_of, objective_of

__all__ = ["FILE_NAMES", "Result", "details_of", "diagnose", "objective_of"]
