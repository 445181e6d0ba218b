"""The settings of a training run, and the presets that fill them in."""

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
    "DEFAULT_PRESET",
    "ENGINES",
    "LEAST_SQUARES",
    "LIMITS",
    "MAX_TIME_NODES",
    "MAX_WINDOWS",
    "METHODS",
    "PRESETS",
    "SETTINGS",
    "Settings",
    "resolve_settings",
]
