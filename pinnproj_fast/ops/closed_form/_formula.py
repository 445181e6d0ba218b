"""The projections in plain torch, in float64: what the kernels do, under any transform."""

import math

import torch
from torch import Tensor

from ..._torch_internals import is_exporting
from .. import _modes
from .._cells import (
    Cells,
    cell_numbers,
    check_scalable,
    check_targets,
    check_weight,
    finite_or_nan,
    sum_over,
)
from .._coefficients import ZERO_VARIANCE, affine_coefficients, safe_root, target_root
from .._rounding import HALF_TYPES, round_balanced
from ._exported import nearest_in_float32


def integrals(u: Tensor, cells: Cells) -> tuple[Tensor, Tensor]:
    weight = cells.counted_weight()
    mask, weight = _without_gaps(u, cells, weight)
    field = _counted(u, mask)
    if (bad := check_weight(cells)) is not None:
        weight = torch.where(bad, math.nan, weight)
    return (field * weight).sum(cells.dims), (_square(field) * weight).sum(cells.dims)


def project(
    u: Tensor,
    linear: Tensor | None,
    quadratic: Tensor | None,
    cells: Cells,
    tolerance: float,
    scales: bool,
    dtype: torch.dtype,
) -> Tensor:
    """The targets have the batch's shape."""
    linear, quadratic = widened(u, linear, quadratic)
    bad = check_targets(u, cells, linear, quadratic, tolerance)
    mask, weight = _without_gaps(u, cells, cells.counted_weight().to(u.device))
    volume = cells.total(weight, u)
    is_empty = volume == 0
    # A bad call that cannot raise at once must not return plausible numbers meanwhile.
    volume = torch.where(bad, math.nan, torch.where(is_empty, 1.0, volume))
    row_shape = [1 if axis in cells.dims else size for axis, size in enumerate(u.shape)]
    target_mean, target_square = (
        x if x is None else torch.where(is_empty, 0.0, finite_or_nan(x).reshape(row_shape)) / volume
        for x in (linear, quadratic)
    )
    work = _modes.working_type(u.dtype, dtype)
    field = _counted(u, mask, work if work == torch.float32 else torch.float64)
    if scales:
        assert target_mean is not None
        y = _scaled(field, weight, volume, cells, target_mean)
    elif work == torch.float32:
        y = nearest_in_float32(field, weight, volume, cells, target_mean, target_square)
    else:
        y = _nearest(field, weight / volume, cells, target_mean, target_square)
    # An export with one weight for all saves this pass over the field, and takes it to be positive.
    may_be_empty = weight.ndim > 0 or not is_exporting()
    if mask is not None or (
        may_be_empty and (not _modes.is_eager() or not is_empty.is_cpu or is_empty.any())
    ):
        y = torch.where(~is_empty if mask is None else mask & ~is_empty, y, u)
    if dtype not in HALF_TYPES:
        return y.to(dtype)

    def total(values: Tensor) -> Tensor:
        return values.sum(cells.dims, keepdim=True)

    return round_balanced(
        y.double(), dtype, weight, cell_numbers(u, cells.dims), total, quadratic is not None
    )


def _scaled(
    field: Tensor, weight: Tensor, volume: Tensor, cells: Cells, target_mean: Tensor
) -> Tensor:
    weighted = field * weight.to(field.dtype) if weight.ndim else field
    mean = sum_over(weighted, cells.dims) * (1 if weight.ndim else weight) / volume
    bad = check_scalable(mean.squeeze(cells.dims), (target_mean * volume).squeeze(cells.dims))
    factor = torch.where(mean == 0, 1.0, target_mean / torch.where(mean == 0, 1.0, mean))
    return field * torch.where(bad, math.nan, factor + 0 * (mean + target_mean).detach()).to(
        field.dtype
    )


def _nearest(
    field: Tensor,
    weights: Tensor,
    cells: Cells,
    target_mean: Tensor | None,
    target_square: Tensor | None,
) -> Tensor:
    if target_square is not None:
        field = _replace_constant_rows(field, weights, cells, target_mean, target_square)
    shift, near, mean, variance = _moments(field, weights, cells)
    size = variance + _square(shift + mean)
    if target_mean is None:  # A factor acts on the field itself, and a shift on what is near zero.
        near, mean = field, shift + mean
    if target_square is not None:
        # A variance is still zero only where the target's is too. An infinite one becomes NaN,
        # since it would otherwise give a scale of zero and look like a result.
        variance = torch.where((size if target_mean is None else variance) == 0, 1.0, variance)
        variance = variance + 0 * size.detach()
    root = target_root(target_square)
    affine = affine_coefficients(mean, variance, target_mean, target_square, _square, root)
    return affine.apply(near)


def widened(u: Tensor, linear: Tensor | None, quadratic: Tensor | None) -> list[Tensor | None]:
    """The targets on the field's device, in float64 or complex128."""
    dtypes = torch.complex128 if u.is_complex() else torch.float64, torch.float64
    pairs = zip((linear, quadratic), dtypes, strict=True)
    return [x if x is None else x.to(u.device, dtype) for x, dtype in pairs]


def _without_gaps(u: Tensor, cells: Cells, weight: Tensor) -> tuple[Tensor | None, Tensor]:
    """Masks each cell of weight zero that is not finite, which would spoil the sums."""
    if not cells.weight.ndim:
        return cells.mask, weight
    is_kept = (weight > 0) | u.isfinite()
    if weight.requires_grad or _modes.is_transformed():  # Only its derivative changes.
        weight = torch.where(is_kept, weight, 0.0)
    return is_kept if cells.mask is None else is_kept & cells.mask, weight


def _replace_constant_rows(
    field: Tensor, weights: Tensor, cells: Cells, target_mean: Tensor | None, target_square: Tensor
) -> Tensor:
    """A row of zero variance has no nearest point. It falls back to a constant or a ramp.

    The fallback already has the target's size, so its derivative is that of a projection with scale
    one. That is finite, and lets a layer that starts from zero learn.
    """
    weights, target_square = weights.detach(), target_square.detach()
    shift, _, rest, variance = _moments(field.detach(), weights, cells)
    mean = shift + rest
    if target_mean is None:
        return field + torch.where(variance + _square(mean) == 0, safe_root(target_square), 0.0)
    _, ramp, ramp_mean, ramp_variance = _moments(cell_numbers(field, cells.dims), weights, cells)
    wanted = target_root(target_square)(target_square - _square(target_mean.detach()))
    size = torch.where(ramp_variance > 0, wanted / ramp_variance.sqrt(), 0.0)
    is_constant = (variance <= ZERO_VARIANCE * _square(mean)) & _square(mean).isfinite()
    return torch.where(is_constant, field - field.detach() + (ramp - ramp_mean) * size, field)


def _moments(field: Tensor, weights: Tensor, cells: Cells) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """A rounded mean, the field less that, and the mean and the variance of this difference.

    The two means stay apart, since a large scale would magnify the rounding of their sum.
    """
    shift = (field * weights).sum(cells.dims, keepdim=True).detach()
    near = field - shift
    rest = (near * weights).sum(cells.dims, keepdim=True)
    return shift, near, rest, (_square(near - rest) * weights).sum(cells.dims, keepdim=True)


def _counted(u: Tensor, mask: Tensor | None, dtype: torch.dtype = torch.float64) -> Tensor:
    wide = u.to(torch.complex128 if u.is_complex() else dtype)
    return wide if mask is None else torch.where(mask, wide, 0.0)


def _square(x: Tensor) -> Tensor:
    return x.real * x.real + x.imag * x.imag if x.is_complex() else x * x
