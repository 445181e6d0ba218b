"""Fitting a problem to its observations: all windows and unknowns at once, in rounds."""

from ._loop import fit
from ._outcome import result_of_fit
from ._posing import PosedFit, pose_fit
from ._state import FitState

__all__ = ["FitState", "PosedFit", "fit", "pose_fit", "result_of_fit"]
