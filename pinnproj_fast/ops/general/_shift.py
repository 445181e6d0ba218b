"""The general map's passes over the cells in plain torch."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._search import Measured, search
from ..kernels import search_rules as rules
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


def search_shift(
    shift: Shift,
    targets: Tensor,
    base: Tensor,
    is_done: Tensor,
    tolerance: float,
    softness: Tensor | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """What ``search`` returns. With a ``softness``, a row only pays for missing its targets."""
    has_basis, is_wide = shift.basis is not None, shift.field.dtype == torch.float64
    settled = rules.SETTLED_SHARE if is_wide else 4e-7

    def measure(base: Tensor, rest: Tensor, _: Tensor, passes: Tensor) -> Measured:
        y, is_free = shift.clipped(shift.moved(shift.moved(shift.field, base), rest))
        gram, gap = shift.gram(is_free), targets - shift.integrals(y)
        is_patient = (passes < rules.PATIENCE).any()
        share = torch.where(is_patient, rules.SHARE_OF_FIELD, rules.LATER_SHARE_OF_FIELD)
        noise = share * shift.field.abs() if is_wide else shift.field.abs()
        if softness is not None:
            gram, gap = softened(gram, softness), gap - softness * (base + rest)
            reach = shift.rows.spread(base.abs().sum(0) * (softness > 0))
            noise = noise + rules.LATER_SHARE_OF_FIELD * reach
        noise = noise if is_free is None else torch.where(is_free, noise, 0.0)
        size = shift.integrals(y.abs() + noise, is_absolute=True) + targets.abs()
        allowed = settled * size
        if has_basis:
            allowed = torch.where(is_patient, allowed, rules.NEARLY_SETTLED * size)
            loosest = allowed.maximum(tolerance * size)
            allowed = torch.where(passes < rules.LONG_PATIENCE, allowed, loosest)
        return Measured(gram, gap, (gap.abs() <= allowed).all(0))

    return search(measure, shift.gram(None), base, is_done, has_basis, shift.field.dtype)


def softened(gram: Tensor, softness: Tensor) -> Tensor:
    identity = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
    return gram + softness * identity.reshape(*identity.shape, *[1] * (gram.ndim - 2))
