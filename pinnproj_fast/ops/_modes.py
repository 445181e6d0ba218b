"""Which of torch's modes is on. A fused kernel reads raw memory, which a tracer misses."""

import torch
from torch import Tensor

from .._torch_internals import (
    has_any_mode,
    has_dispatch_mode,
    has_tracing_mode,
    is_exporting,
    is_in_forward_mode,
    is_under_torch_func,
)


def is_transformed() -> bool:
    """Inside ``torch.func`` or forward mode, where a custom op's derivative is silently zero."""
    return is_under_torch_func() or is_in_forward_mode()


def is_traced() -> bool:
    """Whether the call is being recorded, so that values cannot be looked at."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing() or has_tracing_mode()


def is_dispatched() -> bool:
    """Whether a compiler or a dispatch mode is on, which sees a kernel only as a custom op."""
    return torch.compiler.is_compiling() or has_dispatch_mode()


def is_eager() -> bool:
    """Whether no compiler, dispatch mode, tracer or transform is on."""
    return not (torch.compiler.is_compiling() or has_any_mode())


def is_captured(tensor: Tensor) -> bool:
    """Whether a CUDA graph is recording work on this tensor, so that the host cannot wait."""
    is_real = tensor.is_cuda and not torch.compiler.is_compiling()
    return is_real and torch.cuda.is_current_stream_capturing()


def working_type(field: torch.dtype, result: torch.dtype) -> torch.dtype:
    """The precision of a formula's cells. In an exported program, wide copies would cost most."""
    least = torch.float32 if is_exporting() else torch.float64
    return torch.promote_types(torch.promote_types(field, result), least)


def needs_gradient(*tensors: object) -> bool:
    return torch.is_grad_enabled() and any(
        isinstance(x, Tensor) and x.requires_grad for x in tensors
    )
