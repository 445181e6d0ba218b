"""The passes of bounded, sharded and indexed calls, as in csrc/projection/clipped.hpp."""

from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from .._cells import Segments

SUMS_PER_ROW = 4
# A search ends at this relative error in the integral, which its last step then removes.
SETTLED = {torch.float32: 3e-8, torch.float64: 1e-14}


class Pass(IntEnum):
    SUMS = 0
    WRITE = 1
    COTANGENT_SUMS = 2
    GRADIENT = 3
    WEIGHT_GRADIENT = 4

    @property
    def reduces(self) -> bool:
        return self in (Pass.SUMS, Pass.COTANGENT_SUMS)


class Table(NamedTuple):
    """A real field as contiguous rows × cells. The rest broadcast against it.

    With segments the field may be transposed in memory, and each segment of each of its rows counts
    as a row. They are numbered by segment first.
    """

    field: Tensor
    weight: Tensor  # In float64, and negative for a masked cell.
    lower: Tensor
    upper: Tensor
    segments: Segments | None = None

    @property
    def tensors(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        return self.field, self.weight, self.lower, self.upper

    @property
    def row_count(self) -> int:
        return self.field.shape[0] * (1 if self.segments is None else self.segments.total)

    def spread(self, values: Tensor) -> Tensor:
        """One value a row, so that it broadcasts against the field."""
        if self.segments is None:
            return values[:, None]
        return values.reshape(self.segments.total, -1).index_select(0, self.segments.numbers).T

    def totals(self, values: Tensor) -> Tensor:
        """Each row's sum of values that broadcast against the field."""
        values = values.expand(self.field.shape)
        if self.segments is None:
            return values.sum(1)
        zeros = values.new_zeros(self.segments.total, values.shape[0])
        return zeros.index_add(0, self.segments.numbers, values.T).flatten()

    def maxima(self, values: Tensor) -> Tensor:
        """Likewise each row's largest, which is minus infinity if it has no cells."""
        values, (rows, cells) = values.expand(self.field.shape), self.field.shape
        numbers, count = self.segments or (values.new_zeros(cells, dtype=torch.int64), 1)
        places, start = (
            numbers[:, None].expand(-1, rows),
            values.new_full((count, rows), -torch.inf),
        )
        return start.scatter_reduce(0, places, values.T, "amax").flatten()
