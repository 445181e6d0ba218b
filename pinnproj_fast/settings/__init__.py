"""The settings of a training run, and the presets that fill them in."""

from ._presets import DEFAULT_PRESET, PRESETS, resolve_settings
from ._settings import ENGINES, LIMITS, MAX_TIME_NODES, METHODS, Settings

__all__ = [
    "DEFAULT_PRESET",
    "ENGINES",
    "LIMITS",
    "MAX_TIME_NODES",
    "METHODS",
    "PRESETS",
    "Settings",
    "resolve_settings",
]
