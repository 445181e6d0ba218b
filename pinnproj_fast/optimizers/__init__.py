"""Minimisers of a loss over a flat vector. They know nothing of PDEs.

Each has ``init``, ``step`` and ``terminate`` over an explicit ``State``. The loop around them is
the caller's.
"""

from ._adam import Adam
from ._broyden import MAX_BROYDEN_PARAMETERS, SelfScaledBroyden
from ._budget import Budget, Limits, LossFunction, Point, Sample
from ._cholesky import BorderedFactor, BorderedMatrix, largest_diagonal
from ._interface import STOP_REASONS, Optimizer, State
from ._lbfgs import Lbfgs
from ._levenberg_marquardt import (
    MAX_LEAST_SQUARES_PARAMETERS,
    LeastSquares,
    LevenbergMarquardt,
    Linearisation,
)
from ._quasi_newton import InverseHessian
from ._torch_lbfgs import TorchLbfgs

__all__ = [
    "MAX_BROYDEN_PARAMETERS",
    "MAX_LEAST_SQUARES_PARAMETERS",
    "STOP_REASONS",
    "Adam",
    "BorderedFactor",
    "BorderedMatrix",
    "Budget",
    "InverseHessian",
    "Lbfgs",
    "LeastSquares",
    "LevenbergMarquardt",
    "Limits",
    "Linearisation",
    "LossFunction",
    "Optimizer",
    "Point",
    "Sample",
    "SelfScaledBroyden",
    "State",
    "TorchLbfgs",
    "largest_diagonal",
]
