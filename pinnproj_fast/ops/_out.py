"""Returning a result: in the caller's ``out``, or as the kind of array that came in."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._errors import InputError
from ._arguments import from_numpy
from ._modes import needs_gradient


def as_destination(out: Any, u: Any, tensors: Sequence[Tensor | None]) -> Tensor:
    """``out`` as a tensor. The call's tensors come with the field first."""
    kind = Tensor if isinstance(u, Tensor) else np.ndarray
    if not isinstance(out, kind) or out.dtype != u.dtype:
        raise TypeError(f"out must be of the same kind as u, and of its type {u.dtype}.")
    if out.shape != u.shape:
        raise InputError(f"out has shape {tuple(out.shape)}. Give it that of u, {tuple(u.shape)}.")
    if isinstance(out, np.ndarray) and not out.flags.writeable:
        raise InputError("out is read-only. Give an array that can be written to.")
    destination, field = out if isinstance(out, Tensor) else from_numpy("out", out), tensors[0]
    if field is not None and destination.device != field.device:
        raise InputError(f"out is on {destination.device}. Put it where u is, on {field.device}.")
    if needs_gradient(destination, *tensors):
        raise InputError("out= cannot carry gradients. Leave it out, or use torch.no_grad().")
    if any(
        step == 0 and n > 1 for n, step in zip(destination.shape, destination.stride(), strict=True)
    ):
        raise InputError("out is expanded, so its cells share memory. Give it memory of its own.")
    return destination


def like_input(u: Any, result: Tensor) -> Any:
    """The result as a tensor or a NumPy array, whichever ``u`` is."""
    if isinstance(u, Tensor):
        return result
    if result.requires_grad:
        raise TypeError(
            "A NumPy result cannot carry gradients. Pass u as a tensor, or detach the rest."
        )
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
    if (
        type(out) not in (Tensor, torch.nn.Parameter)
        or out.is_conj()
        or out.is_neg()
        or not out.numel()
    ):
        return False
    field, *others = inputs
    assert field is not None
    is_field = out.data_ptr() == field.data_ptr() and out.stride() == field.stride()
    begin, end = _extent(out)
    extents = [_extent(x) for x in (others if is_field else inputs) if x is not None]
    return all(last <= begin or end <= first for first, last in extents)


def _extent(tensor: Tensor) -> tuple[int, int]:
    reach = sum((n - 1) * step for n, step in zip(tensor.shape, tensor.stride(), strict=True))
    return tensor.data_ptr(), tensor.data_ptr() + (reach + 1) * tensor.element_size()
