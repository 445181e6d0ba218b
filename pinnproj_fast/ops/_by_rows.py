"""Bounded, sharded and indexed projections: find each row's map, and apply it."""

from typing import Any

import torch
from torch import Tensor

from .._torch_internals import is_exporting
from . import _modes
from ._arguments import ProjectionCall
from ._cells import Segments, check_segments
from .bounded import check_bounds, solve_bounded
from .kernels import Table, choose_backend, in_segment_order, run_search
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
    is_eager = _modes.is_eager()
    if is_eager and backend == "triton" and not ranks.is_distributed and call.field.numel():
        # The device checks the call as it searches. The host looks for the cause only on failure.
        problem = as_row_problem(call, backend, ranks, checks=False)
        fit = _search(problem.detached(), raises=True)
        if fit is not None:
            return apply_fit(problem, fit, call)
    problem = as_row_problem(call, backend, ranks)
    if problem.is_bounded:
        check_bounds(problem.table, call.quadratic is not None)
    fixed = problem.detached()
    if is_eager:
        return apply_fit(problem, _fit(fixed), call)
    kind = call.tolerance, call.scales, problem.is_bounded, problem.targets.parts
    segments = (None, 1) if call.segments is None else (call.segments.numbers, call.segments.total)
    raises = not torch.compiler.is_compiling() or is_exporting()
    field, found = torch.ops.pinnproj_fast.fit_rows(
        *fixed.tensors(), *kind, *segments, "auto" if backend == "torch" else backend, raises
    )
    table = problem.table.with_tensors(field, *problem.table.tensors()[1:])
    return apply_fit(problem, Fit(table, RowMap(*found[:3]), found[3:]), call)


def _search(problem: RowProblem, raises: bool) -> Fit | None:
    """The fit from Triton's search, in which a row that has failed is NaN.

    A call that ``raises`` waits once for the device, and gets None if a row has failed.
    """
    table, targets = in_segment_order(problem.table), problem.targets
    field, found, has_failed = run_search(table, *targets[:5], problem.is_bounded)
    if table.segments is not None and _modes.is_captured(field):
        check_segments(table.segments)
    elif raises and not _modes.is_captured(field):
        if table.segments is not None:
            first, last = table.segments.numbers.aminmax()
            has_failed = has_failed | (first < 0) | (last >= table.segments.total)
        if has_failed.item():
            return None
    return Fit(table._replace(field=field), RowMap(*found[:3]), found[3:])


def _fit(problem: RowProblem) -> Fit:
    """The fit from passes that the host steers."""
    problem = problem._replace(
        table=in_segment_order(problem.table) if problem.backend == "triton" else problem.table,
        targets=problem.targets.finite_or_nan(),
    )
    if problem.is_bounded:
        return fit_rows(problem, solve_bounded)
    if problem.targets.quadratic is None and not problem.ranks.is_distributed:
        return fit_linear(problem)
    return fit_rows(problem, solve_unbounded)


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
    backend: str = "auto",
    raises: bool = True,
) -> tuple[Tensor, Tensor]:
    """The search as one opaque op, since a compiler cannot hold a loop of unknown length.

    Returns the field, and the three rows of the map stacked on the four of the sums.
    """
    segments = None if index is None else Segments(index.contiguous(), count)
    field, weight, lower, upper = (x.contiguous() for x in (field, weight, lower, upper))
    table = Table(field, weight, lower, upper, field.dtype, segments)
    backend = choose_backend(backend, field) if _modes.is_eager() else "torch"
    table = table.masking_gaps() if backend == "native" else table
    targets = RowTargets(linear, quadratic, parts, tolerance, scales, (table.row_count() // parts,))
    problem = RowProblem(table, targets, is_bounded, backend, Reduction())
    fit = _search(problem, raises) if backend == "triton" and field.numel() else None
    if fit is None:
        if segments is not None:
            check_segments(segments)  # A compiler may have moved the earlier check after this op.
        fit = _fit(problem)
    fitted = field.clone() if fit.table.field is field else fit.table.field.contiguous()
    return fitted, torch.cat([torch.stack(fit.row_map), fit.sums])


def _fit_outline(field: Tensor, weight: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    count = rest[9] if len(rest) > 9 else 1
    return field.new_empty(field.shape), weight.new_empty(7, field.shape[0] * count)


def _fit_each_sample(info: Any, axes: Any, *arguments: Any) -> Any:
    """The rule for vmap. Torch's own fallback does the same, but warns at each call."""
    pairs = list(zip(arguments, axes, strict=True))
    fits = [
        torch.ops.pinnproj_fast.fit_rows(
            *(x if axis is None else x.select(axis, k) for x, axis in pairs)
        )
        for k in range(info.batch_size)
    ]
    return tuple(map(torch.stack, zip(*fits, strict=True))), (0, 0)


# Exported programs hold this name and schema, so it may only gain arguments with defaults.
torch.library.define(
    "pinnproj_fast::fit_rows",
    "(Tensor field, Tensor weight, Tensor lower, Tensor upper, Tensor? linear, Tensor? quadratic,"
    " float tolerance, bool scales=False, bool is_bounded=True, int parts=1, Tensor? index=None,"
    " SymInt count=1, str backend='auto', bool raises=True) -> (Tensor, Tensor)",
)
torch.library.impl("pinnproj_fast::fit_rows", "default", _fit_as_op)
torch.library.register_fake("pinnproj_fast::fit_rows", _fit_outline)
torch.library.register_vmap("pinnproj_fast::fit_rows", _fit_each_sample)
