"""``train``: the one loop, what it adapts between steps, its checkpoints and its ranks."""

from ._loop import Progress, optimise
from ._output import SaveError
from ._ranks import LostRank, Ranks
from ._state import begin
from ._train import train

__all__ = ["LostRank", "Progress", "Ranks", "SaveError", "begin", "optimise", "train"]
