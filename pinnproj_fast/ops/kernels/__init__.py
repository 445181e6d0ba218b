"""The launchers of the C++ and Triton kernels, behind one interface, and the choice of back end."""

from . import _general as search_rules
from ._cpu import STORAGE, allocate_like, watched_launches
from ._general import MOST_FUNCTIONS, Goal, Operands, has_short_rows
from ._launch import run_general, run_pass, run_search, run_task
from ._passes import MAP_SIZE, SETTLED, SUMS_ROUNDING, TIED, Pass, Table, in_segment_order
from ._selection import BACKENDS, choose_backend, launcher_for
from ._tasks import STATE_SIZE, RowBuffers, Task

__all__ = [
    "BACKENDS",
    "MAP_SIZE",
    "MOST_FUNCTIONS",
    "SETTLED",
    "STATE_SIZE",
    "STORAGE",
    "SUMS_ROUNDING",
    "TIED",
    "Goal",
    "Operands",
    "Pass",
    "RowBuffers",
    "Table",
    "Task",
    "allocate_like",
    "choose_backend",
    "has_short_rows",
    "in_segment_order",
    "launcher_for",
    "run_general",
    "run_pass",
    "run_search",
    "run_task",
    "search_rules",
    "watched_launches",
]
