"""Which integrals hold, their targets c(t), and the check of a trained solution against them."""

from ._analysis import Analysis, analyse, facts_of_problem
from ._check import Contradiction, Sampler, contradictions
from ._constraints import (
    INTEGRALS,
    Conserve,
    Constraints,
    choose_constraints,
    target_values,
)
from ._laws import Laws
from ._targets import (
    NearestFrameTarget,
    PiecewiseTarget,
    SmoothTarget,
    SplineTarget,
    Target,
    known_targets,
)

__all__ = [
    "INTEGRALS",
    "Analysis",
    "Conserve",
    "Constraints",
    "Contradiction",
    "Laws",
    "NearestFrameTarget",
    "PiecewiseTarget",
    "Sampler",
    "SmoothTarget",
    "SplineTarget",
    "Target",
    "analyse",
    "choose_constraints",
    "contradictions",
    "facts_of_problem",
    "known_targets",
    "target_values",
]
