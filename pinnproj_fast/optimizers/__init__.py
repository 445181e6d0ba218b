"""Minimisers of f(θ) over a flat vector. They know nothing of PDEs."""

from ._broyden import MAX_PARAMETERS, Broyden
from ._descent import Descent, InverseHessian
from ._lbfgs import Lbfgs
from ._search import STOP_REASONS, Limits, Objective, Search, State, Stop
from ._torch_lbfgs import minimize_with_torch

__all__ = [
    "MAX_PARAMETERS",
    "STOP_REASONS",
    "Broyden",
    "Descent",
    "InverseHessian",
    "Lbfgs",
    "Limits",
    "Objective",
    "Search",
    "State",
    "Stop",
    "minimize_with_torch",
]
