"""A linear target within bounds: y = clip(u + τ), with one shift τ a row."""

import math

import torch
from torch import Tensor

from ..._errors import InputError
from ..kernels import SETTLED, SUMS_ROUNDING, Pass
from ..rowwise import RowMap, RowProblem, RowSolution, run_pass
from ._range import attainable_range

_MOST_PASSES = 400
_GUESS_CELLS, _GUESS_STEPS = 8192, 4


def solve_shift(problem: RowProblem, linear: Tensor, unbounded: Tensor) -> RowSolution:
    """Newton's method for Σw·clip(u + τ) = c, inside a bracket. The sum is piecewise linear.

    The shift is τ = offset − centre. The centre takes all of it that a float64 can hold, so the
    passes add up values of the result's size, however far the field lies from it.
    """
    zeros, volume, close = problem.zeros(), unbounded[0], SETTLED[problem.table.field.dtype]
    least, most = attainable_range(problem, linear)
    offset = torch.where(linear >= most, math.inf, _guess_shift(problem, linear / volume))
    offset = torch.where(linear <= least, -math.inf, offset)
    offset = offset + 0 * unbounded[2] + 0 * linear
    centre, ones, low, high, stride = (
        zeros,
        zeros + 1,
        zeros - math.inf,
        zeros + math.inf,
        zeros + 1,
    )
    done, sums, is_newton = ~offset.isfinite(), torch.zeros_like(unbounded), zeros > 0
    for _ in range(_MOST_PASSES):
        if done.all():
            return RowSolution(RowMap(centre, ones, offset), sums)
        before, centre = centre, torch.where(done, centre, centre - offset)
        offset, low, high = torch.stack([offset, low, high]) - (before - centre)
        found = problem.sums(RowMap(centre, ones, offset), done)
        free, total, squares, bounded = sums = torch.where(done, sums, found)
        rest = linear - bounded - total
        gap = rest - free * offset
        # Σw|y| is at least |c|, and near the root of the free cells' Σw · Σwy².
        size = (free * (squares + offset * (2 * total + free * offset))).clamp(min=0).sqrt()
        slack = torch.where(is_newton, max(close, SUMS_ROUNDING), zeros + close)
        is_settled = ~(gap.abs() > slack * torch.maximum(size, linear.abs()))
        low, high = torch.where(gap > 0, offset, low), torch.where(gap < 0, offset, high)
        newton, middle = rest / free, (low + high) / 2
        is_newton = (low < newton) & (newton < high)
        is_closed = middle.isfinite()
        is_settled |= (newton == offset) | (is_closed & ((middle == low) | (middle == high)))
        stride = torch.where(is_newton, stride, 8 * stride)
        otherwise = torch.where(is_closed, middle, offset + stride * gap / volume)
        otherwise = torch.where(is_settled, offset, otherwise)
        offset = torch.where(done, offset, torch.where(is_newton, newton, otherwise))
        done = done | is_settled
    raise InputError("The search for the shift did not end. Scale the field and its bounds.")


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
