"""A finished run: its metrics, its verdict, its files and its plots."""

from ._result import FILE_NAMES, Result, details_of, objective_of
from ._verdict import judge

__all__ = ["FILE_NAMES", "Result", "details_of", "judge", "objective_of"]
