"""Fitting a problem to its observations: all windows and unknowns at once, in rounds."""

from ._task import FitTask

__all__ = ["FitTask"]
