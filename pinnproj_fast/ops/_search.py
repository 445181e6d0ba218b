"""The search for the multipliers of a clipped shift, steered from torch.

csrc/projection/general_shift.hpp explains the method. The caller takes each pass over the cells, in
plain torch or on a kernel.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ._gram import diagonal_of, solve
from ._loops import repeat_until_done
from .kernels import search_rules as rules


class Measured(NamedTuple):
    """What a pass finds. The functions are on the first axes, and the rows on the others."""

    gram: Tensor  # The sums of w a B_i B_j over the free cells.
    gap: Tensor  # The targets less the integrals.
    is_settled: Tensor


# A pass takes the multipliers in two parts, the rows that are done, and the count of passes.
Measure = Callable[[Tensor, Tensor, Tensor, Tensor], Measured]


def search(
    measure: Measure,
    whole: Tensor,
    base: Tensor,
    is_done: Tensor,
    has_basis: bool,
    dtype: torch.dtype,
) -> tuple[Tensor, Tensor, Tensor]:
    """The multipliers in two parts, from a start at ``base``, and the rows that have failed.

    ``whole`` is the matrix of all cells. The first part is a value of ``dtype``, in which a pass
    adds it to the cells, and the second is what that leaves.
    """

    def take_pass(is_done: Tensor, base: Tensor, rest: Tensor, *line: Tensor) -> tuple[Tensor, ...]:
        direction, at, low, high, first_slope, stride, passes = line
        gram, gap, is_settled = measure(base, rest, is_done, passes)
        stride = torch.where(high < math.inf, stride, 8 * stride)
        if has_basis:
            stride = stride.clamp(max=rules.LONGEST_STRIDE)
            shares = rules.LEAST_DAMPED * diagonal_of(gram) / diagonal_of(whole)
            damping = torch.where((shares > 0) & (shares < 1), shares, 1.0).amin(0) / stride
            step = torch.where(is_settled, 0.0, solve(gram + whole * damping, gap))
        else:
            step = solve(torch.where(gram == 0, whole / stride, gram), gap)
            is_safe = gram[0] > rules.NEARLY_DEPENDENT * whole[0]
            step = torch.where(is_settled & ~is_safe, 0.0, step)

        slope = (direction * gap).sum(0)
        overshoots = slope < -rules.OVERSHOOT * first_slope
        low, high = torch.where(overshoots, low, at), torch.where(overshoots, at, high)
        newton = at + slope / (direction[:, None] * gram * direction).sum((0, 1))
        middle = torch.where(4 * low < high, (low * high).sqrt(), (low + high) / 2)
        middle = torch.where(low == 0, high * (2 * high).clamp(max=0.5), middle)
        trial = torch.where((low < newton) & (newton < high), newton, middle)
        stays = (overshoots | (slope > first_slope / 2)) & (low < trial) & (trial < high)
        stays = stays & ~is_settled
        moved = rest + torch.where(stays, (trial - at) * direction, step)
        # The last step leaves the base alone, since another base would round differently.
        folded = torch.where(is_done | is_settled, base, (base + moved).to(dtype).double())
        return (
            is_done | is_settled,
            folded,
            torch.where(is_done, rest, moved - (folded - base)),
            torch.where(stays, direction, step),
            torch.where(stays, trial, 1.0),
            torch.where(stays, low, 0.0),
            torch.where(stays, high, math.inf),
            torch.where(stays, first_slope, (step * gap).sum(0)),
            stride,
            passes + 1,
        )

    stride = rules.FIRST_STRIDE if has_basis else 0.125
    line = [torch.full_like(base[0], x) for x in (0.0, 0.0, math.inf, 0.0, stride, 0.0)]
    start = is_done, base, torch.zeros_like(base), torch.zeros_like(base), *line
    is_done, base, rest, *_ = repeat_until_done(take_pass, start, rules.MOST_PASSES)
    return base, rest, ~is_done
