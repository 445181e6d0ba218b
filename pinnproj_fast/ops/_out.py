"""Returning a result: in the caller's ``out``, or as the kind of array that came in."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._errors import InputError
from ._arguments import from_numpy
from ._memory import is_readable
from ._modes import needs_gradient

_PLACE = Tensor.data_ptr, Tensor.stride, Tensor.element_size


def as_destination(
    out: Any, u: Any, dtype: torch.dtype, tensors: Sequence[Tensor | None]
) -> Tensor:
    """``out`` as a tensor. The call's tensors come with the field first."""
    if not isinstance(out, Tensor if isinstance(u, Tensor) else np.ndarray):
        raise TypeError("out must be of the same kind as u: both tensors, or both NumPy arrays.")
    if out.shape != u.shape:
        raise InputError(f"out has shape {tuple(out.shape)}. Give it that of u, {tuple(u.shape)}.")
    if isinstance(out, np.ndarray) and not out.flags.writeable:
        raise InputError("out is read-only. Give an array that can be written to.")
    destination, field = out if isinstance(out, Tensor) else from_numpy("out", out), tensors[0]
    if field is not None and destination.device != field.device:
        raise InputError(f"out is on {destination.device}. Put it where u is, on {field.device}.")
    if needs_gradient(destination, *tensors):
        raise InputError("out= cannot carry gradients. Leave it out, or use torch.no_grad().")
    if destination.dtype != dtype:
        raise TypeError(f"out has type {out.dtype}, and the result {dtype}. Match it with dtype=.")
    layout = (out.stride(), 1) if isinstance(out, Tensor) else (out.strides, out.itemsize)
    if destination.numel() and _overlaps_itself(out.shape, *layout):
        raise InputError(
            "Some cells of out share memory, as those of an expanded or unfolded tensor do. Give "
            "it memory of its own."
        )
    return destination


def _overlaps_itself(shape: Sequence[int], strides: Sequence[int], width: int) -> bool:
    """Whether two cells, each ``width`` long in the strides' unit, share any memory."""
    axes = [(abs(strides[axis]), size) for axis, size in enumerate(shape) if size > 1]
    reaches = [step * (size - 1) for step, size in axes]
    # In nearly every layout, each axis steps past all that the faster axes span.
    if all(
        step >= width + sum(reaches[k] for k in range(len(axes)) if k != own and axes[k][0] <= step)
        for own, (step, _) in enumerate(axes)
    ):
        return False
    if math.prod(shape) * width > width + sum(reaches):
        return True
    offsets = reduce(np.add.outer, [step * np.arange(size) for step, size in axes])
    return bool(np.diff(np.sort(offsets, axis=None)).min() < width)


def like_input(u: Any, result: Tensor) -> Any:
    """The result as a tensor or a NumPy array, whichever ``u`` is."""
    if isinstance(u, Tensor):
        return result
    if result.requires_grad:
        raise TypeError(
            "A NumPy result cannot carry gradients. Pass u as a tensor, or detach the rest."
        )
    if result.dtype == torch.bfloat16:
        raise TypeError("NumPy has no bfloat16. Pass u as a tensor, or choose another dtype.")
    return result.numpy()


def return_out(out: Any, destination: Tensor) -> Any:
    """A NumPy array whose memory torch could not share gets a copy."""
    if (
        isinstance(out, np.ndarray)
        and destination.numel()
        and destination.data_ptr() != out.ctypes.data
    ):
        out[...] = destination.numpy()
    return out


def is_safe_to_write(out: Tensor, inputs: Sequence[Tensor | None]) -> bool:
    """Whether ``out`` is plain memory that is the field itself, or lies clear of every input."""
    if not (is_readable(out) and out.numel()):
        return False
    field, *others = inputs
    assert field is not None
    is_field = all(describe(out) == describe(field) for describe in _PLACE)
    begin, end = _extent(out)
    extents = [_extent(x) for x in (others if is_field else inputs) if x is not None]
    return all(last <= begin or end <= first for first, last in extents)


def _extent(tensor: Tensor) -> tuple[int, int]:
    reach = sum((n - 1) * step for n, step in zip(tensor.shape, tensor.stride(), strict=True))
    return tensor.data_ptr(), tensor.data_ptr() + (reach + 1) * tensor.element_size()
