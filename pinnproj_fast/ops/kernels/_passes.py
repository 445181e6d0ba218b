"""The passes of bounded and sharded calls, as in csrc/projection/clipped.hpp."""

from enum import IntEnum
from typing import NamedTuple

from torch import Tensor

SUMS_PER_ROW = 4


class Pass(IntEnum):
    SUMS = 0
    WRITE = 1
    COTANGENT_SUMS = 2
    GRADIENT = 3

    @property
    def reduces(self) -> bool:
        return self in (Pass.SUMS, Pass.COTANGENT_SUMS)


class Table(NamedTuple):
    """A real field as contiguous rows × cells. The rest broadcast against it."""

    field: Tensor
    weight: Tensor  # In float64, one row, and negative for a masked cell.
    lower: Tensor
    upper: Tensor
