"""How fast small errors can grow, with the coefficients frozen at single points.

A ripple exp(s t + i k·x) solves the frozen equations if a matrix polynomial in s is singular. The
largest real part of such an s is the ripple's growth rate.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...galerkin import Row
from ...grids import Array
from ...problems import Definition

_POINTS = 96
_WAVENUMBERS = 10  # Along each axis, in even ratios from the lowest to the highest.
# The lowest, in units of one over the axis's length. At zero, a pressure would drop out.
_LOWEST = 0.3
# The shift of the eigenvalue problem, in units of one over the duration. Any number that is not a
# root will do.
_SHIFT = 0.83 + 0.37j
# Roots larger than this, in units of one over the duration, are ignored. A constraint gives roots
# at infinity, which rounding makes finite.
_FASTEST = 1e5


class Growth(NamedTuple):
    fastest: float  # The fastest growth rate, or zero if nothing grows.
    # The RMS over the time of the finest travelling ripple, relative to its first size.
    persistence: float


def growth_of(
    problem: Definition, rows: Sequence[Row], weights: Array, highest: Sequence[float]
) -> Growth:
    """At points that are drawn by these weights.

    ``highest`` is the highest wavenumber to try along each axis in space.
    """
    duration, *lengths = (high - low for low, high in problem.spans)
    order = problem.equation.time_order
    count = len(rows)
    shares = (np.arange(_POINTS) + np.random.default_rng(0).random(_POINTS)) / _POINTS
    points = np.cumsum(weights).searchsorted(shares * weights.sum())
    lowest = _LOWEST / np.array(lengths)
    waves = np.tile(lowest, (len(lengths), _WAVENUMBERS, 1))
    for axis, most in enumerate(highest):
        waves[axis, :, axis] = np.geomspace(lowest[axis], most, _WAVENUMBERS)
    rates = [1 / duration, *(1j * waves.reshape(-1, len(lengths)).T)]
    shape = _POINTS, len(lengths) * _WAVENUMBERS
    powers = np.zeros((order + 1, *shape, count, count), complex)
    for i, row in enumerate(rows):
        for (j, orders), slope in row.slopes.items():
            factor = math.prod(map(pow, rates, orders))
            powers[orders[0], ..., i, j] += np.multiply.outer(slope.ravel()[points], factor)
    powers /= np.abs(powers).max((0, -1), keepdims=True) + 1e-300

    # Build the companion form A + s B. Its roots are s = shift − 1/λ, where λ is an eigenvalue of
    # (A + shift B)⁻¹ B.
    a, b = np.zeros((2, *shape, order * count, order * count), complex)
    a[..., :count, :] = np.concatenate(list(powers[:-1]), axis=-1)
    b[..., :count, -count:] = powers[-1]
    if order == 2:
        a[..., count:, count:] = -np.eye(count)
        b[..., count:, :count] = np.eye(count)
    shifted = a + _SHIFT * b + 1e-14 * np.eye(order * count)  # Dependent equations are singular.
    roots = _SHIFT - 1 / np.linalg.eigvals(
        np.nan_to_num(np.linalg.solve(shifted, b), posinf=0, neginf=0)
    )
    fastest = float(np.where(np.abs(roots) < _FASTEST, roots.real, 0).max(initial=0))
    finest = roots[:, _WAVENUMBERS - 1 :: _WAVENUMBERS].reshape(_POINTS, -1)
    travels = (np.abs(finest.imag) > np.maximum(np.abs(finest.real), 1)) & np.isfinite(finest)
    decays = np.where(travels, -2 * finest.real, np.inf).min(1).clip(min=1e-9)
    return Growth(fastest / duration, float(np.sqrt(np.mean(-np.expm1(-decays) / decays))))
