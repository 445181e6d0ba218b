"""The projection's mathematics: from moments and targets to an affine map."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

# A variance below this fraction of the squared mean is only rounding: (2 · float64's epsilon)².
ZERO_VARIANCE = 2.0**-102
# Likewise for a target variance, as a fraction of the target's mean square.
ROUNDED_AWAY = 2.0**-49


class Affine(NamedTuple):
    """The map u ↦ (u − centre) · scale + offset. Centring first avoids a cancellation."""

    centre: Any
    scale: Any
    offset: Any

    def apply(self, u: Any) -> Any:
        return (u - self.centre) * self.scale + self.offset


def affine_coefficients(
    mean: Any,
    variance: Any,
    target_mean: Any | None,
    target_mean_square: Any | None,
    square: Callable[[Any], Any] = lambda x: x * x,
    root: Callable[[Any], Any] = lambda x: x**0.5,
) -> Affine:
    """The map to the nearest field that has the given mean c_L/V, mean square c_Q/V, or both.

    It uses arithmetic alone, so it serves tensors, series in time and recorded values alike.

    >>> affine_coefficients(mean=1.0, variance=4.0, target_mean=3.0, target_mean_square=10.0)
    Affine(centre=1.0, scale=0.5, offset=3.0)
    """
    if target_mean_square is None:
        return Affine(mean, 1.0, target_mean)
    if target_mean is None:
        return Affine(0.0, root(target_mean_square) / (variance + square(mean)) ** 0.5, 0.0)
    target_variance = target_mean_square - square(target_mean)
    return Affine(mean, root(target_variance) / variance**0.5, target_mean)


def target_root(mean_square: Tensor | None) -> Callable[[Tensor], Tensor]:
    """``safe_root`` for a target variance, which is zero if it is within rounding of that."""
    if mean_square is None:
        return safe_root
    return lambda x: safe_root(torch.where(x.abs() < ROUNDED_AWAY * mean_square, 0.0, x))


def safe_root(x: Tensor) -> Tensor:
    """Zero, with a derivative of zero in place of infinity, at and just below zero."""
    return torch.where(x <= 0, 0.0, torch.where(x <= 0, 1.0, x).sqrt())
