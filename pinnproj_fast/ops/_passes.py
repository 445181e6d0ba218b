"""Passes over y = clip((u − centre) · scale + offset, lower, upper), on every back end.

Bounded and sharded projections are built from them. csrc/clipped.hpp says what each one gives.
"""

import math
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from .._extension import native
from ._cpu import allocate_like

SUMS_PER_ROW = 4


class Pass(IntEnum):
    SUMS = 0
    WRITE = 1
    COTANGENT_SUMS = 2
    GRADIENT = 3


class Table(NamedTuple):
    """A real field as contiguous rows × cells. The rest broadcast against it."""

    field: Tensor
    weight: Tensor  # In float64, one row, and negative for a masked cell.
    lower: Tensor
    upper: Tensor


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
) -> Tensor:
    """A field, or the sums shaped 4 × rows. Those of ``skipped`` rows have no meaning."""
    field, reduces = table.field, task in (Pass.SUMS, Pass.COTANGENT_SUMS)
    if backend == "torch" or not field.numel():
        return _plain_pass(task, table, row_map, cotangent, line)
    zeros = torch.zeros_like(row_map.centre)
    flags = zeros if skipped is None else skipped.double()
    maps = torch.stack([*row_map, *(line or (zeros, zeros)), flags], dim=1)
    other = field if cotangent is None else cotangent.to(field.dtype).resolve_neg().contiguous()
    if backend == "triton":
        from ._triton._clipped import launch

        return launch(task, table, maps, other)
    out = maps.new_zeros(len(field), SUMS_PER_ROW) if reduces else allocate_like(field)
    bounds = [(x.data_ptr(), x.shape[1] * (len(x) > 1), x.shape[1] > 1) for x in table[2:]]
    native.run_clipped(
        task,
        field.dtype == torch.float64,
        *field.shape,
        *(x.data_ptr() for x in (field, other, table.weight)),
        table.weight.shape[1] > 1,
        *bounds,
        maps.data_ptr(),
        out.data_ptr(),
        torch.get_num_threads(),
    )
    return out.T if reduces else out


class Split(NamedTuple):
    """The table's cells by kind, in plain differentiable torch. The map only decides the kinds."""

    near: Tensor  # u − centre in free cells, and else zero.
    is_free: Tensor
    bound: Tensor  # That of a clipped cell, and else zero.
    table: Table

    @classmethod
    def of(cls, table: Table, row_map: RowMap) -> "Split":
        centre, scale, offset = (x.detach()[:, None] for x in row_map)
        near, counted = table.field.double() - centre, ~(table.weight < 0)
        mapped = near.detach() * scale + offset
        is_low, is_high = mapped <= table.lower, mapped >= table.upper
        is_free = counted & ~(is_low | is_high)
        bound = torch.where(is_low, table.lower, table.upper).double() + 0 * near.detach()
        bound = torch.where(counted & ~is_free, bound, 0.0)
        return cls(torch.where(is_free, near, 0.0), is_free, bound, table)

    def sums(self) -> Tensor:
        parts = self.is_free, self.near, self.near * self.near, self.bound
        return torch.stack([(self.table.weight * part).sum(1) for part in parts])

    def result(self, scale: Tensor, offset: Tensor) -> Tensor:
        field, weight, lower, upper = self.table
        y = torch.where(self.is_free, self.near * scale[:, None] + offset[:, None], self.bound)
        y = y.to(field.dtype)
        # Rounding may carry a free cell past its bound, which must not cost it its derivative.
        y = y.detach().maximum(lower.detach()).minimum(upper.detach()) + (y - y.detach())
        return torch.where(weight < 0, field, y)


def _plain_pass(
    task: Pass, table: Table, row_map: RowMap, cotangent: Tensor | None, line: Sequence[Tensor]
) -> Tensor:
    split = Split.of(table, row_map)
    if cotangent is None:
        return split.sums() if task == Pass.SUMS else split.result(row_map.scale, row_map.offset)
    kept = torch.where(split.is_free, cotangent.double(), 0.0)
    if task == Pass.COTANGENT_SUMS:
        return torch.stack([kept.sum(1), (kept * split.near).sum(1)])
    slope, intercept = (x[:, None] for x in line)
    found = row_map.scale[:, None] * kept + table.weight * (slope * split.near + intercept)
    found = torch.where(split.is_free, found, 0.0).to(cotangent.dtype)
    return torch.where(table.weight < 0, cotangent, found)


def as_rows(values: Tensor, shape: Sequence[int], dims: Sequence[int]) -> Tensor:
    """Values that broadcast to a field's shape as rows × cells, either of which may stay one."""
    sizes, kept = [], list(shape)
    for axes in ([axis for axis in range(len(shape)) if axis not in dims], dims):
        is_constant = values.ndim == 0 or all(values.shape[axis] == 1 for axis in axes)
        for axis in axes:
            kept[axis] = 1 if is_constant else shape[axis]
        sizes.append(math.prod([kept[axis] for axis in axes]))
    last = list(range(len(shape) - len(dims), len(shape)))
    return values.expand(kept).movedim(list(dims), last).reshape(sizes).resolve_neg().contiguous()


def from_rows(rows: Tensor, like: Tensor, dims: Sequence[int]) -> Tensor:
    last = list(range(like.ndim - len(dims), like.ndim))
    result = rows.reshape(like.movedim(list(dims), last).shape).movedim(last, list(dims))
    if like.is_contiguous():
        return result.to(like.dtype).contiguous()
    return torch.empty_like(like).copy_(result)
