"""The moments μ(t) and σ²(t) from a few nodes, in place of the whole grid at every point's time.

The moments are smooth in t, so they are interpolated from Chebyshev times. In space, a Gauss rule
built for the grid's own weights gives nearly the grid's sums from far fewer points. Both sets of
nodes are placed in the stretched coordinates, in which narrow features are wide.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from ..grids import Array, Grid, cell_centres
from ..models import Network, at_times
from ..ops import gauss_rule, integrals
from ..problems import Stretch
from ._series import Series
from ._spread import Spread


class Moments(NamedTuple):
    """Each output's mean μ and variance σ² over the grid, with their time derivatives."""

    means: Sequence[Series]
    variances: Sequence[Series]

    @classmethod
    def of(cls, sums: Tensor) -> "Moments":
        """Unpacks a tensor shaped 2 × orders × outputs × times: the means, then the variances."""
        return cls(*([Series(output) for output in half.unbind(1)] for half in sums))


class SpaceRule(NamedTuple):
    """Points in space, with weights that sum to one."""

    shape: tuple[int, ...]
    cells: Tensor  # Rows of (x, …).
    weights: Tensor

    @classmethod
    def of(cls, grid: Grid) -> "SpaceRule":
        cells = torch.tensor(grid.points(np.zeros(1))[:, 1:])
        return cls(grid.shape, cells, torch.tensor(grid.weight.ravel() / grid.volume))

    def to(self, device: torch.device) -> "SpaceRule":
        return SpaceRule(self.shape, self.cells.to(device), self.weights.to(device))

    def sums(self, frames: Sequence[Tensor], backend: str = "torch") -> Tensor:
        """The means and variances, as the tensor that ``Moments.of`` takes.

        ``frames`` holds the outputs and then their time derivatives, each shaped outputs × times ×
        cells.
        """

        def average(values: Tensor) -> Tensor:
            return integrals(values, weight=self.weights, backend=backend)[0]

        raw = torch.stack(list(frames)).double()
        mean = average(raw)
        centred = Series(raw - mean[..., None])
        return torch.stack([mean, average(torch.stack((centred * centred).entries))])


class MomentNodes:
    """A grid of ``time_count`` Chebyshev times and up to ``space_count`` nodes on each axis."""

    def __init__(
        self, grid: Grid, network: Network, spread: Spread, time_count: int, space_count: int
    ) -> None:
        self._stretch, *in_space = spread.features.stretches
        self.time_count = time_count
        self.space_count = space_count
        axes = zip(grid.coords, grid.widths, in_space, network.periodic[1:], strict=True)
        coords, widths = zip(*(_axis_rule(*axis, space_count) for axis in axes), strict=True)
        factor = None if grid.factor is None else grid.interpolate(grid.factor, coords)
        self.rule = SpaceRule.of(Grid(coords, widths, factor))
        self.times = self._from_unit(chebyshev.chebpts1(time_count))
        # The check times lie between the nodes and at both ends, where interpolation is worst.
        self.check_times = self._from_unit(chebyshev.chebpts2(time_count + 1))
        # `values @ to_coefficients` gives the Chebyshev coefficients of values at the nodes. The
        # angles are computed directly, because acos would magnify the nodes' rounding at the ends.
        angles = (np.arange(time_count)[::-1] + 0.5) * (np.pi / time_count)
        polynomials = np.cos(np.outer(angles, np.arange(time_count)))
        self.to_coefficients = torch.tensor(polynomials * (2 / time_count))
        self.to_coefficients[:, 0] /= 2

    @property
    def counts(self) -> list[int]:
        return [self.time_count, self.space_count]

    @cached_property
    def points(self) -> Tensor:
        return at_times(self.times, self.rule.cells).flatten(0, 1)

    def to_unit(self, times: Tensor) -> Tensor:
        return torch.tensor(2 * self._stretch.to_unit(times.numpy()) - 1).clamp(-1, 1)

    def interpolation(self, times: Tensor) -> Tensor:
        """The matrix M for which ``values @ M`` interpolates from the nodes to ``times``."""
        return self.to_coefficients @ self._polynomials(times).T

    def _from_unit(self, unit: Array) -> Tensor:
        return torch.tensor(self._stretch.from_unit((unit + 1) / 2))

    def _polynomials(self, times: Tensor) -> Tensor:
        return (self.to_unit(times).acos()[:, None] * torch.arange(self.time_count)).cos()


def interpolate(moments: Moments, matrix: Tensor) -> Moments:
    """Interpolates the moments in time, by a matrix from ``MomentNodes.interpolation``.

    Each derivative is interpolated separately. Differentiating the interpolant would amplify the
    rounding.
    """
    return Moments(*([Series(torch.stack(x.entries) @ matrix) for x in half] for half in moments))


def _axis_rule(
    points: Array, weights: Array, stretch: Stretch, periodic: bool, count: int
) -> tuple[Array, Array]:
    """At most ``count`` nodes and weights that reproduce the grid's sums on one axis.

    A periodic axis with an even grid and no features gets evenly spaced nodes, because periodic
    functions need fewer of those. Any other axis gets a Gauss rule.
    """
    span = stretch.span
    if stretch.features and count < points.size:
        unit, weights = gauss_rule(stretch.to_unit(points), weights, count)
        return stretch.from_unit(unit), weights
    is_even = np.ptp(np.diff(points)) < 1e-9 * (span[1] - span[0])
    if periodic and count < points.size and is_even and np.ptp(weights) < 1e-6 * weights.max():
        return cell_centres(span, count), np.full(count, weights.sum() / count)
    return gauss_rule(points, weights, count)
