"""The integrals of rows that an index cuts into segments."""

from typing import Any

import torch
from torch import Tensor

from .. import _modes
from .._arguments import ProjectionCall
from .._cells import Cells, Segments, batch_shape
from .._gradients import for_kernels, through_formula
from ..kernels import Pass, Table, in_segment_order
from ._passes import RowMap, run_pass, weight_gradient
from ._problem import as_table


def integrate_segments(
    field: Tensor, cells: Cells, segments: Segments, backend: str
) -> tuple[Tensor, Tensor]:
    """Each is shaped segments × the batch's axes."""
    call = ProjectionCall(field, None, None, None, None, cells, 0.0, field.dtype, False, segments)
    table = as_table(call)
    if backend == "torch" or not _modes.is_eager() or not field.numel():
        total, squares = _by_formula(table)
    else:
        table = in_segment_order(table) if backend == "triton" else table
        total, squares = _Fused.apply(table.field, table.weight, (table, backend))
    if field.is_complex():
        total, squares = torch.complex(total[::2], total[1::2]), squares[::2] + squares[1::2]
    shape = [segments.total, *batch_shape(field.shape, cells.dims)]
    return total.reshape(shape), squares.reshape(shape)


def _by_formula(table: Table) -> tuple[Tensor, Tensor]:
    field = torch.where(table.counted(), table.field.double(), 0.0)
    return table.totals(table.weight * field), table.totals(table.weight * field * field)


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, field: Tensor, weight: Tensor, call: Any) -> tuple[Tensor, Tensor]:
        table, ctx.backend = call
        numbers, ctx.segment_count, order, starts = table.segments
        ctx.save_for_backward(*table.tensors(), numbers, order, starts)
        zeros = weight.new_zeros(table.row_count())
        sums = run_pass(ctx.backend, Pass.SUMS, table, RowMap(zeros, zeros, zeros))
        return sums[1].clone(), sums[2].clone()

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> Any:
        field, weight, lower, upper, numbers, order, starts = saved = ctx.saved_tensors
        segments, needed = Segments(numbers, ctx.segment_count, order, starts), ctx.needs_input_grad
        table = Table(field, weight, lower, upper, field.dtype, segments)
        readable = for_kernels(cotangents, saved) if _modes.is_eager() else None
        if readable is None:

            def formula(field: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
                return _by_formula(table._replace(field=field, weight=weight))

            return *through_formula(formula, table.tensors()[:2], needed, cotangents), None
        (by_total, by_squares), zeros = readable, torch.zeros_like(readable[0])
        # The pass hands a masked cell its cotangent, so that must be zero.
        operands = (
            RowMap(zeros, zeros, zeros),
            torch.zeros_like(table.field),
            (2 * by_squares, by_total),
        )
        by_field = run_pass(ctx.backend, Pass.GRADIENT, table, *operands) if needed[0] else None
        identity, line = RowMap(zeros, zeros + 1, zeros), (by_squares, by_total)
        return (
            by_field,
            weight_gradient(ctx.backend, table, identity, line) if needed[1] else None,
            None,
        )
