"""What calls of the general map ask of a back end, as in csrc/projection/general.hpp."""

import math
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

from torch import Tensor

MOST_FUNCTIONS = 16
MOST_PASSES = 1000
# A search ends once each integral is off by this share of its size.
SETTLED_SHARE = 1e-12
# Rounding may stall a search with a basis and bounds. After PATIENCE passes it accepts the share
# NEARLY_SETTLED, and after LONG_PATIENCE the rounding of the targets' own precision.
PATIENCE, NEARLY_SETTLED, LONG_PATIENCE = 100, 1e-9, 400
# A free cell's own value counts so much in an integral's size, before and after PATIENCE. Else a
# result that is zero but for rounding would never settle.
SHARE_OF_FIELD, LATER_SHARE_OF_FIELD = 1e-15, 1e-3
OVERSHOOT = 1e-3  # A step has overshot if the slope is negative by this share of its first value.
FIRST_STRIDE, LONGEST_STRIDE = 1e3, 1e12  # A stride is the inverse of a basis's damping.
LEAST_DAMPED = (
    1e4  # Damping shrinks once the free cells hold under 1 / this of a function's square.
)
BEYOND_BOUNDS = 1e200  # A shift that puts every cell on its bound.
DEPENDENT = 1e-13  # A function depends on the earlier ones if less of its square is left of it.
NEARLY_DEPENDENT = 1e-6  # A last step is safe if free cells hold this share of the matrix.
# Calls with so many rows of at most so many cells are faster here than on the other kernels.
_MANY_ROWS, _SHORT_ROW = 64, {"native": 256, "triton": 16}


def has_short_rows(backend: str, shape: Sequence[int], dims: Sequence[int]) -> bool:
    if backend == "torch":
        return False
    cells = math.prod([shape[axis] for axis in dims])
    return 1 < cells <= _SHORT_ROW[backend] and math.prod(shape) >= _MANY_ROWS * cells


class Goal(IntEnum):
    PROJECTION = 0
    INTEGRALS = 1
    INTEGRALS_GRADIENT = 2
    BY_FIELD = 3
    BY_ALONG = 4
    BY_LOWER = 5
    BY_UPPER = 6
    BY_WEIGHT = 7


class Operands(NamedTuple):
    """Each broadcasts against the field. The last three have a first axis over the functions."""

    field: Tensor
    cotangent: Tensor | None
    out: Tensor | None
    weight: Tensor
    mask: Tensor | None
    along: Tensor | None
    lower: Tensor | None
    upper: Tensor | None
    fallback: Tensor | None  # What replaces a row of zero variance.
    quadratic: Tensor | None
    by_quadratic: Tensor | None  # In a projection, it tells which rows have failed.
    basis: Tensor | None
    linear: Tensor | None
    by_linear: Tensor | None
