"""Products of B-splines on a box, with sums over its inside and its walls.

Every operation goes one axis at a time, so no matrix of a whole 2D or 3D grid is ever formed.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cache, reduce
from typing import Any

import numpy as np
from numpy.polynomial.legendre import leggauss
from numpy.typing import NDArray
from scipy.interpolate import BSpline
from scipy.sparse import csr_array

Array = NDArray[np.float64]
Orders = tuple[int, ...]  # How often a function is differentiated along each axis in space.

GAUSS_POINTS = 3  # In each cell.


class Splines:
    """The smoothest splines of one degree on the cells of one axis.

    Attributes:
        points, weights: Gauss's rule in each cell.
        pairs: the indices of each two splines that overlap, as two rows.
    """

    def __init__(self, edges: Array, degree: int, is_periodic: bool) -> None:
        self.edges = edges
        self.degree = degree
        self.is_periodic = is_periodic
        cells = edges.size - 1
        self.size = cells if is_periodic else cells + degree
        beyond = np.arange(-degree, cells + degree + 1)
        knots = edges[beyond.clip(0, cells)]
        if is_periodic:
            knots = edges[beyond % cells] + beyond // cells * (edges[-1] - edges[0])
        # Splines that are degree + 1 apart do not overlap, so one sum of them gives each one.
        colours = np.eye(degree + 1)[np.arange(cells + degree) % (degree + 1)]
        self._sums = BSpline(knots, colours, degree)
        unit, weights = leggauss(GAUSS_POINTS)
        halves = np.diff(edges)[:, None] / 2
        self.points = (edges[:-1, None] + halves * (unit + 1)).ravel()
        self.weights = (halves * weights).ravel()
        self._keys = np.unique(self._pair_keys(self.nonzero(self.points, 0)[0]))
        self.pairs = np.stack(np.divmod(self._keys, self.size))

    def values(self, x: Array, order: int) -> csr_array:
        """The splines' derivatives of this order, shaped points × splines."""
        return _rows(*self.nonzero(x, order), self.size)

    def products(self, x: Array, first: int, second: int) -> csr_array:
        """Each pair's product of derivatives of these orders, shaped points × pairs."""
        indices, left = self.nonzero(x, first)
        right = self.nonzero(x, second)[1]
        products = (left[:, :, None] * right[:, None, :]).reshape(x.size, -1)
        return _rows(self._keys.searchsorted(self._pair_keys(indices)), products, self._keys.size)

    def nonzero(self, x: Array, order: int) -> tuple[np.ndarray, Array]:
        """For each point, the indices of the splines that reach it, and their derivatives there."""
        cell = (self.edges.searchsorted(x, "right") - 1).clip(0, self.edges.size - 2)
        indices = cell[:, None] + np.arange(self.degree + 1)
        values = np.take_along_axis(self._sums(x, order), indices % (self.degree + 1), 1)
        return indices % self.size, values

    def _pair_keys(self, indices: np.ndarray) -> np.ndarray:
        return (indices[:, :, None] * self.size + indices[:, None, :]).reshape(len(indices), -1)


class Region:
    """A product of points on each axis. The last axes of its arrays are those in space."""

    def __init__(self, axes: Sequence[Splines], points: Sequence[Array], weights: Any) -> None:
        self.points = points
        self.weights = weights
        self._values = cache(lambda k, order: axes[k].values(points[k], order))
        self._sums = cache(lambda k, order: self._values(k, order).T.tocsr())
        self._products = cache(lambda k, *orders: axes[k].products(points[k], *orders).T.tocsr())

    def evaluate(self, coefficients: Array, orders: Orders) -> Array:
        """A derivative of the spline with these coefficients, at the points."""
        return _apply([self._values(*pair) for pair in enumerate(orders)], coefficients)

    def integrate(self, values: Array, orders: Orders) -> Array:
        """The integral of the values times a derivative of each spline."""
        return _apply([self._sums(*pair) for pair in enumerate(orders)], values * self.weights)

    def integrate_pairs(self, values: np.ndarray, first: Orders, second: Orders) -> np.ndarray:
        """The same for the product of two splines' derivatives, flat over ``Space.pairs``."""
        matrices = map(self._products, range(len(first)), first, second)
        return _apply(matrices, values * self.weights).ravel()


class Space:
    """``element`` gives the volume element on the product of some points for each axis.

    Attributes:
        pairs: the flat indices of each two product splines that overlap, as two rows.
    """

    def __init__(self, axes: Sequence[Splines], element: Callable[[Sequence[Array]], Any]) -> None:
        self.axes = axes
        self.shape = tuple(axis.size for axis in axes)
        points = [axis.points for axis in axes]
        weights = reduce(np.multiply.outer, [axis.weights for axis in axes])
        self.inside = Region(axes, points, weights * element(points))
        grids = (np.ix_(*(axis.pairs[k] for axis in axes)) for k in (0, 1))
        self.pairs = np.stack([np.ravel_multi_index(grid, self.shape).ravel() for grid in grids])

    def wall(self, axis: int, end: int) -> Region:
        points = list(self.inside.points)
        weights = [each.weights for each in self.axes]
        points[axis] = self.axes[axis].edges[[-end]]
        weights[axis] = np.ones(1)
        return Region(self.axes, points, reduce(np.multiply.outer, weights))

    def at_rows(self, rows: Array) -> csr_array:
        """The product splines at rows of (x, …), shaped rows × splines."""
        indices = np.zeros((len(rows), 1), int)
        values = np.ones((len(rows), 1))
        for axis, x in zip(self.axes, rows.T, strict=True):
            own, factors = axis.nonzero(x, 0)
            indices = (axis.size * indices[:, :, None] + own[:, None]).reshape(len(rows), -1)
            values = (values[:, :, None] * factors[:, None]).reshape(len(rows), -1)
        return _rows(indices, values, math.prod(self.shape))

    def at(self, points: Sequence[Array]) -> Region:
        return Region(self.axes, points, 1.0)


def _rows(indices: np.ndarray, values: Array, columns: int) -> csr_array:
    starts = np.arange(len(indices) + 1) * indices.shape[1]
    return csr_array((values.ravel(), indices.ravel(), starts), (len(indices), columns))


def _apply(matrices: Iterable[csr_array], array: np.ndarray) -> np.ndarray:
    """Multiplies each of the array's last axes by its matrix."""
    numbered = list(enumerate(matrices))
    # The matrices that shrink the array most go first.
    for k, matrix in sorted(numbered, key=lambda pair: pair[1].shape[0] / pair[1].shape[1]):
        array = array.swapaxes(0, k - len(numbered))
        array = (matrix @ array.reshape(len(array), -1)).reshape(-1, *array.shape[1:])
        array = array.swapaxes(0, k - len(numbered))
    return array
