"""Solving a problem forward: its windows are trained in turn, each from the end of the last."""

from ._task import SolveTask
from ._training import WindowTraining

__all__ = ["SolveTask", "WindowTraining"]
