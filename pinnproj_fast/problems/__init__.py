"""Grids, equations, targets c(t) and the built-in problems."""

from ._boundary import Side
from ._builtin import RECIPES, _frames, problem
from ._complex import Complex, as_tensor, is_complex
from ._conservation import densities, imbalances
from ._constraints import (
    INTEGRALS,
    Conserve,
    Constraints,
    Integral,
    choose_constraints,
    known_targets,
    target_values,
)
from ._equation import Derivative, Equation, Unknown, field_names
from ._fields import INTEGRAL_NAMES, Fields
from ._grid import AXIS_NAMES, MAX_VALUES, Array, Grid, Span, cell_centres
from ._parser import parse
from ._problem import Formulas, Problem
from ._solution import Solution, write_arrays
from ._targets import TARGET_RULES, NearestFrameTarget, SmoothTarget, SplineTarget, Target
from .files import facts_of, load_solution, repeated_frames

__all__ = [
    "AXIS_NAMES",
    "INTEGRALS",
    "INTEGRAL_NAMES",
    "MAX_VALUES",
    "RECIPES",
    "TARGET_RULES",
    "Array",
    "Complex",
    "Conserve",
    "Constraints",
    "Derivative",
    "Equation",
    "Fields",
    "Formulas",
    "Grid",
    "Integral",
    "NearestFrameTarget",
    "Problem",
    "Side",
    "SmoothTarget",
    "Solution",
    "Span",
    "SplineTarget",
    "Target",
    "Unknown",
    "_frames",
    "as_tensor",
    "cell_centres",
    "choose_constraints",
    "densities",
    "facts_of",
    "field_names",
    "imbalances",
    "is_complex",
    "known_targets",
    "load_solution",
    "parse",
    "problem",
    "repeated_frames",
    "target_values",
    "write_arrays",
]
