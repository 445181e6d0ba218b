"""Neural PDE solutions that conserve ∫u, ∫u² or both exactly.

The names in ``__all__`` and the module ``optim`` are the public interface. They load on first
use, so that a caller of ``project`` pays for neither Numba nor Matplotlib.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._errors import importing_for
from .migrations import register_moved_modules

if TYPE_CHECKING:
    from . import optim as optim
    from ._errors import InputError
    from .files import load_observations, load_solution
    from .grids import Solution
    from .models import Model, load_model
    from .ops import (
        Between,
        Conserving,
        Projection,
        divergence_free,
        integrals,
        project,
        project_onto,
    )
    from .problems import Problem, problem
    from .results import Result
    from .study import Hessian
    from .taylor import derivatives
    from .training import train

register_moved_modules()

__version__ = "0.1.0"
__all__ = [
    "Between",
    "Conserving",
    "Hessian",
    "InputError",
    "Model",
    "Problem",
    "Projection",
    "Result",
    "Solution",
    "derivatives",
    "divergence_free",
    "integrals",
    "load_model",
    "load_observations",
    "load_solution",
    "problem",
    "project",
    "project_onto",
    "train",
]

_MODULES = {
    "Between": ".ops",
    "Conserving": ".ops",
    "Hessian": ".study",
    "InputError": "._errors",
    "Model": ".models",
    "Problem": ".problems",
    "Projection": ".ops",
    "Result": ".results",
    "Solution": ".grids",
    "derivatives": ".taylor",
    "divergence_free": ".ops",
    "integrals": ".ops",
    "load_model": ".models",
    "load_observations": ".files",
    "load_solution": ".files",
    "problem": ".problems",
    "project": ".ops",
    "project_onto": ".ops",
    "train": ".training",
}


def __getattr__(name: str) -> Any:
    if name == "optim":
        return import_module(".optim", __name__)
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    with importing_for(f"pinnproj_fast.{name}"):
        globals()[name] = getattr(import_module(_MODULES[name], __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, "optim"})
