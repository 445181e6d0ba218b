"""Modules that have moved since a release. Users' pickles name classes by their old module."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# For each old module, where its names are now.
_MOVED = {
    "ops._api": "ops",
    "ops._onto": "ops",
}


class _MovedModule(ModuleType):
    """It imports nothing until a pickle asks for a name."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        now = _MOVED[self.__name__.removeprefix(f"{__package__}.")]
        return getattr(import_module(f".{now}", __package__), name)


def register_moved_modules() -> None:
    for old in _MOVED:
        module = sys.modules[f"{__package__}.{old}"] = _MovedModule(f"{__package__}.{old}")
        module.__spec__ = ModuleSpec(module.__name__, None)
