"""``train``: the one loop, what it adapts between steps, its checkpoints and its ranks."""

from ._loop import Progress, optimise
from ._output import SaveError
from ._ranks import Ranks
from ._state import begin
from ._train import train

__all__ = ["Progress", "Ranks", "SaveError", "begin", "optimise", "train"]
