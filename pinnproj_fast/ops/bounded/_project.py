"""From a bounded call to the solver that its targets need."""

import math
from typing import Any

import torch
from torch import Tensor

from .. import _modes
from .._arguments import ProjectionCall
from .._cells import refuse
from ..kernels import Table, choose_backend
from ..rowwise import (
    Fit,
    Reduction,
    RowMap,
    RowProblem,
    RowSolution,
    RowStatistics,
    RowTargets,
    apply_fit,
    as_row_problem,
    fit_rows,
)
from ._nonnegative import solve_nonnegative, solve_positive_part
from ._shift import solve_shift


def project_bounded(call: ProjectionCall, backend: str, ranks: Reduction) -> Tensor:
    problem = as_row_problem(call, backend, ranks)
    _check_bounds(problem.table, call.quadratic is not None)
    fixed = problem.detached()
    if _modes.is_eager():
        return apply_fit(problem, fit_rows(fixed, _solve), call)
    field, found = torch.ops.pinnproj_fast.fit_rows(*fixed.tensors, call.tolerance)
    fit = Fit(problem.table._replace(field=field), RowMap(*found[:3]), found[3:])
    return apply_fit(problem, fit, call)


def _solve(problem: RowProblem, statistics: RowStatistics) -> RowSolution:
    linear, quadratic = problem.targets.linear, problem.targets.quadratic
    if quadratic is None:
        assert linear is not None
        return solve_shift(problem, linear, statistics.sums)
    if linear is None:
        return solve_positive_part(problem, quadratic)
    return solve_nonnegative(problem, statistics, linear, quadratic)


def _check_bounds(table: Table, has_quadratic: bool) -> None:
    lower, upper, counted = table.lower, table.upper, ~(table.weight < 0)
    if counted.shape[1] > 1 and lower.shape[1] == upper.shape[1] == 1:
        counted = counted.any(1, keepdim=True)  # Saves a check of the field's size.
    refuse(
        counted & ~((lower <= upper) & (lower < math.inf) & (upper > -math.inf)),
        "The lower bound must not be above the upper one, or be NaN",
        lambda low, high: f"they are {low:g} and {high:g}. Correct them",
        *(lower, upper),
    )
    if has_quadratic:
        refuse(
            counted & ((lower != 0) | (upper < math.inf)),
            "With a quadratic target, the only bound on offer is lower=0",
            lambda low, high: f"the bounds are {low:g} and {high:g}. Give the linear one alone",
            *(lower, upper),
        )


def _fit_as_op(*arguments: Any) -> tuple[Tensor, Tensor]:
    """The search as one opaque op, since a compiler cannot hold a loop of unknown length.

    Returns the field, and the three rows of the map stacked on the four of the sums.
    """
    *tensors, linear, quadratic, tolerance = arguments
    table = Table(*(tensor.contiguous() for tensor in tensors))
    backend = choose_backend("auto", table.field) if _modes.is_eager() else "torch"
    targets = RowTargets(linear, quadratic, 1, tolerance)
    fit = fit_rows(RowProblem(table, targets, True, backend, Reduction()), _solve)
    return fit.table.field.clone(), torch.cat([torch.stack(fit.row_map), fit.sums])


# Exported programs hold this name and schema, so both must stay.
torch.library.define(
    "pinnproj_fast::fit_rows",
    "(Tensor field, Tensor weight, Tensor lower, Tensor upper, Tensor? linear, Tensor? quadratic,"
    " float tolerance) -> (Tensor, Tensor)",
)
torch.library.impl("pinnproj_fast::fit_rows", "default", _fit_as_op)
torch.library.register_fake(
    "pinnproj_fast::fit_rows",
    lambda field, weight, *_: (field.new_empty(field.shape), weight.new_empty(7, field.shape[0])),
)
