"""The projection at given times, in terms that are as smooth in time as the network and targets.

The scale itself is not: it peaks wherever the network's variance dips.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._arguments import ROUNDING
from .._cells import check_totals, refuse
from .._coefficients import target_root


class Maps(NamedTuple):
    """u ↦ (u − centre · f) · deviation / √spread + level · f. Each is times × outputs.

    f is the direction in which the field may move, and is one unless ``along`` gives it.
    """

    centre: Tensor
    spread: Tensor
    deviation: Tensor
    level: Tensor

    def scale(self) -> Tensor:
        return self.deviation * self.spread.rsqrt()

    def apply(self, u: Tensor, rescales: bool = True, along: Tensor | None = None) -> Tensor:
        centre, level = (x if along is None else x * along for x in (self.centre, self.level))
        return torch.addcmul(level, u - centre, self.scale()) if rescales else u - centre + level


class Moments(NamedTuple):
    """Means over the domain, each times × outputs. The output is u = mean · f + rest."""

    mean: Tensor  # The multiple of f that leaves the rest with a mean of zero.
    variance: Tensor  # The mean of rest².
    overlap: Tensor  # The mean of rest · f.
    direction: Tensor  # The mean of f.
    direction_squared: Tensor  # The mean of f².

    @classmethod
    def of(cls, u: Tensor, along: Tensor | None, shares: Tensor) -> "Moments":
        """From values shaped times × points × outputs, and weights that add up to one."""
        if along is None:
            mean = shares @ u
            ones = torch.ones_like(mean)
            return cls(mean, shares @ (u - mean[:, None]).square(), 0 * ones, ones, ones)
        along = along.expand_as(u)
        direction, squared = shares @ along, shares @ along.square()
        refuse(
            (direction.abs() <= 1e-6 * squared.sqrt()).detach(),
            "along must have a sum over the points at every time, or it cannot change an integral",
            lambda f: (
                f"at some time its mean is {f:g}. Give one that is positive inside the domain at "
                "the first time too, and check time_column"
            ),
            direction.detach(),
            waits=True,
        )
        mean = shares @ u / direction
        rest = u - mean[:, None] * along
        return cls(mean, shares @ rest.square(), shares @ (rest * along), direction, squared)


def map_for(
    moments: Moments,
    volume: Tensor,
    linear: Tensor | None,
    quadratic: Tensor | None,
    is_along: bool,
) -> Tensor:
    """One output's ``Maps``, stacked."""
    mean, spread, overlap, direction, squared = moments
    zeros, ones = torch.zeros_like(mean), torch.ones_like(mean)
    if quadratic is not None:
        check_totals(volume, lambda: volume < 0, linear, quadratic, ROUNDING[torch.float32])
    centre, level = (zeros, zeros) if linear is None else (mean, linear / (volume * direction))
    if quadratic is None:
        return torch.stack([centre, ones, ones, level])
    if linear is None:
        spread = spread + mean * (2 * overlap + mean * squared)
    refuse(
        (spread <= 1e-28 * mean * mean * squared).detach(),
        "A quadratic target needs an output that varies over the points",
        lambda m: f"one is {m:g} at all of them. Do not start the last layer from zero",
        mean.detach(),
        waits=True,
    )
    # The deviation d solves d² + 2 d · pull + level² · squared = square.
    square, pull = quadratic / volume, level * overlap * spread.rsqrt() if is_along else zeros
    room = square - level * level * squared + pull * pull
    if is_along:
        refuse(
            (room < -ROUNDING[torch.float32] * square).detach(),
            "Both targets must be within reach of s·u + λ·along",
            lambda q: (
                f"none of those has a quadratic sum as low as {q:g}. Give an along that is "
                "nearer to the solution's shape, or only one target"
            ),
            quadratic.detach(),
            waits=True,
        )
    return torch.stack([centre, spread, target_root(square)(room) - pull, level])
