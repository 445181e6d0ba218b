"""The loss, its three engines and the training loop."""

from ._engine import Engine
from ._lanczos import lanczos_rule
from ._output import SaveError
from ._result import FILE_NAMES, Result
from ._run import Progress, Run
from ._selection import select_engine
from ._settings import DEFAULT_PRESET, ENGINES, METHODS, PRESETS, Settings, resolve_settings
from ._team import LostRank, Team
from ._train import build_loss, train

__all__ = [
    "DEFAULT_PRESET",
    "ENGINES",
    "FILE_NAMES",
    "METHODS",
    "PRESETS",
    "Engine",
    "LostRank",
    "Progress",
    "Result",
    "Run",
    "SaveError",
    "Settings",
    "Team",
    "build_loss",
    "lanczos_rule",
    "resolve_settings",
    "select_engine",
    "train",
]
