"""A model's error on a coarse grid, which is stored with the model."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from ..grids import Array

_SHAPES = {2: (128, 128), 3: (24, 32, 32), 4: (10, 12, 12, 12)}  # By the number of axes.


class ErrorMap(NamedTuple):
    """The model less the true solution."""

    coords: tuple[Array, ...]  # The points on each axis, time first.
    values: Array  # On their product, with a last axis over the real parts of the fields.

    @staticmethod
    def largest_shape(axes: int) -> tuple[int, ...]:
        return _SHAPES[axes]

    def thinned(self) -> "ErrorMap":
        """The map on at most ``largest_shape`` of its points."""
        pairs = zip(self.coords, _SHAPES[len(self.coords)], strict=True)
        kept = [np.unique(np.linspace(0, x.size - 1, n).round().astype(int)) for x, n in pairs]
        coords = tuple(x[rows] for x, rows in zip(self.coords, kept, strict=True))
        return ErrorMap(coords, self.values[np.ix_(*kept)])

    def at(self, *points: Array) -> Array:
        """By linear interpolation, at the points that the arrays give when broadcast together."""
        inside = tuple(at.clip(x[0], x[-1]) for x, at in zip(self.coords, points, strict=True))
        return RegularGridInterpolator(self.coords, self.values)(inside)
