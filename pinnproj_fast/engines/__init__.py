"""Three ways to evaluate an objective. An engine owns no points, schedule or checkpoint."""

from ._engine import Engine
from ._selection import select_engine
from ._taylor import TaylorPlan

__all__ = ["Engine", "TaylorPlan", "select_engine"]
