"""Three ways to evaluate an objective. An engine owns no points, schedule or checkpoint."""

from ._coupled import CoupledWindows
from ._engine import Engine
from ._normal_equations import NormalEquations
from ._sampling import sample_windows
from ._selection import select_engine, usable_device
from ._taylor import TaylorPlan

__all__ = [
    "CoupledWindows",
    "Engine",
    "NormalEquations",
    "TaylorPlan",
    "sample_windows",
    "select_engine",
    "usable_device",
]
