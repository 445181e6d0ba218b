"""The moments μ(t) and σ²(t) from a few nodes, in place of the whole grid at every point's time.

They are smooth in t, so Chebyshev times and interpolation serve. In space, a Gauss rule made for
the grid's own weights gives nearly the grid's sums from far fewer points.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from ..models import Network, at_times
from ..ops import integrals
from ..problems import Array, Grid, Span, cell_centres
from ._lanczos import lanczos_rule
from ._loss import Moments
from ._series import Series


class SpaceRule:
    """Points of a grid, with weights that sum to one."""

    def __init__(self, grid: Grid, device: torch.device, backend: str = "torch") -> None:
        self.shape, self._backend = grid.shape, backend
        self.cells = torch.tensor(grid.points(np.zeros(1))[:, 1:], device=device)
        self.shares = torch.tensor(grid.weight.ravel() / grid.volume, device=device)

    def moments(self, frames: Sequence[Tensor]) -> Moments:
        """From the outputs and their time derivatives, each shaped outputs × times × cells."""
        return Moments.of(self.sums(frames))

    def sums(self, frames: Sequence[Tensor]) -> Tensor:
        raw = torch.stack(list(frames)).double()
        mean = self._average(raw)
        centred = Series(raw - mean[..., None])
        variance = self._average(torch.stack((centred * centred).entries))
        return torch.stack([mean, variance])

    def _average(self, values: Tensor) -> Tensor:
        return integrals(values, weight=self.shares, backend=self._backend)[0]


class MomentNodes:
    """``time_count`` Chebyshev times by at most ``space_count`` nodes on each axis."""

    def __init__(
        self, grid: Grid, network: Network, time_count: int, space_count: int, device: torch.device
    ) -> None:
        self.span, self.time_count, self.space_count = network.spans[0], time_count, space_count
        axes = zip(grid.coords, grid.widths, network.spans[1:], network.periodic[1:], strict=True)
        rules = [_axis_rule(*axis, space_count) for axis in axes]
        self.rule = SpaceRule(Grid(*zip(*rules, strict=True)), device, _backend_for(device))
        self.times = self._from_unit(chebyshev.chebpts1(time_count))
        # Between the nodes and at both ends, where interpolation is at its worst.
        self.check_times = self._from_unit(chebyshev.chebpts2(time_count + 1))
        # Values at the nodes, times this, are the Chebyshev coefficients.
        self.to_coefficients = self._polynomials(self.times) * (2 / time_count)
        self.to_coefficients[:, 0] /= 2

    @cached_property
    def points(self) -> Tensor:
        return at_times(self.times, self.rule.cells).flatten(0, 1)

    def to_unit(self, times: Tensor) -> Tensor:
        return ((times - self.span[0]) * (2 / (self.span[1] - self.span[0])) - 1).clamp(-1, 1)

    def interpolation(self, times: Tensor) -> Tensor:
        """Values at the nodes, times this, are the values at ``times``."""
        return self.to_coefficients @ self._polynomials(times).T

    def _from_unit(self, unit: Array) -> Tensor:
        times = self.span[0] + (unit + 1) / 2 * (self.span[1] - self.span[0])
        return self.rule.cells.new_tensor(times)

    def _polynomials(self, times: Tensor) -> Tensor:
        degrees = torch.arange(self.time_count, device=times.device)
        return (self.to_unit(times).acos()[:, None] * degrees).cos()


def _backend_for(device: torch.device) -> str:
    """Elsewhere the sums stay plain operations, which the compiler fuses with their neighbours."""
    return "triton" if device.type == "cuda" else "torch"


def interpolate(moments: Moments, matrix: Tensor) -> Moments:
    """Each derivative is interpolated by itself: differentiating would amplify the rounding."""
    return Moments(*([Series(torch.stack(x.entries) @ matrix) for x in half] for half in moments))


def _axis_rule(
    points: Array, weights: Array, span: Span, periodic: bool, count: int
) -> tuple[Array, Array]:
    """Periodic functions on an even grid need fewer nodes if those are evenly spaced too."""
    if periodic and count < points.size and np.ptp(np.diff(points)) < 1e-9 * (span[1] - span[0]):
        return cell_centres(span, count), np.full(count, weights.sum() / count)
    return gauss_rule(points, weights, count)


def gauss_rule(points: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """Nodes and weights that give Σ weights · p(points) for every p of degree below 2 · count."""
    if count >= points.size:
        return points, weights
    middle, radius = (points[-1] + points[0]) / 2, (points[-1] - points[0]) / 2
    unit = torch.from_numpy((points - middle) / radius)
    nodes, shares = lanczos_rule(unit.mul, torch.from_numpy(np.sqrt(weights)), count)
    return middle + radius * nodes, weights.sum() * shares
