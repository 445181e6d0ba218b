"""Neural PDE solutions that conserve ∫u, ∫u² or both exactly.

The names in ``__all__`` are the public interface. They load on first use, so that a caller of
``project`` pays for neither Numba nor Matplotlib.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._moved import register_moved_modules

if TYPE_CHECKING:
    from ._errors import InputError
    from .models._model import Model
    from .models._storage import load_model
    from .ops import Projection, integrals, project, project_onto
    from .problems._builtin import problem
    from .problems._problem import Problem
    from .problems._solution import Solution
    from .problems.files._load import load_solution
    from .study._hessian import Hessian
    from .training._result import Result
    from .training._train import train

register_moved_modules()

__version__ = "0.1.0"
__all__ = [
    "Hessian",
    "InputError",
    "Model",
    "Problem",
    "Projection",
    "Result",
    "Solution",
    "integrals",
    "load_model",
    "load_solution",
    "problem",
    "project",
    "project_onto",
    "train",
]

_MODULES = {
    "Hessian": ".study._hessian",
    "InputError": "._errors",
    "Model": ".models._model",
    "Problem": ".problems._problem",
    "Projection": ".ops",
    "Result": ".training._result",
    "Solution": ".problems._solution",
    "integrals": ".ops",
    "load_model": ".models._storage",
    "load_solution": ".problems.files._load",
    "problem": ".problems._builtin",
    "project": ".ops",
    "project_onto": ".ops",
    "train": ".training._train",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(_MODULES[name], __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
