"""The settings of a training run, and the presets that fill them in."""

from ._names import (
    BUILT_IN_PROBLEMS,
    FILE_NAMES,
    QUICK_EVALUATIONS,
    SPELLINGS,
    STUDY_PRESET,
    TRIALS,
    USUAL_TIMES,
)
from ._presets import DEFAULT_PRESET, PRESETS, resolve_settings
from ._settings import (
    ENGINES,
    LEAST_SQUARES,
    LIMITS,
    MAX_TIME_NODES,
    MAX_WINDOWS,
    METHODS,
    SETTINGS,
    Settings,
)

__all__ = [
    "BUILT_IN_PROBLEMS",
    "DEFAULT_PRESET",
    "ENGINES",
    "FILE_NAMES",
    "LEAST_SQUARES",
    "LIMITS",
    "MAX_TIME_NODES",
    "MAX_WINDOWS",
    "METHODS",
    "PRESETS",
    "QUICK_EVALUATIONS",
    "SETTINGS",
    "SPELLINGS",
    "STUDY_PRESET",
    "TRIALS",
    "USUAL_TIMES",
    "Settings",
    "resolve_settings",
]
