"""The value c(t) that an integral must take, at any time, from its values at the frames."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.polynomial import chebyshev
from scipy.interpolate import make_interp_spline
from torch import Tensor

from .._errors import warn
from ..grids import Array, Span
from ..problems import Definition

# A drift below this fraction of the integral's size is taken for solver noise.
_NOISE = 1e-5
_ROUNDING = 1e-14
_SPLINE_DEGREE = 5


@dataclass(frozen=True, eq=False)
class SmoothTarget:
    """A Chebyshev series over the time span. With one coefficient it is a constant."""

    coefficients: Array
    span: Span

    @property
    def is_constant(self) -> bool:
        return self.coefficients.size == 1

    def __call__(self, t: Tensor, order: int = 0) -> Tensor:
        rate = 2 / (self.span[1] - self.span[0])
        series = chebyshev.chebder(self.coefficients, order, scl=rate).tolist()
        return _sum_series(series, (t - self.span[0]) * rate - 1)


@dataclass(frozen=True, eq=False)
class NearestFrameTarget:
    """The paper's rule: the nearest frame's value, continued along its slope."""

    times: Array
    values: Array
    is_constant = False

    def __call__(self, t: Tensor, order: int = 0) -> Tensor:
        if order > 1:
            raise ValueError("The nearest-frame rule has no second derivative.")
        slopes = np.gradient(self.values, self.times, edge_order=2)
        times, values, slope = (t.new_tensor(row) for row in (self.times, self.values, slopes))
        nearest = torch.bucketize(t.detach().contiguous(), (times[1:] + times[:-1]) / 2)
        return slope[nearest] if order else values[nearest] + slope[nearest] * (t - times[nearest])


@dataclass(frozen=True, eq=False)
class SplineTarget:
    """The spline of degree five through the values."""

    times: Array
    values: Array
    is_constant = False

    @cached_property
    def _pieces(self) -> Array:
        """Its derivatives of orders 0 to 5 at the start of each interval."""
        spline = make_interp_spline(self.times, self.values, k=_SPLINE_DEGREE)
        return np.stack([spline(self.times[:-1], k) for k in range(_SPLINE_DEGREE + 1)])

    def __call__(self, t: Tensor, order: int = 0) -> Tensor:
        times, pieces = t.new_tensor(self.times), t.new_tensor(self._pieces[order:])
        piece = torch.bucketize(t.detach().contiguous(), times[1:-1], right=True)
        total = torch.zeros_like(t)
        for k in reversed(range(len(pieces))):
            total = pieces[k][piece] + total * (t - times[piece]) / (k + 1)
        return total


@dataclass(frozen=True, eq=False)
class PiecewiseTarget:
    """A Chebyshev series, one row of the coefficients, between each two edges."""

    edges: Array
    coefficients: Array
    is_constant = False

    def __call__(self, t: Tensor, order: int = 0) -> Tensor:
        rates = 2 / np.diff(self.edges)
        series = chebyshev.chebder(self.coefficients, order, axis=1).T * rates**order
        edges = t.new_tensor(self.edges)
        piece = torch.bucketize(t.detach().contiguous(), edges[1:-1], right=True)
        unit = (t - edges[piece]) * t.new_tensor(rates)[piece] - 1
        return _sum_series([row[piece] for row in t.new_tensor(series)], unit)


Target = SmoothTarget | NearestFrameTarget | SplineTarget | PiecewiseTarget


def _sum_series(coefficients: Sequence[Any], unit: Tensor) -> Tensor:
    """By Clenshaw's recurrence."""
    current = later = torch.zeros_like(unit)
    for coefficient in reversed(coefficients[1:]):
        current, later = coefficient + 2 * unit * current - later, current
    return coefficients[0] + unit * current - later


def target_of_pieces(edges: Array, coefficients: Array) -> Target:
    """Without the coefficients that are only rounding."""
    sizes = np.abs(coefficients).max(0)
    kept = coefficients[:, : np.flatnonzero(sizes >= 1e-17 * sizes.max())[-1] + 1]
    if not kept[:, 1:].any() and not np.ptp(kept[:, 0]):
        kept = kept[:1, :1]
    if len(kept) > 1:
        return PiecewiseTarget(edges, np.ascontiguousarray(kept))
    return SmoothTarget(kept[0].copy(), (float(edges[0]), float(edges[-1])))


