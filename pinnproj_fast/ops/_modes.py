"""Which of torch's modes is on. A fused kernel reads raw memory, which a tracer misses."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad


def is_under_torch_func() -> bool:
    return torch._C._are_functorch_transforms_active()


def is_transformed() -> bool:
    """Inside ``torch.func`` or forward mode, where a custom op's derivative is silently zero."""
    return is_under_torch_func() or forward_ad._current_level >= 0


def is_traced() -> bool:
    """Whether the call is being recorded, so that values cannot be looked at."""
    return (
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or any(
            mode.is_infra_mode()
            for mode in torch.utils._python_dispatch._get_current_dispatch_mode_stack()
        )
    )


def is_dispatched() -> bool:
    """Whether a compiler or a dispatch mode is on, which sees a kernel only as a custom op."""
    return torch.compiler.is_compiling() or has_dispatch_mode()


def is_eager() -> bool:
    """Whether no compiler, dispatch mode, tracer or transform is on."""
    return not (is_dispatched() or torch._C._is_tracing() or is_transformed())


def has_dispatch_mode() -> bool:
    return torch._C._len_torch_dispatch_stack() > 0


def is_batched(tensor: Tensor) -> bool:
    """Whether it has the hidden axis that ``autograd.grad(is_grads_batched=True)`` adds."""
    return torch._C._functorch.is_legacy_batchedtensor(tensor)


def assert_on_device(condition: Tensor, message: str) -> None:
    """An assertion that does not wait for the device, and that a compiler keeps."""
    torch._assert_async(condition, message)


def needs_gradient(*tensors: Tensor | None) -> bool:
    return torch.is_grad_enabled() and any(x is not None and x.requires_grad for x in tensors)


def entries(tensor: Tensor) -> list[Any]:
    """All the values, across every sample of a vmap too."""
    plain = torch.func.debug_unwrap(tensor)
    with torch._C._DisableFuncTorch():
        return plain.reshape(-1).tolist()
