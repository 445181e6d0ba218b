"""A coordinate in which an axis's narrow features take up as much room as all the rest."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..grids import Array, Span


class Feature(NamedTuple):
    centre: float
    width: float


@dataclass(frozen=True)
class Stretch:
    """Maps the span to [0, 1]. Without features it is linear.

    Each feature adds a density of 1 / √(width² + distance²), which gives every scale from its own
    width to the span's an equal share.
    """

    span: Span
    features: tuple[Feature, ...] = ()

    def to_unit(self, x: Array) -> Array:
        unit = (x - self.span[0]) / (self.span[1] - self.span[0])
        if not self.features:
            return unit
        first, last = self._arcs(np.array(self.span))
        return (unit + ((self._arcs(x) - first) / (last - first)).mean(-1)) / 2

    def from_unit(self, unit: Array) -> Array:
        if not self.features:
            return self.span[0] + unit * (self.span[1] - self.span[0])
        low, high = (np.full_like(unit, end) for end in self.span)
        for _ in range(64):
            middle = (low + high) / 2
            is_below = self.to_unit(middle) < unit
            low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
        return np.where(unit <= 0, self.span[0], high)

    def density(self, x: Array) -> Array:
        """The density at x of points that are evenly spaced in the stretched coordinate.

        Its mean over the span is one.
        """
        if not self.features:
            return np.ones_like(x)
        centres, widths = np.array(self.features).T
        first, last = self._arcs(np.array(self.span))
        slopes = 1 / np.hypot(widths, x[..., None] - centres) / (last - first)
        return (1 + (self.span[1] - self.span[0]) * slopes.mean(-1)) / 2

    def _arcs(self, x: Array) -> Array:
        centres, widths = np.array(self.features).T
        return np.arcsinh((x[..., None] - centres) / widths)
