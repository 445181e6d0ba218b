"""Problems: the domain and its grid, the conditions, known solutions, and natural scales."""

from ._boundary import Condition, Side
from ._builtin import RECIPES, check_request, generate, problem, solve_frames
from ._cells import UNRESOLVED
from ._characteristics import Forecast, follow_characteristics
from ._counting import Counting, count_conditions
from ._definition import Definition
from ._features import Features
from ._formulas import (
    Formula,
    Formulas,
    finite_values,
    read_constants,
    read_formula,
    read_number,
    values_at,
)
from ._observations import Observations
from ._partition import Partition, find_partition, gauss_points, joined
from ._posedness import ill_posedness
from ._problem import Problem, definition_of, problem_at, problem_of_file, restated
from ._scales import Scales
from ._sides import split_outside_brackets
from ._statement import FRAMES
from ._stretch import Stretch
from ._toml import read_toml
from ._unknowns import MAX_COEFFICIENTS, Unknown, Unknowns, read_unknowns

__all__ = [
    "FRAMES",
    "MAX_COEFFICIENTS",
    "RECIPES",
    "UNRESOLVED",
    "Condition",
    "Counting",
    "Definition",
    "Features",
    "Forecast",
    "Formula",
    "Formulas",
    "Observations",
    "Partition",
    "Problem",
    "Scales",
    "Side",
    "Stretch",
    "Unknown",
    "Unknowns",
    "check_request",
    "count_conditions",
    "definition_of",
    "find_partition",
    "finite_values",
    "follow_characteristics",
    "gauss_points",
    "generate",
    "ill_posedness",
    "joined",
    "problem",
    "problem_at",
    "problem_of_file",
    "read_constants",
    "read_formula",
    "read_number",
    "read_toml",
    "read_unknowns",
    "restated",
    "solve_frames",
    "split_outside_brackets",
    "values_at",
]
