"""From a bounded call to the solver that its targets need."""

import math

from .. import _modes
from .._bounds import require_ordered
from .._cells import refuse
from ..kernels import Table
from ..rowwise import RowProblem, RowSolution, RowStatistics
from ._factor import solve_factor
from ._nonnegative import solve_nonnegative, solve_positive_part
from ._shift import solve_shift


def solve_bounded(problem: RowProblem, statistics: RowStatistics) -> RowSolution:
    linear, quadratic = problem.targets.linear, problem.targets.quadratic
    if quadratic is None:
        assert linear is not None
        if problem.targets.scales:
            return solve_factor(problem, linear, statistics.sums)
        return solve_shift(problem, linear, statistics.sums)
    if linear is None:
        return solve_positive_part(problem, quadratic)
    return solve_nonnegative(problem, statistics, linear, quadratic)


def check_bounds(table: Table, has_quadratic: bool) -> None:
    lower, upper = table.lower, table.upper
    if (
        lower.numel() == upper.numel() == 1
        and _modes.is_eager()
        and not lower.is_meta
        and not _modes.is_captured(lower)
    ):
        low, high = lower.item(), upper.item()  # This saves a dozen launches on a GPU.
        if (low, high) == (0, math.inf) or (low < high and not has_quadratic):
            return
    counted = ~(table.weight < 0)
    if counted.shape[1] > 1 and lower.shape[1] == upper.shape[1] == 1:
        counted = counted.any(1, keepdim=True)  # Saves a check of the field's size.
    require_ordered(lower, upper, counted)
    if has_quadratic:
        refuse(
            counted & ((lower != 0) | (upper < math.inf)),
            "With a quadratic target, the only bound on offer is lower=0",
            lambda low, high: f"the bounds are {low:g} and {high:g}. Give the linear one alone",
            *(lower, upper),
            waits=True,
        )
