"""The value c(t) that an integral must take, at any time, from its values at the frames."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from ._grid import Array, Span

TARGET_RULES = ("smooth", "nearest")

# A drift below this share of the integral's size is taken for solver noise.
_NOISE = 1e-5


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
        first, *rest = chebyshev.chebder(self.coefficients, order, scl=rate).tolist()
        unit = (t - self.span[0]) * rate - 1
        current = later = torch.zeros_like(t)
        for coefficient in reversed(rest):  # Clenshaw's recurrence.
            current, later = coefficient + 2 * unit * current - later, current
        return first + unit * current - later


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


Target = SmoothTarget | NearestFrameTarget


def fit_target(times: Array, values: Array, size: float, rule: str) -> Target:
    """The mean if the values drift by no more than noise beside ``size``, and else a curve."""
    span = float(times[0]), float(times[-1])
    if np.abs(values - values.mean()).max() <= _NOISE * size:
        return SmoothTarget(values.mean(keepdims=True), span)
    if rule == "nearest":
        return NearestFrameTarget(times, values)
    # A spline through every frame would be too rough to differentiate twice. Least squares on
    # evenly spaced frames is stable up to a degree near 2√frames: take the lowest degree that
    # does about as well as that one, since the rest would only fit noise.
    unit = 2 * (times - span[0]) / (span[1] - span[0]) - 1
    highest = min(times.size - 1, math.isqrt(4 * times.size), 64)
    fits = [chebyshev.chebfit(unit, values, degree, full=True)[0] for degree in range(highest + 1)]
    misfits = np.array([np.std(chebyshev.chebval(unit, fit) - values) for fit in fits])
    degree = np.argmax(misfits <= 2 * misfits.min() + 1e-15 * size)
    return SmoothTarget(fits[degree].astype(float), span)
