"""Applying the fitted maps, with derivatives that hold the set of clipped cells fixed."""

import math
from typing import Any

import torch
from torch import Tensor

from .. import _modes
from .._arguments import ProjectionCall
from .._gradients import needs_formula, through_formula
from .._reshape import from_rows
from ..kernels import Pass
from ._fit import Fit, free_cell_map
from ._passes import Split, run_pass, weight_gradient
from ._problem import RowProblem, RowTargets
from ._reduction import Reduction


def apply_fit(problem: RowProblem, fit: Fit, call: ProjectionCall) -> Tensor:
    """The result, shaped like the call's field."""
    if problem.backend == "torch" or not _modes.is_eager():
        rows = _by_formula(problem, fit)
    else:
        rows = _Fused.apply(*problem.tensors, (problem.detached(), fit))
    if problem.targets.parts == 2:
        rows = torch.complex(rows[::2], rows[1::2])
    return from_rows(rows, call.field, call.cells.dims)


def _by_formula(problem: RowProblem, fit: Fit) -> Tensor:
    """It has the fit's values, and the derivatives of the closed form on the free cells."""
    (field, weight, *_), ranks = problem.table.tensors, problem.ranks
    moved = torch.where(weight < 0, field, fit.table.field + (field - field.detach()))
    split = Split.of(problem.table._replace(field=moved), fit.row_map)
    sums = ranks.differentiable_sum(split.sums(), fit.sums)
    found = torch.stack(free_cell_map(sums, fit.row_map.centre, problem.targets))
    values = torch.stack([fit.row_map.scale, fit.row_map.offset]).nan_to_num(math.nan, 0, 0)
    return split.result(*ranks.replicate(values + (found - found.detach())))


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> Tensor:
        *tensors, (ctx.problem, ctx.fit) = inputs
        ctx.save_for_backward(*tensors)
        return run_pass(ctx.problem.backend, Pass.WRITE, ctx.fit.table, ctx.fit.row_map)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> Any:
        problem, fit, tensors = ctx.problem, ctx.fit, ctx.saved_tensors
        _, of_weight, *of_bounds, _, _, _ = needed = ctx.needs_input_grad
        if any(of_bounds) or needs_formula(cotangent):

            def formula(*values: Tensor) -> Tensor:
                return _by_formula(problem.with_tensors(*values), fit)

            return *_pull_back(formula, tensors, needed, cotangent, problem.ranks), None

        operands = fit.table, fit.row_map, cotangent
        sums = run_pass(problem.backend, Pass.COTANGENT_SUMS, *operands)
        by_offset, by_scale = problem.ranks.sum(sums[:2])
        *_, linear, quadratic = tensors
        targets = problem.targets._replace(linear=linear, quadratic=quadratic)
        by_total, by_squares, *by_targets = _pull_back_map(fit, targets, by_scale, by_offset)
        by_field = run_pass(problem.backend, Pass.GRADIENT, *operands, (2 * by_squares, by_total))
        by_weight = None
        if of_weight:  # It acts on the map only as a change of the targets would.
            first, second = (problem.zeros if x is None else -x for x in by_targets)
            line = (
                second if quadratic is None else second.repeat_interleave(problem.targets.parts),
                first,
            )
            by_weight = weight_gradient(problem.backend, fit.table, fit.row_map, line)
        return by_field, by_weight, None, None, *by_targets, None


def _pull_back_map(fit: Fit, targets: RowTargets, by_scale: Tensor, by_offset: Tensor) -> Any:
    """The gradients of the free cells' two sums, and of the two targets."""
    if targets.quadratic is None:  # By hand, since autograd takes a millisecond over it.
        by_map, slope = (by_scale, fit.sums[1]) if targets.scales else (by_offset, fit.sums[0])
        by_linear = torch.where(slope == 0, 0.0, by_map / slope)
        by_total = -by_linear * fit.row_map.scale
        return by_total, torch.zeros_like(by_total), by_linear, None

    def row_map(sums: Tensor, linear: Tensor, quadratic: Tensor) -> tuple[Tensor, Tensor]:
        return free_cell_map(
            sums, fit.row_map.centre, targets._replace(linear=linear, quadratic=quadratic)
        )

    inputs, wanted = (
        (fit.sums, targets.linear, targets.quadratic),
        (True, targets.linear is not None, True),
    )
    by_sums, *by_targets = through_formula(row_map, inputs, wanted, (by_scale, by_offset))
    assert by_sums is not None
    return by_sums[1], by_sums[2], *by_targets


def _pull_back(formula: Any, inputs: Any, needed: Any, cotangent: Tensor, ranks: Reduction) -> Any:
    if not ranks.is_distributed:
        return through_formula(formula, inputs, needed, cotangent)
    # torch.func cannot look into a collective. Views keep the derivatives partial.
    is_nested = torch.is_grad_enabled()
    with torch.enable_grad():
        views = [x.view_as(x) if wanted else x for x, wanted in zip(inputs, needed, strict=False)]
        chosen = [x for x, wanted in zip(views, needed, strict=False) if wanted]
        found = iter(
            torch.autograd.grad(formula(*views), chosen, cotangent, create_graph=is_nested)
        )
    return [next(found) if wanted else None for wanted in needed[: len(inputs)]]
