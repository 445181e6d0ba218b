"""Problems: the domain and its grid, the conditions, known solutions, and natural scales."""

from ._boundary import Condition, Side
from ._builtin import RECIPES, check_request, generate, problem, solve_frames
from ._definition import Definition
from ._fields import INTEGRAL_NAMES, Fields
from ._grid import MAX_VALUES, Array, Grid, Span, cell_centres
from ._problem import Formula, Formulas, Problem, definition_of, values_of
from ._quadrature import rule_of_edges
from ._scales import Scales
from ._solution import Solution, grid_of, rules_of, write_arrays

__all__ = [
    "INTEGRAL_NAMES",
    "MAX_VALUES",
    "RECIPES",
    "Array",
    "Condition",
    "Definition",
    "Fields",
    "Formula",
    "Formulas",
    "Grid",
    "Problem",
    "Scales",
    "Side",
    "Solution",
    "Span",
    "cell_centres",
    "check_request",
    "definition_of",
    "generate",
    "grid_of",
    "problem",
    "rule_of_edges",
    "rules_of",
    "solve_frames",
    "values_of",
    "write_arrays",
]
