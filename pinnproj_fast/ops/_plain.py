"""What the short paths may hand to a kernel without conversion."""

from typing import Any

import torch
from torch import Tensor

WIDE_TYPES = (torch.float32, torch.float64)


def is_plain(tensor: Any) -> bool:
    """Whether it is an ordinary tensor whose values lie in order in the host's memory."""
    return (
        type(tensor) is Tensor
        and tensor.is_cpu
        and tensor.layout is torch.strided
        and tensor.is_contiguous()
        and not (tensor.is_nested or tensor.is_neg())
    )


def is_plain_constant(tensor: Any) -> bool:
    """Whether it is plain, in single or double precision, and needs no gradient."""
    return is_plain(tensor) and tensor.dtype in WIDE_TYPES and not tensor.requires_grad
