"""Bounded, sharded and indexed projections: find each row's map, and apply it."""

from typing import Any

import torch
from torch import Tensor

from . import _modes
from ._arguments import ProjectionCall
from ._cells import Segments, check_segments
from .bounded import check_bounds, solve_bounded
from .kernels import Table, choose_backend, launcher_for
from .rowwise import (
    Fit,
    Reduction,
    RowMap,
    RowProblem,
    RowTargets,
    apply_fit,
    as_row_problem,
    fit_linear,
    fit_rows,
    solve_unbounded,
)


def project_by_rows(call: ProjectionCall, backend: str, ranks: Reduction) -> Tensor:
    problem = as_row_problem(call, backend, ranks)
    if problem.is_bounded:
        check_bounds(problem.table, call.quadratic is not None)
    fixed, segments = problem.detached(), call.segments or (None, 1)
    if _modes.is_eager():
        return apply_fit(problem, _fit(fixed), call)
    kind = call.tolerance, call.scales, problem.is_bounded, problem.targets.parts
    field, found = torch.ops.pinnproj_fast.fit_rows(*fixed.tensors, *kind, *segments)
    fit = Fit(problem.table._replace(field=field), RowMap(*found[:3]), found[3:])
    return apply_fit(problem, fit, call)


def _fit(problem: RowProblem) -> Fit:
    table, targets = problem.table, problem.targets
    if not problem.is_bounded:
        if (
            targets.linear is not None
            and targets.quadratic is None
            and not problem.ranks.is_distributed
        ):
            return fit_linear(problem, targets.linear)
        return fit_rows(problem, solve_unbounded)
    if problem.backend == "triton" and not problem.ranks.is_distributed and table.field.numel():
        found = launcher_for("triton").search(
            table, targets.linear, targets.quadratic, targets.scales
        )
        if found is not None:
            return Fit(table, RowMap(*found[0]), found[1])
    return fit_rows(problem, solve_bounded)


def _fit_as_op(
    field: Tensor,
    weight: Tensor,
    lower: Tensor,
    upper: Tensor,
    linear: Tensor | None,
    quadratic: Tensor | None,
    tolerance: float,
    scales: bool = False,
    is_bounded: bool = True,
    parts: int = 1,
    index: Tensor | None = None,
    count: int = 1,
) -> tuple[Tensor, Tensor]:
    """The search as one opaque op, since a compiler cannot hold a loop of unknown length.

    Returns the field, and the three rows of the map stacked on the four of the sums.
    """
    segments = None if index is None else Segments(index.contiguous(), count)
    if segments is not None:
        check_segments(segments)  # A compiler may have moved the earlier check after this op.
    table = Table._make([*(x.contiguous() for x in (field, weight, lower, upper)), segments])
    backend = choose_backend("auto", table.field) if _modes.is_eager() else "torch"
    targets = RowTargets(linear, quadratic, parts, tolerance, scales)
    fit = _fit(RowProblem(table, targets, is_bounded, backend, Reduction()))
    field = fit.table.field.clone(memory_format=torch.contiguous_format)
    return field, torch.cat([torch.stack(fit.row_map), fit.sums])


def _fit_outline(field: Tensor, weight: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    count = rest[9] if len(rest) > 9 else 1
    return field.new_empty(field.shape), weight.new_empty(7, field.shape[0] * count)


# Exported programs hold this name and schema, so it may only gain arguments with defaults.
torch.library.define(
    "pinnproj_fast::fit_rows",
    "(Tensor field, Tensor weight, Tensor lower, Tensor upper, Tensor? linear, Tensor? quadratic,"
    " float tolerance, bool scales=False, bool is_bounded=True, int parts=1, Tensor? index=None,"
    " SymInt count=1) -> (Tensor, Tensor)",
    tags=torch.Tag.cudagraph_unsafe,  # It waits for the host.
)
torch.library.impl("pinnproj_fast::fit_rows", "default", _fit_as_op)
torch.library.register_fake("pinnproj_fast::fit_rows", _fit_outline)
