"""The pass that writes a fitted result, and what the C++ kernels need to round it to a half."""

import torch
from torch import Tensor

from .._cells import Segments
from .._rounding import GOLDEN_RATIO, HALF_TYPES
from ..kernels import Pass
from ._fit import Fit
from ._passes import run_pass
from ._problem import RowProblem

_SAMPLE_CELLS = 4096


def write_result(problem: RowProblem, fit: Fit) -> Tensor:
    """In the table's precision. For a half, each value is one that the half holds."""
    table, (linear, quadratic, *_) = fit.table, problem.targets
    if table.dtype not in HALF_TYPES:
        return run_pass(problem.backend, Pass.WRITE, table, fit.row_map)
    if problem.backend == "triton":
        return run_pass(problem.backend, Pass.WRITE_HALF, table, fit.row_map)
    centre = inverse_size = first_carry = problem.zeros()
    if quadratic is not None:  # As `rounding_frame` in csrc/projection/rounding.hpp.
        root = (quadratic / fit.sums[0]).sqrt()
        centre = centre if linear is None else _typical_values(fit)
        inverse_size = 16 / root if linear is None else 2 / root.maximum(centre.abs())
    if linear is not None and not problem.ranks.is_distributed:
        # The carried error starts up to half a step off, by an amount that depends on the field.
        # Otherwise a rollout that keeps adding a small shift would give it to the same few cells.
        phase = fit.sums[2].view(torch.int64).remainder(8191) * GOLDEN_RATIO % 1 - 0.5
        first_carry = phase * torch.finfo(table.dtype).eps * linear / table.field.shape[1]
    frame = inverse_size.nan_to_num(0, 0, 0), centre
    return run_pass(
        "native",
        Pass.WRITE_HALF,
        table,
        fit.row_map,
        line=frame,
        first_carry=first_carry.nan_to_num(0),
    )


def _typical_values(fit: Fit) -> Tensor:
    """Each row's mean of y weighted by |y|, from a sample of its cells."""
    table = fit.table
    count = 1 if table.segments is None else table.segments.total
    stride = table.field.shape[1] // (_SAMPLE_CELLS * count) | 1  # Odd, unlike most grids' sides.
    sample = table.with_tensors(*(x[:, ::stride] for x in table.tensors()))
    if table.segments is not None:
        sample = sample._replace(segments=Segments(table.segments.numbers[::stride], count))
    y = torch.where(
        sample.weight > 0, run_pass("native", Pass.WRITE, sample, fit.row_map).double(), 0.0
    )
    return (sample.totals(y.abs() * y) / sample.totals(y.abs())).nan_to_num(0, 0, 0)
