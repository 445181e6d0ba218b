"""The launchers of the C++ and Triton kernels, behind one interface, and the choice of back end."""

from ._cpu import STORAGE, allocate_like
from ._launch import run_pass, run_search, run_task
from ._passes import MAP_SIZE, SETTLED, SUMS_ROUNDING, TIED, Pass, Table, in_segment_order
from ._selection import BACKENDS, choose_backend, launcher_for
from ._tasks import STATE_SIZE, RowBuffers, Task

__all__ = [
    "BACKENDS",
    "MAP_SIZE",
    "SETTLED",
    "STATE_SIZE",
    "STORAGE",
    "SUMS_ROUNDING",
    "TIED",
    "Pass",
    "RowBuffers",
    "Table",
    "Task",
    "allocate_like",
    "choose_backend",
    "in_segment_order",
    "launcher_for",
    "run_pass",
    "run_search",
    "run_task",
]
