"""The cells over which integrals are summed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import make_interp_spline

from ..equations import AXIS_NAMES

Array = NDArray[np.float64]
Span = tuple[float, float]

MAX_VALUES = 100_000_000  # Over all frames and fields of a solution.


@dataclass(frozen=True, eq=False)
class Grid:
    """A product of one quadrature rule for each spatial axis.

    Attributes:
        widths: each rule's weights, which include the axis's share of the volume element.
        factor: the rest of a volume element that is no product, for each cell.
        names: those of the axes, if they are not x, y and z.
    """

    coords: tuple[Array, ...]
    widths: tuple[Array, ...]
    factor: Array | None = None
    names: tuple[str, ...] = ()

    @classmethod
    def of_cells(cls, centres: Sequence[Array], domain: Sequence[Span]) -> "Grid":
        """Cells that meet midway between their centres and together fill the domain."""
        return cls(tuple(centres), tuple(map(widths_between, centres, domain)))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.coords)

    @property
    def axes(self) -> tuple[str, ...]:
        return self.names or AXIS_NAMES[1 : len(self.coords) + 1]

    @property
    def weight(self) -> Array:
        product = reduce(np.multiply.outer, self.widths)
        return product if self.factor is None else product * self.factor

    @property
    def volume(self) -> float:
        if self.factor is not None:
            return float(self.weight.sum())
        return float(np.prod([axis.sum() for axis in self.widths]))

    def coarsened(self, most_cells: int) -> "Grid":
        """The grid with neighbouring cells merged at their centroids, to leave about so many."""
        step = math.ceil((math.prod(self.shape) / most_cells) ** (1 / len(self.shape)))
        weight = self.weight
        coords = []
        for k, (x, widths) in enumerate(zip(self.coords, self.widths, strict=True)):
            starts = np.arange(0, x.size, step)
            shares = widths + np.finfo(float).tiny  # Cells with no volume still have a centroid.
            coords.append(np.add.reduceat(shares * x, starts) / np.add.reduceat(shares, starts))
            weight = np.add.reduceat(weight, starts, axis=k)
        return Grid(tuple(coords), tuple(map(np.ones_like, coords)), weight, self.names)

    def interpolate(self, values: np.ndarray, coords: Sequence[Array]) -> np.ndarray:
        """From one frame to the product of other coordinates, by splines of degree five."""
        for k, (x, fresh) in enumerate(zip(self.coords, coords, strict=True)):
            values = make_interp_spline(x, values, min(5, x.size - 1), axis=k)(fresh)
        return values

    def points(self, times: Array) -> Array:
        """Rows of (t, x, …): every cell at the first time, then every cell at the next."""
        mesh = np.meshgrid(times, *self.coords, indexing="ij")
        return np.stack(mesh, axis=-1).reshape(-1, len(mesh))

    def integrals(self, frames: np.ndarray) -> dict[str, np.ndarray]:
        """∫u and ∫|u|² of each frame, summed in float64."""
        rows = frames.reshape(len(frames), -1)
        weighted = rows * self.weight.ravel()
        squares = (weighted * rows.conj()).real
        return {"linear": weighted.sum(axis=1), "quadratic": squares.sum(axis=1)}


def widths_between(points: Array, ends: Span) -> Array:
    """With the outer points on the ends, these are the trapezoid rule's weights."""
    return np.diff(np.concatenate([ends[:1], (points[1:] + points[:-1]) / 2, ends[1:]]))


def cell_centres(span: Span, cells: int) -> Array:
    return span[0] + (np.arange(cells) + 0.5) * ((span[1] - span[0]) / cells)
