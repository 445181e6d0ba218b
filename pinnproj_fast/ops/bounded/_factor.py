"""A linear target within bounds, by a factor: y = clip(s · u), with one s ≥ 0 a row."""

import math
from functools import cache

import torch
from torch import Tensor

from ..._errors import InputError
from ..kernels import SETTLED
from ..rowwise import RowMap, RowProblem, RowSolution
from ._range import attainable_range, integrals_of

_MOST_PASSES = 200


def solve_factor(problem: RowProblem, linear: Tensor, unbounded: Tensor) -> RowSolution:
    """Newton's method inside a bracket. A larger factor is taken to move the sum away from zero."""
    zeros, close = problem.zeros(), SETTLED[problem.table.field.dtype]
    factor, low, high = 1 + 0 * unbounded[2] + 0 * linear, zeros, zeros + math.inf
    done, sums = factor.isnan(), torch.zeros_like(unbounded)

    @cache
    def ends() -> Tensor:
        """The integrals under a factor of zero, and under an infinite one."""
        field, _, lower, upper = problem.table.tensors()
        at_zero = lower.clamp(min=0).minimum(upper)
        at_infinity = torch.where(field > 0, upper, torch.where(field < 0, lower, at_zero))
        return integrals_of(problem, at_zero, at_infinity)

    for _ in range(_MOST_PASSES):
        found = problem.sums(RowMap(zeros, factor, zeros), done)
        free, total, squares, bounded = sums = torch.where(done, sums, found)
        gap, newton = linear - bounded - factor * total, (linear - bounded) / total
        size = torch.maximum(factor * (free * squares).sqrt(), linear.abs())
        is_short = torch.where(linear + (linear == 0) * total < 0, gap < 0, gap > 0)
        is_settled = gap.abs() <= close * size
        if (is_flat := ~done & ~is_settled & (total == 0)).any():
            # Only a target that no factor reaches may be missed by its own rounding.
            is_beyond = (linear - torch.where(is_short, ends()[1], ends()[0])) * gap > 0
            is_settled |= is_flat & is_beyond & (gap.abs() <= problem.targets.tolerance * size)
        low, high = torch.where(is_short, factor, low), torch.where(is_short, high, factor)
        is_newton = ((low < newton) | ((low == 0) & (newton == 0))) & (newton < high)
        middle = torch.where((high > 4 * low) & (low > 0), (low * high).sqrt(), (low + high) / 2)
        otherwise = torch.where(high.isfinite(), middle, (8 * factor * factor).clamp(8, 1e150))
        moved = torch.where(is_newton, newton, torch.where(is_settled, factor, otherwise))
        is_stuck = ~(done | is_settled) & (moved == factor)
        factor, done = torch.where(done, factor, moved), done | is_settled
        if done.all():
            return RowSolution(RowMap(zeros, factor, zeros), sums)
        if is_stuck.any():
            done = ~is_stuck
            break
    attainable_range(problem, linear)
    row = (~done).nonzero()[0, 0]
    raise InputError(
        f"No positive factor gives the integral {linear[row]:.9g} within the bounds: a factor of "
        f"zero gives {ends()[0, row]:.9g}, and an infinite one {ends()[1, row]:.9g}. Check the "
        "target, or use correction='shift'." + problem.targets.note_on(row)
    )
