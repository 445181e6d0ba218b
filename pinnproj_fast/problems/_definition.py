"""A problem as the rest of the package sees it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..equations import Equation
from ._boundary import Boundary
from ._fields import Fields
from ._grid import Array, Grid, Span
from ._solution import Solution


@dataclass(frozen=True, eq=False)
class Definition:
    """``Problem`` checks what the user gave and keeps these private, so that they may change."""

    name: str
    fields: Fields
    equation: Equation
    boundary: Boundary
    spans: tuple[Span, ...]  # Of the time, and then of each axis in space.
    times: Array  # The frames at which results are measured and stored.
    grid: Grid
    quadrature: Mapping[str, str]  # The rule of each axis, in words.
    initial: np.ndarray  # One frame on the grid.
    velocities: Mapping[str, np.ndarray]  # The initial u_t of each field of second order.
    reference: Solution | None

    @property
    def time(self) -> Span:
        return self.spans[0]

    @property
    def dimensions(self) -> int:
        return len(self.spans) - 1
