"""The closed form for an exported program: float32 for the cells, and float64 for each row's sums.

No runtime fuses a float64 copy of the field away, so here each operation on a field counts.
"""

import math

import torch
from torch import Tensor

from .._cells import Cells, sum_over
from .._coefficients import affine_coefficients, target_root


def nearest_in_float32(
    field: Tensor,
    weight: Tensor,
    volume: Tensor,
    cells: Cells,
    target_mean: Tensor | None,
    target_square: Tensor | None,
) -> Tensor:
    """The field is real, and zero where it does not count. The weight is in float64."""
    dims = cells.dims
    shares = (weight / volume).float() if weight.ndim else None

    def mean_of(values: Tensor, squares: bool = False) -> Tensor:
        if shares is None:
            return sum_over(values, dims, squares) * (weight / volume)
        return sum_over(shares * (values * values if squares else values), dims)

    if target_square is None:
        assert target_mean is not None
        return field + (target_mean - mean_of(field)).float()

    top, bottom = _extremes(field.detach(), weight, dims)
    is_constant = (top == bottom) if target_mean is not None else (top == 0) & (bottom == 0)
    # A power of two keeps the squares within float32's range, and rounds nothing.
    size = torch.maximum(top.abs(), bottom.abs()).double().clamp(min=2.0**-120)
    unit = torch.where(is_constant, 1.0, 2 ** -size.log2().floor()).float()
    if target_mean is None:
        near = field * unit
        scale = (
            target_root(None)(target_square)
            * mean_of(near, squares=True).where(~is_constant, 1).rsqrt()
        )
        level = torch.where(is_constant, scale, 0.0)
        return torch.addcmul(level.float(), near, scale.where(~is_constant, 1).float())

    # A constant row becomes a ramp. Its two parts ride on additions that every row needs.
    deviation = target_root(target_square)(target_square - target_mean * target_mean)
    across, along = _ramp(field, weight / volume, cells)
    height = torch.where(is_constant, deviation, 0.0)
    centre = torch.where(is_constant, top, mean_of(field).detach().float())
    near = torch.addcmul((height * along).float() - centre * unit, field, unit)
    rest = mean_of(near)
    variance = (mean_of(near, squares=True) - rest * rest).where(~is_constant, 1)
    affine = affine_coefficients(
        rest, variance, target_mean, target_square, root=lambda _: deviation
    )
    scale = torch.where(is_constant, 1.0, affine.scale)
    level = target_mean + torch.where(is_constant, height * across, -rest * scale)
    return torch.addcmul(level.float(), near, scale.float())


def _extremes(field: Tensor, weight: Tensor, dims: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    high, low = field, field
    if weight.ndim:
        high, low = field.where(weight > 0, -math.inf), field.where(weight > 0, math.inf)
    return high.amax(dims, keepdim=True), low.amin(dims, keepdim=True)


def _ramp(field: Tensor, shares: Tensor, cells: Cells) -> tuple[Tensor, Tensor]:
    """The cells' numbers with mean zero and variance one, as a sum of two small parts.

    The second varies along the last spatial axis alone, and the first along the others.
    """
    *others, last = cells.dims

    def numbers(axes: list[int]) -> Tensor:
        shape = [size if axis in axes else 1 for axis, size in enumerate(field.shape)]
        return torch.arange(math.prod(shape), device=field.device).double().reshape(shape)

    across, along = numbers(others) * field.shape[last], numbers([last])
    if shares.numel() > math.prod(
        shares.shape[a] for a in range(shares.ndim) if a not in cells.dims
    ):
        mean = ((across + along) * shares).sum(cells.dims, keepdim=True)
        variance = ((across + along - mean).square() * shares).sum(cells.dims, keepdim=True)
    else:
        count = across.max() + along.max() + 1
        mean, variance = (count - 1) / 2, (count * count - 1) / 12
    unit = torch.where(variance > 0, variance.rsqrt(), 0.0)
    middle = along.mean()
    return (across + middle - mean) * unit, (along - middle) * unit
