"""From a field of any shape to rows × cells, and back."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor


def as_rows(values: Tensor, shape: Sequence[int], dims: Sequence[int]) -> Tensor:
    """Values that broadcast to a field's shape as rows × cells, either of which may stay one."""
    if values.ndim == 0:
        return values.resolve_neg().reshape(1, 1)
    sizes, kept = [], list(shape)
    for axes in ([axis for axis in range(len(shape)) if axis not in dims], dims):
        is_constant = all(values.shape[axis] == 1 for axis in axes)
        for axis in axes:
            kept[axis] = 1 if is_constant else shape[axis]
        sizes.append(math.prod([kept[axis] for axis in axes]))
    last = list(range(len(shape) - len(dims), len(shape)))
    return values.expand(kept).movedim(list(dims), last).reshape(sizes).resolve_neg().contiguous()


def from_rows(
    rows: Tensor, like: Tensor, dims: Sequence[int], dtype: torch.dtype | None = None
) -> Tensor:
    dtype = dtype or like.dtype
    last = list(range(like.ndim - len(dims), like.ndim))
    result = rows.reshape(like.movedim(list(dims), last).shape).movedim(last, list(dims))
    if like.is_contiguous():
        return result.to(dtype).contiguous()
    return torch.empty_like(like, dtype=dtype).copy_(result)
