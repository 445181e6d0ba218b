"""Bounds in the result's precision, and whether they leave any room."""

import math

import torch
from torch import Tensor

from ._cells import refuse


def inward_bounds(
    lower: Tensor | None, upper: Tensor | None, dtype: torch.dtype
) -> tuple[Tensor | None, Tensor | None]:
    """The bounds in that precision, rounded so that they still hold exactly."""
    low = None if lower is None else _inward(lower, dtype, -1)
    high = None if upper is None else _inward(upper, dtype, 1)
    if lower is None or upper is None or low is None or high is None:
        return low, high
    if low is lower or high is upper:
        return low, high
    # Equal bounds cross when each is rounded inward, so they are made equal again.
    return low, torch.where((high < low) & (lower <= upper), low, high)


def _inward(bound: Tensor, dtype: torch.dtype, sign: int) -> Tensor:
    if bound.dtype == dtype:
        return bound
    rounded, info = bound.to(dtype), torch.finfo(dtype)
    near = rounded.detach().double()
    is_outside = (sign * (near - bound.detach()) > 0) & near.isfinite()
    # ONNX has no nextafter. A little over half a step rounds to the neighbour as well.
    step = (0.625 * info.eps * near.abs()).clamp(min=info.eps * info.smallest_normal)
    return (rounded + torch.where(is_outside, -sign * step, 0.0).double()).to(dtype)


def require_ordered(lower: Tensor, upper: Tensor, counted: Tensor) -> Tensor:
    return refuse(
        counted & ~((lower <= upper) & (lower < math.inf) & (upper > -math.inf)),
        "The lower bound must not be above the upper one, or be NaN",
        lambda low, high: f"they are {low:g} and {high:g}. Correct them",
        *(lower, upper),
        waits=True,
    )
