"""Passes over y = clip((u − centre) · scale + offset, lower, upper), on every back end.

csrc/projection/clipped.hpp says what each one gives. A cell is free if it is not clipped.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .. import kernels
from ..kernels import Pass, Table


class RowMap(NamedTuple):
    """In float64, one value a row."""

    centre: Tensor
    scale: Tensor
    offset: Tensor


def run_pass(
    backend: str,
    task: Pass,
    table: Table,
    row_map: RowMap,
    cotangent: Tensor | None = None,
    line: Sequence[Tensor] = (),
    skipped: Tensor | None = None,
    first_carry: Tensor | None = None,
) -> Tensor:
    """A field, or the sums shaped 4 × rows. Those of ``skipped`` rows have no meaning."""
    field = table.field
    if backend == "torch" or not field.numel():
        return _plain_pass(task, table, row_map, cotangent, line)
    zeros = torch.zeros_like(row_map.centre)
    is_skipped = zeros if skipped is None else skipped.double()
    carry = zeros if first_carry is None else first_carry
    maps = torch.stack([*row_map, *(line or (zeros, zeros)), is_skipped, carry], dim=1)
    if not (field.is_contiguous() or (table.segments is not None and field.T.is_contiguous())):
        table = table._replace(field=field.contiguous())
    other = table.field if cotangent is None else cotangent.resolve_neg()
    if other.dtype != field.dtype or other.stride() != table.field.stride():
        other = torch.empty_like(table.field).copy_(other)
    return kernels.run_pass(backend, task, table, maps, other)


def weight_gradient(backend: str, table: Table, row_map: RowMap, line: Sequence[Tensor]) -> Tensor:
    """y · (slope · y + intercept) on a fused back end, summed to the weight's shape."""
    if not table.field.numel():
        return torch.zeros_like(table.weight)
    found = run_pass(backend, Pass.WEIGHT_GRADIENT, table, row_map, line=line)
    return found.double().sum_to_size(table.weight.shape)


class Split(NamedTuple):
    """The table's cells by kind, in plain differentiable torch. The map only decides the kinds."""

    centred: Tensor  # u − centre in free cells, and else zero.
    is_free: Tensor
    bound: Tensor  # That of a clipped cell, and else zero.
    counted: Tensor
    table: Table

    @classmethod
    def of(cls, table: Table, row_map: RowMap) -> "Split":
        centre, scale, offset = (table.spread(x.detach()) for x in row_map)
        centred, counted = table.field.double() - centre, table.counted()
        mapped = centred.detach() * scale + offset
        is_low, is_high = mapped <= table.lower, mapped >= table.upper
        is_free = counted & ~(is_low | is_high)
        bound = torch.where(is_low, table.lower, table.upper).double() + 0 * centred.detach()
        bound = torch.where(counted & ~is_free, bound, 0.0)
        return cls(torch.where(is_free, centred, 0.0), is_free, bound, counted, table)

    def sums(self) -> Tensor:
        parts = self.is_free, self.centred, self.centred * self.centred, self.bound
        return torch.stack([self.table.totals(self.table.weight * part) for part in parts])

    def result(self, scale: Tensor, offset: Tensor) -> Tensor:
        field, _, lower, upper = self.table.tensors()
        mapped = self.centred * self.table.spread(scale) + self.table.spread(offset)
        y = torch.where(self.is_free, mapped, self.bound)
        y = y.to(field.dtype)
        # Rounding may carry a free cell past its bound, which must not cost it its derivative.
        y = y.detach().maximum(lower.detach()).minimum(upper.detach()) + (y - y.detach())
        return torch.where(self.counted, y, field)


def _plain_pass(
    task: Pass, table: Table, row_map: RowMap, cotangent: Tensor | None, line: Sequence[Tensor]
) -> Tensor:
    split = Split.of(table, row_map)
    if cotangent is None:
        return split.sums() if task == Pass.SUMS else split.result(row_map.scale, row_map.offset)
    kept = torch.where(split.is_free, cotangent.double(), 0.0)
    if task == Pass.COTANGENT_SUMS:
        return torch.stack([table.totals(kept), table.totals(kept * split.centred)])
    slope, intercept = map(table.spread, line)
    found = table.spread(row_map.scale) * kept + table.weight * (slope * split.centred + intercept)
    found = torch.where(split.is_free, found, 0.0).to(cotangent.dtype)
    return torch.where(split.counted, found, cotangent)
