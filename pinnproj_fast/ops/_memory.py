"""The one place that decides whether a kernel may be given a tensor's address.

A kernel reads raw memory. Many tensors have none of their own: autograd's zeros, sparse and batched
tensors, and the subclasses of distributed training. Others come back from a saved-tensor hook with
another shape or type than the kernel was told.
"""

from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor

from .._errors import InputError
from .._torch_internals import is_batched, is_zero_tensor

WIDE_TYPES = (torch.float32, torch.float64)
UNREADABLE = "unreadable"
_PLAIN_TYPES = (Tensor, torch.nn.Parameter)


def has_memory(tensor: Any) -> bool:
    """Whether the tensor's values lie where its address and strides say."""
    if type(tensor) not in _PLAIN_TYPES or tensor.layout is not torch.strided or tensor.is_nested:
        return False
    try:
        address = tensor.data_ptr()
    except RuntimeError:  # The wrappers of vmap and torch.func have no address.
        return False
    if address > tensor.storage_offset() * tensor.element_size() or not tensor.numel():
        return True
    if not (is_zero_tensor(tensor) or tensor.untyped_storage().nbytes() or tensor.is_meta):
        raise InputError(
            f"A tensor of shape {tuple(tensor.shape)} has had its memory freed, as FSDP does to a "
            "parameter outside its module. Use it inside that module, or pass a clone."
        )
    return False


def is_readable(tensor: Any) -> bool:
    """Whether the tensor has memory, with no conjugation or negation left to apply to it."""
    return has_memory(tensor) and not (tensor.is_neg() or tensor.is_conj())


def signature_of(given: Any) -> Any:
    """All that a planned launch assumes of a real argument: a tensor, a number or None.

    This asks what ``is_readable`` asks, in half the time, and gives ``UNREADABLE`` for all else.
    """
    kind = type(given)
    if kind not in _PLAIN_TYPES:
        return None if given is None else float if kind is float or kind is int else UNREADABLE
    try:  # Sparse, nested and batched tensors all lack an address or a shape.
        address, shape, strides = given.data_ptr(), given.shape, given.stride()
    except RuntimeError:
        return UNREADABLE
    if address <= 16 * given.storage_offset() or given.is_neg():
        return UNREADABLE
    return shape, strides, given.dtype, given.device, address & 15


def is_plain(tensor: Any) -> bool:
    """Whether the tensor is readable, and its values lie in order in the host's memory."""
    return is_readable(tensor) and tensor.is_cpu and tensor.is_contiguous()


def is_plain_constant(tensor: Any) -> bool:
    """Whether the tensor is plain, in single or double precision, and needs no gradient."""
    return is_plain(tensor) and tensor.dtype in WIDE_TYPES and not tensor.requires_grad


def broadcast_strides(tensor: Tensor, axes: int) -> list[int]:
    """The tensor's strides once it is broadcast to so many axes."""
    own = [0 if n == 1 else step for n, step in zip(tensor.shape, tensor.stride(), strict=True)]
    return [0] * (axes - len(own)) + own


def resolved(tensor: Tensor) -> Tensor:
    """The tensor with any lazy conjugation or negation carried out."""
    return tensor.resolve_conj().resolve_neg() if tensor.is_conj() or tensor.is_neg() else tensor


def with_memory(cotangent: Tensor) -> Tensor:
    """A copy that has memory, if the cotangent lacks it and such a copy means the same."""
    if has_memory(cotangent) or is_batched(cotangent):
        return cotangent
    if type(cotangent) is not Tensor:
        return cotangent.clone()  # The result of an unfinished collective becomes a plain tensor.
    dense = torch.empty(cotangent.shape, dtype=cotangent.dtype, device=cotangent.device)
    return dense.copy_(cotangent.to_dense())


def require_operand(
    name: str,
    tensor: Tensor | None,
    field: Tensor,
    shape: Sequence[int],
    dtypes: Collection[torch.dtype],
    broadcasts: bool = False,
) -> None:
    """Raises unless a kernel that works on ``field`` can take the tensor as this operand.

    An operand that ``broadcasts`` may have ones in its shape, or be a single value on the host.
    """
    if tensor is None:
        return
    found = tensor.shape
    fits = found == shape or (
        broadcasts
        and len(found) in (0, len(shape))
        and all(size == 1 or size == full for size, full in zip(found, shape, strict=False))
    )
    is_near = tensor.is_cpu if field.is_cpu else tensor.device == field.device
    is_near = is_near or (broadcasts and tensor.is_cpu and not any(tensor.stride()))
    if not (fits and is_near and tensor.dtype in dtypes and is_readable(tensor)):
        raise InputError(
            f"The kernel cannot read its {name}: a {type(tensor).__name__} of shape {tuple(found)} "
            f"and type {tensor.dtype} on {tensor.device}. It needs plain memory of shape "
            f"{tuple(shape)} on {field.device}, in the type of the forward pass. Check "
            "saved-tensor hooks and writes to .data, or use backend='torch'."
        )
