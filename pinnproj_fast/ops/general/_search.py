"""The search for the multipliers in plain torch. csrc/projection/general_shift.hpp explains it."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._loops import repeat_until_done
from ..kernels import search_rules as rules
from ._gram import solve
from ._sums import RowSums


class Shift(NamedTuple):
    """The cells of a call. One that does not count has zeros in its field and weight."""

    field: Tensor
    weight: Tensor
    along: Tensor | None
    basis: Tensor | None
    lower: Tensor | None
    upper: Tensor | None
    rows: RowSums

    def detached(self) -> "Shift":
        parts: list[Any] = [x.detach() if isinstance(x, Tensor) else x for x in self]
        return Shift(*parts)

    def moved(self, values: Tensor, multipliers: Tensor) -> Tensor:
        factors = self.rows.spread(multipliers).to(values.dtype)
        shift = factors[0] if self.basis is None else factors[0] * self.basis[0]
        if self.basis is not None:
            for j in range(1, self.basis.shape[0]):
                shift = torch.addcmul(shift, factors[j], self.basis[j])
        return values + (shift if self.along is None else self.along * shift)

    def clipped(self, values: Tensor) -> tuple[Tensor, Tensor | None]:
        """The values within their bounds, and which are free, unless there are no bounds."""
        y, is_clipped = values, None
        if self.upper is not None:
            is_clipped = values >= self.upper
            y = torch.where(is_clipped, self.upper, y)
        if self.lower is not None:
            is_low = values <= self.lower
            y = torch.where(is_low, self.lower, y)
            is_clipped = is_low if is_clipped is None else is_clipped | is_low
        return y, None if is_clipped is None else ~is_clipped

    def integrals(self, values: Tensor, is_absolute: bool = False) -> Tensor:
        if self.basis is None:
            return self.weighted_total(values)[None]
        return self.weighted_total((self.basis.abs() if is_absolute else self.basis) * values)

    def weighted_total(self, values: Tensor) -> Tensor:
        if self.weight.ndim:
            return self.rows.total(self.weight * values)
        return self.rows.total(values) * self.weight

    def gram(self, is_free: Tensor | None) -> Tensor:
        along = self.field.new_ones(()) if self.along is None else self.along
        along = along if is_free is None else torch.where(is_free, along, 0.0)
        if self.basis is None:
            return self.integrals(along)[None]
        return torch.stack(
            [self.integrals(along * self.basis[j]) for j in range(self.basis.shape[0])]
        )


def search(
    shift: Shift,
    targets: Tensor,
    base: Tensor,
    is_done: Tensor,
    tolerance: float,
    softness: Tensor | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """The multipliers in two parts, from a start at ``base``, and the rows that have failed.

    With a ``softness``, a row pays for missing its targets and cannot fail.
    """
    whole, has_basis = shift.gram(None), shift.basis is not None
    is_wide = shift.field.dtype == torch.float64
    settled, share = (rules.SETTLED_SHARE, rules.SHARE_OF_FIELD) if is_wide else (4e-7, 1.0)

    def take_pass(is_done: Tensor, base: Tensor, rest: Tensor, *line: Tensor) -> tuple[Tensor, ...]:
        direction, at, low, high, first_slope, stride, passes = line
        y, is_free = shift.clipped(shift.moved(shift.moved(shift.field, base), rest))
        gram, gap = shift.gram(is_free), targets - shift.integrals(y)
        noise = share * shift.field.abs()
        if softness is not None:
            gram, gap = softened(gram, softness), gap - softness * (base + rest)
            noise = noise + share * shift.rows.spread(base.abs().sum(0) * (softness > 0))
        noise = noise if is_free is None else torch.where(is_free, noise, 0.0)
        size = shift.integrals(y.abs() + noise, is_absolute=True) + targets.abs()
        allowed = settled * size
        if has_basis:
            loose = max(tolerance, rules.NEARLY_SETTLED) * size
            allowed = torch.where(passes < rules.PATIENCE, allowed, loose)
        is_settled = (gap.abs() <= allowed).all(0)
        stride = torch.where(high < math.inf, stride, 8 * stride)
        if has_basis:
            stride = stride.clamp(max=rules.LONGEST_STRIDE)
            step = torch.where(is_settled, 0.0, solve(gram + whole / stride, gap))
        else:
            step = solve(torch.where(gram == 0, whole / stride, gram), gap)
            is_safe = gram[0] > rules.NEARLY_DEPENDENT * whole[0]
            step = torch.where(is_settled & ~is_safe, 0.0, step)

        slope = (direction * gap).sum(0)
        overshoots = slope < -rules.OVERSHOOT * first_slope
        low, high = torch.where(overshoots, low, at), torch.where(overshoots, at, high)
        newton = at + slope / (direction[:, None] * gram * direction).sum((0, 1))
        trial = torch.where((low < newton) & (newton < high), newton, (low + high) / 2)
        stays = (overshoots | (slope > first_slope / 2)) & (low < trial) & (trial < high)
        stays = stays & ~is_settled
        moved = rest + torch.where(stays, (trial - at) * direction, step)
        # The last step leaves the base alone, since another base would round differently.
        folded = torch.where(is_done | is_settled, base, (base + moved).to(y.dtype).double())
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


def softened(gram: Tensor, softness: Tensor) -> Tensor:
    identity = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
    return gram + softness * identity.reshape(*identity.shape, *[1] * (gram.ndim - 2))
