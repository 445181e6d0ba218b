"""A linear target within bounds: y = clip(u + τ), with one shift τ a row."""

import math

import torch
from torch import Tensor

from ..._errors import InputError
from ..kernels import SETTLED, Pass, Table
from ..rowwise import RowMap, RowProblem, RowSolution, run_pass

_MOST_PASSES = 400
_GUESS_CELLS, _GUESS_STEPS = 8192, 4


def solve_shift(problem: RowProblem, linear: Tensor, unbounded: Tensor) -> RowSolution:
    """Newton's method for Σw·clip(u + τ) = c, inside a bracket. The sum is piecewise linear."""
    zeros, volume, close = problem.zeros, unbounded[0], SETTLED[problem.table.field.dtype]
    least, most = _attainable_range(problem, linear)
    shift = torch.where(linear >= most, math.inf, _guess_shift(problem, linear / volume))
    shift = torch.where(linear <= least, -math.inf, shift)
    shift = shift + 0 * unbounded[2] + 0 * linear
    low, high, stride = zeros - math.inf, zeros + math.inf, zeros + 1
    done, sums, is_newton = ~shift.isfinite(), torch.zeros_like(unbounded), zeros > 0
    for _ in range(_MOST_PASSES):
        if done.all():
            return RowSolution(RowMap(zeros, zeros + 1, shift), sums)
        found = problem.sums(RowMap(zeros, zeros + 1, shift), done)
        is_settled = is_newton & (found == sums).all(0)
        free, total, squares, bounded = sums = torch.where(done, sums, found)
        gap = linear - (bounded + total + free * shift)
        # Σw|y| is at least |c|, and near the root of the free cells' Σw · Σwy².
        size = (free * (squares + shift * (2 * total + free * shift))).clamp(min=0).sqrt()
        is_settled |= ~(gap.abs() > close * torch.maximum(size, linear.abs()))
        low, high = torch.where(gap > 0, shift, low), torch.where(gap < 0, shift, high)
        newton, middle = (linear - bounded - total) / free, (low + high) / 2
        is_newton = (low < newton) & (newton < high)
        is_closed = middle.isfinite()
        is_settled |= (newton == shift) | (is_closed & ((middle == low) | (middle == high)))
        stride = torch.where(is_newton, stride, 8 * stride)
        otherwise = torch.where(is_closed, middle, shift + stride * gap / volume)
        otherwise = torch.where(is_settled, shift, otherwise)
        shift = torch.where(done, shift, torch.where(is_newton, newton, otherwise))
        done = done | is_settled
    raise InputError("The search for the shift did not end. Scale the field and its bounds.")


def _guess_shift(problem: RowProblem, mean: Tensor) -> Tensor:
    """The shift of a thin sample of each long row, which saves two passes in five."""
    zeros = shift = problem.zeros
    stride = problem.table.field.shape[1] // _GUESS_CELLS | 1  # Odd, unlike most grids' sides.
    if stride < 16 or problem.ranks.is_distributed or problem.table.segments is not None:
        return shift
    sample = Table._make([*(x[:, ::stride].contiguous() for x in problem.table.tensors), None])
    volume = sample.weight.clamp(min=0).mean(1) * sample.field.shape[1]
    for _ in range(_GUESS_STEPS):
        row_map = RowMap(zeros, zeros + 1, shift)
        free, total, _, bounded = run_pass(problem.backend, Pass.SUMS, sample, row_map)
        newton = (mean * volume - bounded - total) / free
        shift = torch.where(newton.isfinite(), newton, shift)
    return shift


def _attainable_range(problem: RowProblem, linear: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the greatest integral within the bounds."""
    _, weight, *bounds = problem.table.tensors
    ends = [problem.local_totals(torch.where(weight > 0, weight * x, 0.0)) for x in bounds]
    least, most = problem.ranks.sum(torch.stack(ends))
    slack = problem.targets.tolerance * linear.abs()
    for row in ((linear < least - slack) | (linear > most + slack)).nonzero().flatten()[:1]:
        raise InputError(
            f"No field within the bounds has the integral {linear[row]:.9g}: they allow "
            f"{least[row]:.9g} to {most[row]:.9g}. Check the target, the bounds and the weight."
        )
    return least, most
