"""The projections in plain torch, in float64: what the kernels do, under any transform."""

import math

import torch
from torch import Tensor

from .._cells import Cells, check_scalable, check_targets, check_weight
from .._coefficients import ZERO_VARIANCE, affine_coefficients, safe_root, target_root


def integrals(u: Tensor, cells: Cells) -> tuple[Tensor, Tensor]:
    weight = torch.where(check_weight(cells), math.nan, cells.counted_weight())
    field = _counted(u, cells)
    return (field * weight).sum(cells.dims), (_square(field) * weight).sum(cells.dims)


def project(
    u: Tensor,
    linear: Tensor | None,
    quadratic: Tensor | None,
    cells: Cells,
    tolerance: float,
    scales: bool = False,
) -> Tensor:
    """The targets have the batch's shape."""
    linear, quadratic = widened(u, linear, quadratic)
    weight = cells.counted_weight().to(u.device)
    # A bad call that cannot raise at once must not return plausible numbers meanwhile.
    bad = check_targets(u, cells, linear, quadratic, tolerance)
    volume = torch.where(bad, math.nan, cells.total(weight, u))
    weights = weight / volume
    row_shape = [1 if axis in cells.dims else size for axis, size in enumerate(u.shape)]
    target_mean = None if linear is None else linear.reshape(row_shape) / volume
    target_square = None if quadratic is None else quadratic.reshape(row_shape) / volume

    field = _counted(u, cells)
    if scales:
        assert target_mean is not None
        mean = (field * weight).sum(cells.dims, keepdim=True) / volume
        bad = check_scalable(mean, target_mean * volume)
        factor = torch.where(mean == 0, 1.0, target_mean / torch.where(mean == 0, 1.0, mean))
        factor = torch.where(bad, math.nan, factor + 0 * (mean + target_mean).detach())
        return _with_masked((field * factor).to(u.dtype), u, cells)
    if target_square is not None:
        field = _replace_constant_rows(field, weights, cells, target_mean, target_square)
    mean, variance = _moments(field, weights, cells)
    if target_square is not None:
        # A variance is still zero only where the target's is too. An infinite one becomes NaN,
        # since it would otherwise give a scale of zero and look like a result.
        size = variance + _square(mean)
        variance = torch.where((size if target_mean is None else variance) == 0, 1.0, variance)
        variance = variance + 0 * size.detach()
    affine = affine_coefficients(
        mean, variance, target_mean, target_square, _square, target_root(target_square)
    )
    return _with_masked(affine(field).to(u.dtype), u, cells)


def widened(u: Tensor, linear: Tensor | None, quadratic: Tensor | None) -> list[Tensor | None]:
    """The targets on the field's device, in float64 or complex128."""
    dtypes = torch.complex128 if u.is_complex() else torch.float64, torch.float64
    pairs = zip((linear, quadratic), dtypes, strict=True)
    return [x if x is None else x.to(u.device, dtype) for x, dtype in pairs]


def _with_masked(result: Tensor, u: Tensor, cells: Cells) -> Tensor:
    return result if cells.mask is None else torch.where(cells.mask, result, u)


def _replace_constant_rows(
    field: Tensor, weights: Tensor, cells: Cells, target_mean: Tensor | None, target_square: Tensor
) -> Tensor:
    """A row of zero variance has no nearest point. It falls back to a constant or a ramp.

    The fallback already has the target's size, so its derivative is that of a projection with scale
    one. That is finite, and lets a layer that starts from zero learn.
    """
    weights, target_square = weights.detach(), target_square.detach()
    mean, variance = _moments(field.detach(), weights, cells)
    if target_mean is None:
        return field + torch.where(variance + _square(mean) == 0, safe_root(target_square), 0.0)
    shape = cells.spatial_shape(field)
    ramp = torch.arange(math.prod(shape), dtype=torch.float64, device=field.device).reshape(shape)
    ramp_mean, ramp_variance = _moments(ramp, weights, cells)
    wanted = target_root(target_square)(target_square - _square(target_mean.detach()))
    size = torch.where(ramp_variance > 0, wanted / ramp_variance.sqrt(), 0.0)
    is_constant = (variance <= ZERO_VARIANCE * _square(mean)) & _square(mean).isfinite()
    return torch.where(is_constant, field - field.detach() + (ramp - ramp_mean) * size, field)


def _moments(field: Tensor, weights: Tensor, cells: Cells) -> tuple[Tensor, Tensor]:
    """The mean is taken twice: the second corrects the rounding of the first."""
    shift = (field * weights).sum(cells.dims, keepdim=True).detach()
    near = field - shift
    rest = (near * weights).sum(cells.dims, keepdim=True)
    return shift + rest, (_square(near - rest) * weights).sum(cells.dims, keepdim=True)


def _counted(u: Tensor, cells: Cells) -> Tensor:
    wide = u.to(torch.complex128 if u.is_complex() else torch.float64)
    return wide if cells.mask is None else torch.where(cells.mask, wide, 0.0)


def _square(x: Tensor) -> Tensor:
    return x.real * x.real + x.imag * x.imag if x.is_complex() else x * x
