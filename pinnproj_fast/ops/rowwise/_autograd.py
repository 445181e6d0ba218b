"""Applying the fitted maps, with derivatives that hold the set of clipped cells fixed."""

import math
from typing import Any

import torch
from torch import Tensor

from .. import _modes
from .._arguments import ProjectionCall
from .._gradients import needs_formula, through_formula
from .._reshape import from_rows
from ..kernels import Pass, Table
from ._fit import Fit, free_cell_map
from ._passes import Split, run_pass
from ._problem import RowProblem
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
    (field, weight, lower, upper), ranks = problem.table, problem.ranks
    moved = torch.where(weight < 0, field, fit.table.field + (field - field.detach()))
    split = Split.of(Table(moved, weight, lower, upper), fit.row_map)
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
        _, *of_cells, of_linear, of_quadratic, _ = needed = ctx.needs_input_grad
        if needs_formula(any(of_cells), cotangent):

            def formula(*values: Tensor) -> Tensor:
                return _by_formula(problem.with_tensors(*values), fit)

            return *_pull_back(formula, tensors, needed, cotangent, problem.ranks), None

        def row_map(sums: Tensor, linear: Tensor, quadratic: Tensor) -> tuple[Tensor, Tensor]:
            targets = problem.targets._replace(linear=linear, quadratic=quadratic)
            return free_cell_map(sums, fit.row_map.centre, targets)

        operands = fit.table, fit.row_map, cotangent
        sums = run_pass(problem.backend, Pass.COTANGENT_SUMS, *operands)
        by_offset, by_scale = problem.ranks.sum(sums[:2])
        *_, linear, quadratic = tensors
        inputs, wanted = (fit.sums, linear, quadratic), (True, of_linear, of_quadratic)
        by_sums, *by_targets = through_formula(row_map, inputs, wanted, (by_scale, by_offset))
        assert by_sums is not None
        _, by_total, by_squares, _ = by_sums
        by_field = run_pass(problem.backend, Pass.GRADIENT, *operands, (2 * by_squares, by_total))
        return by_field, None, None, None, *by_targets, None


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
