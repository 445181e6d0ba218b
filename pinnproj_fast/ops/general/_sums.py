"""Sums over each row's cells in plain torch, whatever the layout, the index and the ranks."""

import math

import torch
from torch import Tensor

from .._arguments import ProjectionCall
from .._cells import sum_over
from ..rowwise import Reduction


class RowSums:
    """Values of rows keep the field's axes, and may have further ones in front of those.

    With an index, a value of rows has one entry a segment along the cells' axis.
    """

    def __init__(self, call: ProjectionCall, ranks: Reduction | None) -> None:
        # A traced loop can hold a tensor of symbolic shape, but not that shape itself.
        self._outline = call.field.new_empty(()).expand(call.field.shape)
        self._segments = call.segments
        self._axes = [axis - call.field.ndim for axis in call.cells.dims]
        self._ranks = ranks or Reduction()

    def kept(self, values: Tensor) -> Tensor:
        """From the shape that targets have in a checked call to that of values of rows."""
        if self._segments is not None:
            return values.movedim(-self._outline.ndim, self._axes[0])
        for axis in self._axes[::-1]:
            values = values.unsqueeze(axis)
        return values

    def dropped(self, values: Tensor) -> Tensor:
        """The reverse of ``kept``, with every row written out."""
        count = 1 if self._segments is None else self._segments.total
        ndim = self._outline.ndim
        shape = [count if a - ndim in self._axes else n for a, n in enumerate(self._outline.shape)]
        values = values.expand(*values.shape[:-ndim], *shape)
        if self._segments is None:
            return values.squeeze(self._axes)
        return values.movedim(self._axes[0], -ndim)

    def total(self, values: Tensor) -> Tensor:
        """In float64, from values that broadcast against the field."""
        values = self._aligned(values)
        if self._segments is not None:
            values, shape = self._along_index(values.double())
            own = values.new_zeros(shape).index_add(self._axes[0], self._segments.numbers, values)
        else:
            repeats = math.prod(
                [self._outline.shape[a] for a in self._axes if values.shape[a] == 1]
            )
            own = sum_over(values, self._axes) * repeats
        if self._ranks.is_distributed:  # The ranks' operands may broadcast in different ways.
            own = self._ranks.differentiable_sum(self.kept(self.dropped(own)))
        return own

    def largest(self, values: Tensor) -> Tensor:
        """Each row's largest of some values in float64, which have the field's shape."""
        if self._segments is None:
            is_empty = not values.numel()  # A rank may hold no cells.
            own = (
                values.sum(self._axes, True) - math.inf
                if is_empty
                else values.amax(self._axes, True)
            )
        else:
            axis, (values, shape) = self._axes[0], self._along_index(values)
            places = self._segments.numbers.reshape(-1, *[1] * (-1 - axis)).expand(values.shape)
            own = values.new_full(shape, -math.inf).scatter_reduce(axis, places, values, "amax")
        return self._ranks.gather(0, 0, own.reshape(1, -1))[1].amax(0).reshape(own.shape)

    def spread(self, values: Tensor) -> Tensor:
        """From values of rows to values that broadcast against the field."""
        if values.is_floating_point():
            values = self._ranks.replicate(values)
        if self._segments is None or values.shape[self._axes[0]] == 1:
            return values
        return values.index_select(self._axes[0], self._segments.numbers)

    def _aligned(self, values: Tensor) -> Tensor:
        return values[(None,) * (self._outline.ndim - values.ndim)]

    def _along_index(self, values: Tensor) -> tuple[Tensor, list[int]]:
        """The values at every entry of the index, and the shape of their segments' results."""
        assert self._segments is not None
        shape, axis = list(values.shape), self._axes[0]
        shape[axis] = self._outline.shape[axis]
        values, shape[axis] = values.expand(shape), self._segments.total
        return values, shape


def counted_cells(call: ProjectionCall) -> tuple[Tensor | None, Tensor]:
    """Which cells count, unless all do, and the weights in float64, with zero for the others."""
    u, cells = call.field, call.cells
    weight, counted = cells.counted_weight().to(u.device), cells.mask
    if cells.weight.ndim:  # A value that is not finite would spoil the sums even with no weight.
        is_kept = (weight > 0) | u.isfinite()
        counted = is_kept if counted is None else is_kept & counted
        if weight.requires_grad:
            weight = torch.where(is_kept, weight, 0.0)
    return counted, weight
