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
    """u ↦ (u − centre) · deviation / √spread + level. Each is times × outputs."""

    centre: Tensor
    spread: Tensor
    deviation: Tensor
    level: Tensor

    def scale(self) -> Tensor:
        return self.deviation * self.spread.rsqrt()

    def apply(self, u: Tensor, rescales: bool = True) -> Tensor:
        near = u - self.centre
        return torch.addcmul(self.level, near, self.scale()) if rescales else near + self.level


def map_for(
    mean: Tensor, variance: Tensor, volume: Tensor, linear: Tensor | None, quadratic: Tensor | None
) -> Tensor:
    """One output's ``Maps``, stacked."""
    zeros, ones = torch.zeros_like(mean), torch.ones_like(mean)
    check_totals(volume, lambda: volume < 0, linear, quadratic, ROUNDING[torch.float32])
    centre, level = (zeros, zeros) if linear is None else (mean, linear / volume)
    if quadratic is None:
        return torch.stack([centre, ones, ones, level])
    spread, square = variance + (mean - centre) ** 2, quadratic / volume
    refuse(
        (spread <= 1e-28 * mean * mean).detach(),
        "A quadratic target needs an output that varies over the points",
        lambda m: f"one is {m:g} at all of them. Do not start the last layer from zero",
        mean.detach(),
    )
    return torch.stack([centre, spread, target_root(square)(square - level * level), level])
