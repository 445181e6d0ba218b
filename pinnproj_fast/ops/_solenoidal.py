"""``divergence_free``: the nearest periodic velocity with no divergence, by Fourier transform."""

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._errors import InputError, require_choice
from ._arguments import as_dims, as_field
from ._out import like_input

Field = TypeVar("Field", Tensor, np.ndarray)
DERIVATIVES = ("spectral", "central", "staggered")


def divergence_free(
    v: Field,
    dim: Sequence[int] = (-2, -1),
    channel_dim: int = 1,
    spacing: float | Sequence[float] = 1.0,
    derivative: str = "spectral",
) -> Field:
    """The periodic field nearest to ``v`` whose divergence is zero to rounding. It keeps the mean.

    Args:
        v: a real tensor or NumPy array. Other axes than these two kinds are batch axes.
        dim: the spatial axes. Component k points along ``dim[k]``.
        channel_dim: the axis over the components.
        spacing: the cells' width, or one for each axis of ``dim``.
        derivative: how the divergence is taken. It is ``"spectral"``, or ``"central"`` for
            (v[i + 1] − v[i − 1]) / 2h, or ``"staggered"`` for (v[i + 1] − v[i]) / h, where each
            component lies on its cell's lower face.

    >>> source = torch.tensor([[[[1.0, 3.0]], [[1.0, 3.0]]]])
    >>> divergence_free(source, derivative="staggered")[0, :, 0]
    tensor([[1., 3.],
            [2., 2.]])
    """
    field = as_field(v)
    require_choice("derivative", derivative, DERIVATIVES)
    if field.is_complex():
        raise TypeError("v is complex. Give a real velocity.")
    as_dims(field.shape, dim)
    axes = [axis % field.ndim for axis in (dim if isinstance(dim, Sequence) else [dim])]
    (channel,), widths = as_dims(field.shape, [channel_dim]), _widths(spacing, len(axes))
    if channel in axes or field.shape[channel] != len(axes):
        raise InputError(
            f"v has shape {tuple(field.shape)}, dim is {dim!r}, and channel_dim is {channel_dim}. "
            f"Name an axis outside dim that has {len(axes)} components, one for each axis of dim."
        )
    if not field.numel():
        return like_input(v, field.clone())

    wide, ordered = field.to(torch.promote_types(field.dtype, torch.float32)), sorted(axes)
    symbols = [
        [x * (min(widths) / width) for x in _symbol(wide, axis, axis == ordered[-1], derivative)]
        for axis, width in zip(axes, widths, strict=False)
    ]
    size = sum([x * x + y * y for x, y in symbols], wide.new_zeros(()))
    inverse = torch.where(size > 0, 1 / size, 0.0)
    spectrum = torch.fft.rfftn(wide, dim=ordered)
    potential = spectrum.narrow(channel, 0, 1) * torch.complex(*symbols[0])
    for k in range(1, len(axes)):
        potential = potential + spectrum.narrow(channel, k, 1) * torch.complex(*symbols[k])
    real = torch.cat([x * inverse for x, _ in symbols], channel)
    slopes = torch.complex(real, torch.cat([-y * inverse for _, y in symbols], channel))
    # Only the correction is transformed back, so the rest of the field keeps its digits.
    gradient = torch.fft.irfftn(potential * slopes, [field.shape[a] for a in ordered], ordered)
    return like_input(v, (wide - gradient).to(field.dtype))


def _widths(spacing: Any, count: int) -> list[float]:
    is_many = isinstance(spacing, Sequence) or getattr(spacing, "ndim", 0) > 0
    given = list(spacing) if is_many else [spacing] * count
    widths = [math.nan if getattr(x, "ndim", 0) else float(x) for x in given]
    if len(widths) != count or not all(0 < x < math.inf for x in widths):
        raise InputError(
            f"spacing is {spacing!r}. Give a positive width, or one for each axis. The grid "
            "must be uniform."
        )
    return widths


def _symbol(field: Tensor, axis: int, is_halved: bool, derivative: str) -> list[Tensor]:
    """The two parts of the derivative's factor for each wave along an axis, for a width of one."""
    count = field.shape[axis]
    waves = torch.arange(count // 2 + 1 if is_halved else count, device=field.device)
    waves = torch.where(2 * waves > count, waves - count, waves)
    angle = waves.to(field.dtype) * (2 * math.pi / count)
    real = torch.zeros_like(angle)
    if derivative == "staggered":
        real = -2 * (angle / 2).sin().square()
    # The shortest wave is its own mirror image, so a real field's centred derivative of it is zero.
    imaginary = (angle if derivative == "spectral" else angle.sin()) * (2 * waves != count)
    shape = [-1 if other == axis else 1 for other in range(field.ndim)]
    return [real.reshape(shape), imaginary.reshape(shape)]
