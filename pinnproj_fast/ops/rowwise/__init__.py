"""What bounded, sharded and indexed projections share: a map for each row, found from sums alone.

The field becomes a table of rows × cells. A solver finds each row's map by passes that sum over the
cells, and one more pass applies it.
"""

from ._autograd import apply_fit
from ._fit import Fit, RowSolution, fit_linear, fit_rows, free_cell_map, solve_unbounded
from ._integrals import integrate_segments
from ._meshes import shift_meshes
from ._passes import RowMap, run_pass
from ._problem import RowProblem, RowTargets, as_row_problem
from ._reduction import Reduction
from ._statistics import RowStatistics, has_zero_variance

__all__ = [
    "Fit",
    "Reduction",
    "RowMap",
    "RowProblem",
    "RowSolution",
    "RowStatistics",
    "RowTargets",
    "apply_fit",
    "as_row_problem",
    "fit_linear",
    "fit_rows",
    "free_cell_map",
    "has_zero_variance",
    "integrate_segments",
    "run_pass",
    "shift_meshes",
    "solve_unbounded",
]