def known_targets(problem: Definition, pair: tuple[str, str], rule: str) -> dict[str, Target]:
    """c(t) from the reference solution, or else the initial value at all times."""
    (field, integral), grid, times = pair, problem.grid, problem.times
    every = problem.initial[None] if problem.reference is None else problem.reference.u
    frames = dict(problem.fields.each(every))[field]
    fitted = problem.start_integrals.get((*pair, 0))
    values = np.broadcast_to(
        grid.integrals(frames)[integral] if fitted is None else fitted, times.shape
    )
    size = float(max(grid.integrals(np.abs(frames))[integral].max(), abs(fitted or 0)))
    parts = zip(problem.fields.keys(*pair), (values.real, values.imag), strict=False)
    return {key: fit_target(times, part, size, rule) for key, part in parts}


def doubt_between_frames(
    problem: Definition, pair: tuple[str, str], targets: Mapping[str, Target]
) -> float:
    """The relative error of a field that could come from enforcing this curve through the frames.

    The curve is compared with a spline of another degree, at the frames and between them.
    """
    assert problem.reference is not None
    field, integral = pair
    times = problem.times
    frames = dict(problem.fields.each(problem.reference.u))[field]
    values = problem.grid.integrals(frames)[integral]
    degree = _SPLINE_DEGREE + 2 if times.size > _SPLINE_DEGREE + 3 else times.size - 2
    between = np.interp(np.arange(2 * times.size - 1) / 2, np.arange(times.size), times)
    parts = [targets[key](torch.tensor(between)).numpy() for key in problem.fields.keys(*pair)]
    gaps = make_interp_spline(times, values, degree)(between) - [1, 1j][: len(parts)] @ np.array(
        parts
    )
    variation = float(np.std(frames)) or float(np.abs(frames).max()) or 1.0
    size = problem.grid.volume * (variation if integral == "linear" else 2 * variation**2)
    return float(np.sqrt(np.mean(np.abs(gaps) ** 2))) / size


def fit_target(times: Array, values: Array, size: float, rule: str) -> Target:
    """The mean if the values drift by no more than noise beside ``size``, and else a curve."""
    span = float(times[0]), float(times[-1])
    if np.abs(values - values.mean()).max() <= (_ROUNDING if rule == "precise" else _NOISE) * size:
        return SmoothTarget(values.mean(keepdims=True), span)
    if rule == "nearest":
        return NearestFrameTarget(times, values)
    polynomial = _least_squares(times, values, size)
    if rule == "smooth" or times.size < 4 * _SPLINE_DEGREE:
        return polynomial
    # A spline would follow noise as well as detail. So it is used only if a spline through every
    # second frame predicts the other frames better than the polynomial fits them.
    others = torch.tensor(times[1:-1:2])
    misses = [
        np.abs(curve(others).numpy() - values[1:-1:2]).mean()
        for curve in (SplineTarget(times[::2], values[::2]), polynomial)
    ]
    return SplineTarget(times, values) if misses[0] < misses[1] else polynomial


def _least_squares(times: Array, values: Array, size: float) -> SmoothTarget:
    # Least squares on evenly spaced frames is stable up to a degree near 2√frames: take the lowest
    # degree that does about as well as that one, since the rest would only fit noise.
    span = float(times[0]), float(times[-1])
    unit = 2 * (times - span[0]) / (span[1] - span[0]) - 1
    highest = min(times.size - 1, math.isqrt(4 * times.size), 64)
    fits = [chebyshev.chebfit(unit, values, degree, full=True)[0] for degree in range(highest + 1)]
    misfits = np.array([np.std(chebyshev.chebval(unit, fit) - values) for fit in fits])
    degree = np.argmax(misfits <= 2 * misfits.min() + 1e-15 * size)
    return SmoothTarget(fits[degree].astype(float), span)


def follow_curve(curve: Callable[[Array], Array], span: Span) -> Target:
    """A function of time, to rounding if it is smooth."""

    def from_unit(unit: Array) -> Array:
        return span[0] + (unit + 1) / 2 * (span[1] - span[0])

    times = from_unit(chebyshev.chebpts2(1025))
    values = curve(times)
    size = np.abs(values).max()
    if np.ptp(values) == 0:
        return SmoothTarget(values[:1], span)
    for degree in (4, 8, 16, 24, 32, 64, 128):
        nodes = chebyshev.chebpts1(degree + 1)
        coefficients = chebyshev.chebfit(nodes, curve(from_unit(nodes)), degree)
        series = SmoothTarget(coefficients.astype(float), span)
        if np.abs(series(torch.tensor(times)).numpy() - values).max() <= 10 * _ROUNDING * size:
            return series
    spline, between = SplineTarget(times, values), (times[1:] + times[:-1]) / 2
    miss = np.abs(spline(torch.tensor(between)).numpy() - curve(between)).max() / size
    if miss > 1e-9:
        warn(f"A target is not smooth in t, so it is followed only to {miss:.0e} of its size.")
    return spline
