"""Applying the fitted maps, with derivatives that hold the set of clipped cells fixed."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import _modes
from .._arguments import ProjectionCall
from .._cells import Segments
from .._gradients import for_kernels, through_formula
from .._reshape import from_rows
from .._rounding import HALF_TYPES, round_balanced
from ..kernels import Pass
from ._fit import Fit, free_cell_map
from ._passes import RowMap, Split, run_pass, weight_gradient
from ._problem import RowProblem, RowTargets
from ._write import write_result


def apply_fit(problem: RowProblem, fit: Fit, call: ProjectionCall) -> Tensor:
    """The result, shaped like the call's field."""
    table = problem.table
    if problem.backend != "torch" and _modes.is_eager():
        rows = _Fused.apply(*problem.tensors(), (problem.detached(), fit))
    elif table.dtype in HALF_TYPES:
        rows = round_balanced(
            _by_formula(problem, fit).double(),
            table.dtype,
            table.weight,
            torch.arange(table.field.shape[1], device=table.field.device),
            lambda values: table.spread(table.totals(values)),
            call.quadratic is not None,
        )
    else:
        rows = _by_formula(problem, fit)
    if problem.targets.parts == 2:
        rows = torch.complex(rows[::2], rows[1::2])
    return from_rows(rows, call.field, call.cells.dims, call.dtype)


def _by_formula(problem: RowProblem, fit: Fit) -> Tensor:
    """The fit's values, with the derivatives of the closed form on the free cells."""
    table, ranks = problem.table, problem.ranks
    field, *rest = table.tensors()
    moved = torch.where(table.counted(), fit.table.field + (field - field.detach()), field)
    split = Split.of(table.with_tensors(moved, *rest), fit.row_map)
    sums = ranks.differentiable_sum(split.sums(), fit.sums)
    found = torch.stack(_differentiable_map(sums, fit, problem.targets))
    values = torch.stack([fit.row_map.scale, fit.row_map.offset]).nan_to_num(math.nan, 0, 0)
    return split.result(*ranks.replicate(values + (found - found.detach())))


def _differentiable_map(sums: Tensor, fit: Fit, targets: RowTargets) -> list[Tensor]:
    """The scale and the offset, which depend on nothing in a row without free volume."""
    is_fixed = fit.sums[0] == 0
    linear, quadratic = targets.linear, targets.quadratic
    targets = targets.with_values(
        None if linear is None else torch.where(is_fixed, 0.0, linear),
        None if quadratic is None else torch.where(is_fixed[:: targets.parts], 0.0, quadratic),
    )
    found = free_cell_map(torch.where(is_fixed, 0.0, sums), fit.row_map.centre, targets)
    return list(found)


class _Fused(torch.autograd.Function):
    """Autograd holds every tensor, so that it sees changes to them, and a checkpoint frees them."""

    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> Tensor:
        *tensors, (problem, fit) = inputs
        segments = fit.table.segments
        stand_in = None if fit.table.field is problem.table.field else fit.table.field
        of_index = (None,) * 3 if segments is None else (segments.numbers, *segments[2:])
        ctx.save_for_backward(*tensors, stand_in, *fit.row_map, fit.sums, *of_index)
        outline = problem.with_tensors(*[None] * len(tensors))
        ctx.outline = outline._replace(table=outline.table._replace(segments=None))
        ctx.segment_count = None if segments is None else segments.total
        return write_result(problem, fit)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> Any:
        saved = ctx.saved_tensors
        problem, fit = _restored(ctx.outline, ctx.segment_count, saved)
        _, of_weight, *of_bounds, _, _, _ = needed = ctx.needs_input_grad
        readable = for_kernels([cotangent], saved) if _modes.is_eager() else None
        if any(of_bounds) or readable is None:

            def formula(*values: Tensor) -> Tensor:
                return _by_formula(problem.with_tensors(*values), fit)

            return *through_formula(formula, problem.tensors(), needed, cotangent), None

        operands, targets = (fit.table, fit.row_map, readable[0]), problem.targets
        sums = run_pass(problem.backend, Pass.COTANGENT_SUMS, *operands)
        by_offset, by_scale = problem.ranks.sum(sums[:2])
        by_total, by_squares, *by_targets = _pull_back_map(fit, targets, by_scale, by_offset)
        by_field = run_pass(problem.backend, Pass.GRADIENT, *operands, (2 * by_squares, by_total))
        by_weight = None
        if of_weight:  # A weight acts on the map only as a change of the targets would.
            first, second = (problem.zeros() if x is None else -x for x in by_targets)
            if targets.quadratic is not None:
                second = second.repeat_interleave(targets.parts)
            by_weight = weight_gradient(problem.backend, fit.table, fit.row_map, (second, first))
        return by_field, by_weight, None, None, *by_targets, None


def _restored(
    outline: RowProblem, count: int | None, saved: Sequence[Any]
) -> tuple[RowProblem, Fit]:
    """The problem and its fit, from the tensors that ``_Fused`` saved."""
    *tensors, stand_in, centre, scale, offset, sums, numbers, order, starts = saved
    problem = outline.with_tensors(*tensors)
    if count is not None:
        segments = Segments(numbers, count, order, starts)
        problem = problem._replace(table=problem.table._replace(segments=segments))
    table = problem.detached().table
    if stand_in is not None:
        table = table._replace(field=stand_in)
    return problem, Fit(table, RowMap(centre, scale, offset), sums)


def _pull_back_map(fit: Fit, targets: RowTargets, by_scale: Tensor, by_offset: Tensor) -> Any:
    """The gradients of the free cells' two sums, and of the two targets."""
    if targets.quadratic is None:  # By hand, since autograd takes a millisecond over it.
        by_map, slope = (by_scale, fit.sums[1]) if targets.scales else (by_offset, fit.sums[0])
        by_linear = torch.where(slope == 0, 0.0, by_map / slope)
        by_total = -by_linear * fit.row_map.scale
        return by_total, torch.zeros_like(by_total), by_linear, None

    def row_map(sums: Tensor, linear: Tensor, quadratic: Tensor) -> list[Tensor]:
        return _differentiable_map(sums, fit, targets.with_values(linear, quadratic))

    inputs, wanted = (
        (fit.sums, targets.linear, targets.quadratic),
        (True, targets.linear is not None, True),
    )
    by_sums, *by_targets = through_formula(row_map, inputs, wanted, [by_scale, by_offset])
    assert by_sums is not None
    return by_sums[1], by_sums[2], *by_targets
