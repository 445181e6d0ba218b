"""The tasks that closed-form calls ask of a back end, as in csrc/projection/call.hpp."""

from enum import IntEnum
from typing import NamedTuple

from torch import Tensor

# For each real row: centre, scale, target mean, spread, volume, whether it became a ramp, and what
# rounding took from its mean. ``RowState`` in the same header says what they mean.
STATE_SIZE = 7


class Task(IntEnum):
    INTEGRALS = 0
    INTEGRALS_BACKWARD = 1
    PROJECT = 2
    PROJECT_BACKWARD = 3
    WEIGHT_GRADIENT = 4  # y · (linear + quadratic · y), with y from the states, or else u.


class RowBuffers(NamedTuple):
    """Contiguous values for each row, in float64 or complex128.

    By task, ``linear`` and ``quadratic`` are the integrals (written), their cotangents, the
    targets, the targets' gradients (written), or factors.
    """

    linear: Tensor | None
    quadratic: Tensor | None
    states: Tensor | None = None
    has_linear: bool = True
    has_quadratic: bool = True
    tolerance: float = 0.0
    out_is_cold: bool = False  # Neither freshly allocated nor the field itself.
    scales: bool = False  # The linear target is met by a factor.
    checks_first: bool = False  # Nothing is written unless every row is possible.


class Outcome(NamedTuple):
    """What a kernel has told the host. One on a device tells nothing, and asserts instead."""

    is_possible: bool = True
    has_negative_weight: bool = False  # The kernel took it for zero, whatever its size.
