"""Modules that have moved since a release. Older pickles name a class by its private module."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PACKAGE = __name__.partition(".")[0]

# For each old module, where its names are now.
_MOVED = {
    "models._estimates": "models",
    "ops._api": "ops",
    "ops._onto": "ops",
    "problems._fields": "grids",
    "problems._grid": "grids",
    "problems._quadrature": "grids",
    "problems._solution": "grids",
    "problems._targets": "conservation",
    "problems.files._load": "files",
    "training._result": "results",
    "training._settings": "settings",
}
_RENAMED = {("models._estimates", "Estimate"): "FittedUnknown"}
# Modules whose classes a pickled Problem or Result holds, and which those now build afresh.
_RETIRED = (
    "problems._complex",
    "problems._equation",
    "problems._expression",
    "training._loss",
    "training._scales",
    "training._terms",
)


class _Retired:
    """Takes the place of any class or function, and only keeps the attributes that it is given."""

    def __new__(cls, *_: object) -> "_Retired":
        return super().__new__(cls)


class _MovedModule(ModuleType):
    """Imports nothing until a pickle asks for a name."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        old = self.__name__.removeprefix(f"{_PACKAGE}.")
        if old in _RETIRED:
            return _Retired
        name = _RENAMED.get((old, name), name)
        return getattr(import_module(f".{_MOVED[old]}", _PACKAGE), name)


def register_moved_modules() -> None:
    for old in (*_MOVED, *_RETIRED):
        module = sys.modules[f"{_PACKAGE}.{old}"] = _MovedModule(f"{_PACKAGE}.{old}")
        module.__spec__ = ModuleSpec(module.__name__, None)
