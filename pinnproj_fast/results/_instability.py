"""How fast small errors grow through the coupling of a system's fields.

With the coefficients averaged over space, a mode exp(s t + i k·x) solves the linearised system if
a matrix polynomial in s is singular. The largest real part of such an s is the mode's growth rate.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..equations import Symbol
from ..grids import Array
from ..problems import Definition

# The shift of the eigenvalue problem, in units of one over the duration. Any number that is not a
# root will do.
_SHIFT = 0.83 + 0.37j
# Roots larger than this, in units of one over the duration, are ignored. A constraint gives roots
# at infinity, which rounding makes finite.
_FASTEST = 1e4
# The smallest wavenumber, in units of one over the axis's length. At zero, a pressure would drop
# out of the equations.
_LEAST_WAVENUMBER = 0.05


def coupled_growth(
    problem: Definition,
    rows: Sequence[Mapping[Symbol, np.ndarray]],
    sizes: Mapping[str, float],
    wavenumbers: Sequence[Array],
) -> Array:
    """The growth rates by time and mode.

    ``rows`` holds each linearised equation's coefficients at some times, averaged over space.
    """
    duration, *lengths = (high - low for low, high in problem.spans)
    fields = problem.fields.names
    order = problem.equation.time_order
    count = len(fields)
    times = max(len(slope) for row in rows for slope in row.values())
    waves = [
        1j * np.maximum(k, _LEAST_WAVENUMBER / length)
        for k, length in zip(wavenumbers, lengths, strict=True)
    ]
    shape = (times, *(k.size for k in waves))
    powers = np.zeros((order + 1, *shape, count, count), complex)
    for i, row in enumerate(rows):
        for u, slope in row.items():
            factor = math.prod(k**n for k, n in zip(waves, u.derivative[1:], strict=True))
            term = np.multiply.outer(slope, factor * sizes[u.field] / duration ** u.derivative[0])
            powers[u.derivative[0], ..., i, fields.index(u.field)] += term
    powers /= np.abs(powers).max((0, -1), keepdims=True) + 1e-300

    # Build the companion form A + s B. Its roots are s = shift - 1/λ, where λ is an eigenvalue of
    # (A + shift B)⁻¹ B.
    a, b = np.zeros((2, *shape, order * count, order * count), complex)
    a[..., :count, :] = np.concatenate(list(powers[:-1]), axis=-1)
    b[..., :count, -count:] = powers[-1]
    if order == 2:
        a[..., count:, count:] = -np.eye(count)
        b[..., count:, :count] = np.eye(count)
    roots = _SHIFT - 1 / np.linalg.eigvals(np.linalg.pinv(a + _SHIFT * b) @ b)
    return np.where(np.abs(roots) < _FASTEST, roots.real, -np.inf).max(-1) / duration
