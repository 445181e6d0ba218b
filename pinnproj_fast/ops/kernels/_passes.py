"""The passes of bounded, sharded and indexed calls, as in csrc/projection/clipped.hpp."""

from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from .._cells import Segments

SUMS_PER_ROW = 4
MAP_SIZE = 7  # The numbers of the C++ RowMap.
# A search ends at this relative error in the integral, which its last step then removes.
SETTLED = {torch.float32: 3e-8, torch.float64: 1e-14}
# After a step of Newton's method, an error below this one is only the rounding of the sums.
SUMS_ROUNDING = 1e-12
TIED = 1e-12  # A variance below this fraction of the mean square about the centre is zero.


class Pass(IntEnum):
    SUMS = 0
    WRITE = 1
    COTANGENT_SUMS = 2
    GRADIENT = 3
    WEIGHT_GRADIENT = 4
    WRITE_HALF = 5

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
    dtype: torch.dtype  # The result's precision, which is below the field's only if it is a half.
    segments: Segments | None = None

    def tensors(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        return self.field, self.weight, self.lower, self.upper

    def with_tensors(self, field: Tensor, weight: Tensor, lower: Tensor, upper: Tensor) -> "Table":
        return Table(field, weight, lower, upper, self.dtype, self.segments)

    def counted(self) -> Tensor:
        """The cells that are neither masked, nor of weight zero and not finite."""
        return ~(self.weight < 0) & ((self.weight != 0) | self.field.isfinite())

    def masking_gaps(self) -> "Table":
        """The table with a negative weight for each cell that does not count, as C++ needs it."""
        if self.field.detach().sum().isfinite():
            return self
        return self._replace(weight=torch.where(self.counted(), self.weight, -1.0))

    def row_count(self) -> int:
        return self.field.shape[0] * (1 if self.segments is None else self.segments.total)

    def spread(self, values: Tensor) -> Tensor:
        """One value a row, so that it broadcasts against the field."""
        if self.segments is None:
            return values[:, None]
        return (
            values.reshape(self.segments.total, self.field.shape[0])
            .index_select(0, self.segments.numbers)
            .T
        )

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
        numbers, count, *_ = self.segments or (values.new_zeros(cells, dtype=torch.int64), 1)
        places, start = (
            numbers[:, None].expand(-1, rows),
            values.new_full((count, rows), -torch.inf),
        )
        return start.scatter_reduce(0, places, values.T, "amax").flatten()


def in_segment_order(table: Table) -> Table:
    """The table, with the order in which Triton visits its segments' cells.

    A stable sort costs a few launches. In return no sum needs atomics, so each has the same bits in
    every call. An index that is out of range is taken for the nearest one, and refused elsewhere.
    """
    if table.segments is None or table.segments.order is not None:
        return table
    numbers, total, *_ = table.segments
    # A radix sort takes a pass for each byte of its keys.
    keys = numbers.clamp(0, total - 1).to(torch.int16 if total < 2**15 else torch.int32)
    ascending, order = keys.sort(stable=True)
    starts = torch.searchsorted(
        ascending, torch.arange(total + 1, device=keys.device, dtype=keys.dtype)
    )
    return table._replace(segments=Segments(numbers, total, order, starts))
