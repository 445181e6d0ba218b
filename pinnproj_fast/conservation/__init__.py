"""Which integrals hold, their targets c(t), and the check of a trained solution against them."""

from ._check import contradictions
from ._constraints import (
    INTEGRALS,
    Conserve,
    Constraints,
    choose_constraints,
    known_targets,
    target_values,
)
from ._laws import imbalances
from ._targets import NearestFrameTarget, SmoothTarget, SplineTarget, Target

__all__ = [
    "INTEGRALS",
    "Conserve",
    "Constraints",
    "NearestFrameTarget",
    "SmoothTarget",
    "SplineTarget",
    "Target",
    "choose_constraints",
    "contradictions",
    "imbalances",
    "known_targets",
    "target_values",
]
