"""The kernels' grouped arguments. Triton passes a named tuple field by field."""

from typing import NamedTuple

import triton
import triton.language as tl
from triton.language import tensor

_BIAS = 2**33 + 1
BIAS = tl.constexpr(_BIAS)


def disguised(number: int) -> int:
    """Odd and beyond 32 bits. Triton would otherwise compile a variant for each kind of integer."""
    return 2 * int(number) + _BIAS


@triton.jit
def plain(number: tensor) -> tensor:
    return (number - BIAS) >> 1


@triton.jit
def both(mask: tensor, condition: tensor) -> tensor:
    """``mask & condition``, for which the interpreter would turn a scalar into integers."""
    return mask & (tl.zeros(mask.shape, tl.int32) + condition.to(tl.int32) != 0)


class Axes(NamedTuple):
    """Sizes or strides of three axes of rows and three of cells, fastest first."""

    rows: tuple[int, ...]
    cells: tuple[int, ...]


class Geometry(NamedTuple):
    """All its numbers are disguised."""

    sizes: Axes
    field: Axes
    out: Axes
    cotangent: Axes
    weight: Axes
    mask: Axes
    numbering: Axes  # Offsets along it count the rows and the cells in the caller's order.
    chunks: int  # Tiles along one row.


class Flags(NamedTuple):
    """Disguised too."""

    task: int
    has_weight: int
    has_mask: int
    has_linear: int
    has_quadratic: int
    scales: int
    has_states: int


class PerRow(NamedTuple):
    """How to read one value a row, in disguised numbers."""

    kind: int  # NUMBER, NARROW or WIDE.
    step: int  # Zero if all rows have the same.


NUMBER, NARROW, WIDE = map(tl.constexpr, range(3))

# What a tile leaves of each row, in the tile's own precision. A sum comes as a high and a low part,
# and is to be multiplied by two to the power of its exponents.
(
    WEIGHT,
    WEIGHT_LOW,
    WEIGHT_EXPONENT,
    SHIFT,
    FIELD_EXPONENT,
    NEAR_EXPONENT,
    FIRST,
    FIRST_LOW,
    SECOND,
    SECOND_LOW,
    HAS_RAMP,
    PARTIAL_SIZE,
) = map(tl.constexpr, range(12))

# What a row's cells need to be written, in that precision too. With near = u · unit − origin, the
# line is (slope · near + intercept) · 2^exponent.
(
    UNIT,
    ORIGIN,
    SLOPE,
    SLOPE_LOW,
    INTERCEPT,
    INTERCEPT_LOW,
    EXPONENT,
    FACTOR,  # Of the cotangent, or for the weights' gradient of near².
    USES_RAMP,
    LINE_SIZE,
) = map(tl.constexpr, range(10))


class Counts(NamedTuple):
    rows: int
    cells: int
    chunks: int


class Strides(NamedTuple):
    """Of an operand shaped rows × cells."""

    row: int
    cell: int
