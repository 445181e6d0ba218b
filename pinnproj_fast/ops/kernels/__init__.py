"""The launchers of the C++ and Triton kernels, behind one interface, and the choice of back end."""

from ._cpu import STORAGE, allocate_like
from ._passes import SETTLED, Pass, Table
from ._selection import BACKENDS, choose_backend, launcher_for
from ._tasks import STATE_SIZE, RowBuffers, Task

__all__ = [
    "BACKENDS",
    "SETTLED",
    "STATE_SIZE",
    "STORAGE",
    "Pass",
    "RowBuffers",
    "Table",
    "Task",
    "allocate_like",
    "choose_backend",
    "launcher_for",
]
