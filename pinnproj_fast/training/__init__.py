"""``train``: the one loop, its policy, its two tasks, its checkpoints and its ranks."""

from ._loop import optimise
from ._monitor import Monitor, Progress
from ._output import SaveError
from ._ranks import Ranks
from ._task import Request
from ._train import train
from .solving import SolveTask, WindowTraining

__all__ = [
    "Monitor",
    "Progress",
    "Ranks",
    "Request",
    "SaveError",
    "SolveTask",
    "WindowTraining",
    "optimise",
    "train",
]
