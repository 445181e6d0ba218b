"""Holds a network's own scale and level, which the projection hides from the loss.

Left alone they drift, under weight decay above all, until rounding swamps the output. The pull
acts only outside a free range, so that the gradient is otherwise exactly the loss's. A line
search gets no pull, since it stalls on a gradient that is not the loss's.
"""

import math

import torch
from torch import Tensor

from ._maps import Maps

_FREE_FACTOR = 4.0


def _gauge(terms: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
    """How far the centre and the spread are from needing no projection, and the units of both."""
    maps = Maps(*terms.detach())
    unit, reference = size / maps.scale(), maps.deviation.amax(0)
    found = torch.stack([(maps.centre / unit).asinh(), (maps.spread.sqrt() / reference).log()])
    return found.nan_to_num(0, 0, 0), torch.stack([unit.nan_to_num(0, 0, 0), 2 * maps.spread])


def free_range(terms: Tensor, size: Tensor) -> list[list[float]]:
    """From the first maps that were seen."""
    return (_gauge(terms, size)[0].abs().amax(1) + math.log(_FREE_FACTOR)).tolist()


def pin(terms: Tensor, size: Tensor, limits: list[list[float]]) -> None:
    """The pull is in proportion to the loss's own gradient, so the loss's units do not matter."""
    found, units = _gauge(terms, size)
    excess = found.abs() - found.new_tensor(limits)[:, None]
    strength = torch.where(
        excess > 0, found.sign() * (4 * excess.clamp(max=2)).expm1() / units, 0.0
    )

    def pull(gradient: Tensor | None) -> Tensor | None:
        if gradient is None:
            return None
        force = (gradient.detach()[:2] * units).square().mean((0, 1)).sqrt()
        return torch.cat([gradient[:2] + force * strength, gradient[2:]])

    terms.register_hook(pull)
