"""y′ = A(t) y + b(t) to rounding, by Chebyshev collocation on intervals that halve as needed."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev

from ..grids import Array
from .symbolic import NoLaw

# At some times: A shaped times × n × n, and b shaped times × n.
System = Callable[[Array], tuple[np.ndarray, np.ndarray]]

_NODES = chebyshev.chebpts1(24)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _NODES.size - 1))
_TO_INTEGRAL = chebyshev.chebint(_TO_SERIES, lbnd=-1)  # From y′ at the nodes to the series of y.
_AT_NODES = chebyshev.chebvander(_NODES, _NODES.size) @ _TO_INTEGRAL
_TOLERANCE = 1e-15
_MOST_INTERVALS = 4096


def solve_linear(
    system: System, start: np.ndarray, sizes: Array, edges: Array
) -> tuple[Array, np.ndarray]:
    """The final edges, and each interval's series shaped intervals × coefficients × n.

    The system must be smooth between the given edges. ``sizes`` are the least scales of y.
    """
    pending = [(low, high, *_sampled(system, low, high)) for low, high in pairwise(edges)]
    sizes = sizes + sum(np.abs(b).mean(0) * (high - low) for low, high, _, b in pending)
    couplings = [np.abs(a).mean(0) * (high - low) for low, high, a, _ in pending]
    units = _units(sizes, np.sum(couplings, axis=0))
    kept, series, y = [edges[0]], [], start
    pending.reverse()
    while pending:
        low, high, matrix, b = pending.pop()
        half = (high - low) / 2
        scaled = matrix * units / units[:, None]
        coupling = np.einsum("tij,ts->tisj", scaled, half * _AT_NODES).reshape(b.size, b.size)
        with np.errstate(all="ignore"):
            slopes = np.linalg.solve(np.eye(b.size) - coupling, ((matrix @ y + b) / units).ravel())
            slopes = slopes.reshape(b.shape) * units
            found = half * _TO_INTEGRAL @ slopes
        if not np.abs(found).max() < 1e150:
            raise NoLaw("it grows past the range of numbers")
        found[0] += y
        # The times themselves are rounded, which a steep rate turns into noise.
        noise = 4 * np.abs(slopes).max(0) * np.spacing(max(abs(low), abs(high)))
        allowed = _TOLERANCE * np.maximum(sizes, np.abs(found).sum(0)) + noise
        if (np.abs(found[-3:]).max(0) <= allowed).all() or half < 1e-20 * (edges[-1] - edges[0]):
            kept.append(high)
            series.append(found)
            y = found.sum(0)
            sizes = np.maximum(sizes, np.abs(y))
        elif len(kept) + len(pending) < _MOST_INTERVALS:
            halves = (low + half, high), (low, low + half)
            pending += [(*ends, *_sampled(system, *ends)) for ends in halves]
        else:
            raise NoLaw(f"its course in time needs over {_MOST_INTERVALS:,} pieces")
    return np.array(kept), np.array(series)


def _units(sizes: Array, couplings: Array) -> Array:
    """A power of two near each unknown's size, so that pivoting does not depend on their units.

    An unknown that starts from zero takes its size from those that drive it.
    """
    for _ in sizes:
        sizes = np.where(sizes > 0, sizes, couplings @ sizes)
    return np.ldexp(1.0, np.frexp(sizes)[1])


def _sampled(system: System, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    matrix, b = system(low + (_NODES + 1) / 2 * (high - low))
    if not (np.isfinite(matrix).all() and np.isfinite(b).all()):
        raise NoLaw("its rate is not finite")
    return matrix, b
