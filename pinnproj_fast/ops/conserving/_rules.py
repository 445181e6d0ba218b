"""Small quadratures that stand in for the user's whole one.

A product grid gets Gauss's rule on each axis, as the trainer's moment nodes do. Any other set of
points gets a few of its own, weighted to integrate polynomials as all of them do.
"""

import math
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial.chebyshev import chebvander

from ..._host import on_host
from .._gauss import gauss_rule

_FIRST_COUNT, _GROWTH = 4, 1.2  # A level has about so many nodes on an axis.
_FEWEST_POINTS = 32  # A smaller rule would not average out the module's rounding.
_MOST_CHOSEN = 3000  # Choosing points takes the cube of their number in time.
_MOST_ENTRIES = 20_000_000  # In a matrix of points × polynomials.


class Rule(NamedTuple):
    points: np.ndarray
    weights: np.ndarray


class Rules:
    """Rules of growing size. From some level on, each is ``whole`` itself."""

    def __init__(self, points: np.ndarray, weights: np.ndarray) -> None:
        self.whole, self._made = Rule(points, weights), dict[int, Rule]()
        self._counted = Rule(points[weights > 0], weights[weights > 0])

    def at(self, level: int) -> Rule:
        if level not in self._made:
            first = max(_FIRST_COUNT, _FEWEST_POINTS ** (1 / self.whole.points.shape[1]))
            self._made[level] = self._make(math.ceil(first * _GROWTH**level))
        return self._made[level]

    @on_host
    def _make(self, count: int) -> Rule:
        (size, dimensions), axes = self._counted.points.shape, _axes_of(self._counted)
        degree = 3 * count // 2
        if axes is not None and 2 * math.prod(min(count, x.size) for x, _ in axes) < size:
            nodes, weights = zip(*(gauss_rule(*axis, count) for axis in axes), strict=True)
            points = np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1).reshape(-1, dimensions)
            shares = reduce(np.multiply.outer, weights).ravel()
            return Rule(points, shares * self.whole.weights.sum() / shares.sum())
        if axes is None and math.comb(degree + dimensions, degree) < min(size / 2, _MOST_CHOSEN):
            return _chosen_points(self._counted, degree)
        return self.whole


def _axes_of(rule: Rule) -> list[tuple[np.ndarray, np.ndarray]] | None:
    """Each axis's coordinates and shares of the volume, if the rule is their product."""
    found = [np.unique(column, return_inverse=True) for column in rule.points.T]
    if math.prod(x.size for x, _ in found) != len(rule.points):
        return None
    shares = rule.weights / rule.weights.sum()
    axes = [(x, np.bincount(index, shares)) for x, index in found]
    products = math.prod(w[index] for (_, w), (_, index) in zip(axes, found, strict=True))
    return axes if np.allclose(products, shares, rtol=1e-6, atol=0) else None


def _chosen_points(rule: Rule, degree: int) -> Rule:
    """As many points as there are polynomials up to a total degree, by LU's pivots.

    These are discrete Leja points (Bos, De Marchi, Sommariva and Vianello, 2010).
    """
    low, extent = rule.points.min(axis=0), np.ptp(rule.points, axis=0)
    unit = 2 * (rule.points - low) / np.where(extent > 0, extent, 1) - 1
    ranges = (range(degree + 1 if length else 1) for length in extent)
    powers = np.array(sorted((x for x in product(*ranges) if sum(x) <= degree), key=sum))

    def polynomials(at: np.ndarray) -> torch.Tensor:
        factors = (chebvander(x, degree)[:, k] for x, k in zip(at.T, powers.T, strict=True))
        return torch.from_numpy(reduce(np.multiply, factors))

    most = _MOST_ENTRIES // len(powers)
    parts = (slice(start, start + most) for start in range(0, len(unit), most))
    sums = sum(torch.from_numpy(rule.weights[part]) @ polynomials(unit[part]) for part in parts)
    order = np.random.default_rng(0).permutation(len(unit))[:most]
    _, pivots, _ = torch.linalg.lu_factor_ex(polynomials(unit[order]))
    for row, pivot in enumerate(pivots.tolist()):
        order[[row, pivot - 1]] = order[[pivot - 1, row]]
    chosen = order[: len(powers)]
    # On a disc or a curve some polynomials are nearly alike. Damping keeps the weights small.
    matrix = polynomials(unit[chosen]).T
    damped = torch.cat([matrix, 1e-10 * torch.eye(len(chosen), dtype=matrix.dtype)])
    wanted = torch.cat([torch.as_tensor(sums), matrix.new_zeros(len(chosen))])[:, None]
    weights = torch.linalg.lstsq(damped, wanted, driver="gels").solution[:, 0]
    return Rule(rule.points[chosen], weights.numpy())
