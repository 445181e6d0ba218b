"""The kernels' grouped arguments. Triton passes a named tuple field by field."""

from typing import NamedTuple

from torch import Tensor


class Buffers(NamedTuple):
    """Contiguous float64. One that a task does not use is never touched, but needs an address."""

    linear: Tensor  # These three are as in ``RowBuffers``.
    quadratic: Tensor
    states: Tensor
    measure: Tensor  # The cell volume if that is uniform, and otherwise the total volume V.
    ramp: Tensor  # The state of the ramp, which replaces a row of zero variance.
    lines: Tensor  # Each row's gain, slope and intercept, for the backward pass.


class Flags(NamedTuple):
    projects: int  # Otherwise the task is the integrals.
    is_uniform: int  # All cells have one weight, and none is masked.
    has_linear: int
    has_quadratic: int
    tolerance: float


class Counts(NamedTuple):
    rows: int
    cells: int
    chunks: int  # Tiles along one row.


class Axes(NamedTuple):
    """Sizes or strides of three axes of rows and three of cells, fastest first."""

    rows: tuple[int, ...]
    cells: tuple[int, ...]


class Strides(NamedTuple):
    """Of an operand shaped rows × cells."""

    row: int
    cell: int
