"""A linear target within bounds: y = clip(u + τ), with one shift τ a row."""

import math

import torch
from torch import Tensor

from ..._errors import InputError
from .._search import Measured, search
from ..kernels import SETTLED, SUMS_ROUNDING, Pass
from ..rowwise import RowMap, RowProblem, RowSolution, run_pass
from ._range import attainable_range

_GUESS_CELLS, _GUESS_STEPS = 8192, 4


def solve_shift(problem: RowProblem, linear: Tensor, unbounded: Tensor) -> RowSolution:
    """The shift is τ = offset − centre. The centre takes all of it that a float64 can hold, so the
    passes add up values of the result's size, however far the field lies from it.
    """
    ones, volume, close = problem.zeros() + 1, unbounded[0], SETTLED[problem.table.field.dtype]
    least, most = attainable_range(problem, linear)
    end = torch.where(linear <= least, -math.inf, torch.where(linear >= most, math.inf, 0.0))
    end, sums = end + 0 * unbounded[2] + 0 * linear, torch.zeros_like(unbounded)

    def measure(base: Tensor, rest: Tensor, is_done: Tensor, passes: Tensor) -> Measured:
        found = problem.sums(RowMap(-base[0], ones, rest[0]), is_done)
        free, total, squares, bounded = sums.copy_(torch.where(is_done, sums, found))
        gap = linear - bounded - total - free * rest[0]
        # Σw|y| is at least |c|, and near the root of the free cells' Σw · Σwy².
        size = (free * (squares + rest[0] * (2 * total + free * rest[0]))).clamp(min=0).sqrt()
        allowed = torch.where(passes > 0, max(close, SUMS_ROUNDING), ones * close)
        is_settled = ~(gap.abs() > allowed * torch.maximum(size, linear.abs()))
        return Measured(free[None, None], gap[None], is_settled)

    start = _guess_shift(problem, linear / volume)[None]
    base, rest, has_failed = search(
        measure, volume[None, None], start, end != 0, False, torch.float64
    )
    if has_failed.any():
        raise InputError("The search for the shift did not end. Scale the field and its bounds.")
    return RowSolution(RowMap(-base[0], ones, rest[0] + end), sums)


def _guess_shift(problem: RowProblem, mean: Tensor) -> Tensor:
    """The shift of a thin sample of each long row, which saves two passes in five."""
    zeros = shift = problem.zeros()
    stride = problem.table.field.shape[1] // _GUESS_CELLS | 1  # Odd, unlike most grids' sides.
    if stride < 16 or problem.ranks.is_distributed or problem.table.segments is not None:
        return shift
    sample = problem.table.with_tensors(
        *(x[:, ::stride].contiguous() for x in problem.table.tensors())
    )
    volume = sample.weight.clamp(min=0).mean(1) * sample.field.shape[1]
    for _ in range(_GUESS_STEPS):
        row_map = RowMap(zeros, zeros + 1, shift)
        free, total, _, bounded = run_pass(problem.backend, Pass.SUMS, sample, row_map)
        newton = (mean * volume - bounded - total) / free
        shift = torch.where(newton.isfinite(), newton, shift)
    return shift
