"""Minimisers of a loss over a flat vector. They know nothing of PDEs.

Each has ``init``, which gives its state, and ``step``, which gives the next sample and state. The
loop around them is the caller's.
"""

from ._adam import Adam, AdamState
from ._broyden import MAX_BROYDEN_PARAMETERS, SelfScaledBroyden
from ._budget import EvaluationBudget, Limits, LossFunction
from ._cholesky import BorderedFactor, BorderedMatrix, largest_diagonal
from ._interface import STOP_REASONS, Evaluate, Optimizer, Sample, Stop
from ._lbfgs import Lbfgs
from ._levenberg_marquardt import (
    MAX_LEAST_SQUARES_PARAMETERS,
    LevenbergMarquardt,
    Linearisation,
)
from ._quasi_newton import QuasiNewtonState
from ._torch_lbfgs import TorchLbfgs

__all__ = [
    "MAX_BROYDEN_PARAMETERS",
    "MAX_LEAST_SQUARES_PARAMETERS",
    "STOP_REASONS",
    "Adam",
    "AdamState",
    "BorderedFactor",
    "BorderedMatrix",
    "Evaluate",
    "EvaluationBudget",
    "Lbfgs",
    "LevenbergMarquardt",
    "Limits",
    "Linearisation",
    "LossFunction",
    "Optimizer",
    "QuasiNewtonState",
    "Sample",
    "SelfScaledBroyden",
    "Stop",
    "TorchLbfgs",
    "largest_diagonal",
]
