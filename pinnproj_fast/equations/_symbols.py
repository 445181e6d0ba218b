"""The names that an equation may use: the axes, the fields and their derivatives."""

from typing import NamedTuple

AXIS_NAMES = ("t", "x", "y", "z")
MAX_FIELDS = 16
MAX_ORDER = 4

# How often a field is differentiated along each axis, time first: u_xx in 1D is (0, 2).
Derivative = tuple[int, ...]


class Symbol(NamedTuple):
    """A field, or one of its derivatives."""

    field: str
    derivative: Derivative
