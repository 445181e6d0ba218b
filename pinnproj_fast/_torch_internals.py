"""Every private name of torch that the package uses.

No other module may use one. tests/test_torch_internals.py checks what each function here answers,
so a release of torch that moves or changes a name fails there first.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad


def is_under_torch_func() -> bool:
    return torch._C._are_functorch_transforms_active()


def is_in_forward_mode() -> bool:
    return forward_ad._current_level >= 0


def is_exporting() -> bool:
    """Before torch 2.12, Dynamo answers the public function with True in any compilation."""
    return torch.compiler._is_exporting_flag


def has_dispatch_mode() -> bool:
    return torch._C._len_torch_dispatch_stack() > 0


def has_any_mode() -> bool:
    """Whether a dispatch mode, the tracer or a transform is on, in one call since each op asks."""
    return (
        torch._C._len_torch_dispatch_stack() > 0
        or torch._C._is_tracing()
        or torch._C._are_functorch_transforms_active()
        or forward_ad._current_level >= 0
    )


def has_tracing_mode() -> bool:
    """Whether a dispatch mode records operations or fakes their values, as ``make_fx`` does."""
    modes = torch.utils._python_dispatch._get_current_dispatch_mode_stack()
    return any(mode.is_infra_mode() for mode in modes)


def is_batched(tensor: Tensor) -> bool:
    """Whether the tensor has the hidden axis that ``autograd.grad(is_grads_batched=True)`` adds."""
    return torch._C._functorch.is_legacy_batchedtensor(tensor)


def is_zero_tensor(tensor: Tensor) -> bool:
    """Whether the tensor is one of the zeros that autograd makes without any memory."""
    return tensor._is_zerotensor()


def assert_on_device(condition: Tensor, message: str) -> None:
    """An assertion that does not wait for the device, and that a compiler keeps."""
    torch._assert_async(condition, message)


def assume(condition: Any) -> None:
    """Tells a compiler what holds of a size that it learns only when the program runs."""
    torch._check(condition)


def break_graph(reason: str) -> None:
    """Ends Dynamo's graph here. With ``fullgraph`` or strict export, the error gives the reason."""
    if torch.compiler.is_dynamo_compiling():
        torch._dynamo.graph_break(msg=reason)


def while_loop(goes_on: Any, body: Any, state: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    """A loop that a compiled or an exported program can hold."""
    return tuple(torch._higher_order_ops.while_loop(goes_on, body, state))


def entries(tensor: Tensor) -> list[Any]:
    """All the values of a tensor, across every sample of a vmap too."""
    plain = torch.func.debug_unwrap(tensor)
    with torch._C._DisableFuncTorch():
        return plain.reshape(-1).tolist()


def compiler_errors() -> tuple[type[Exception], ...]:
    """What ``torch.compile`` raises when it lacks a C++ compiler, Triton or a recent GPU."""
    from torch._dynamo.exc import BackendCompilerFailed
    from torch._inductor.exc import GPUTooOldForTriton, InductorError, TritonMissing

    return BackendCompilerFailed, InductorError, TritonMissing, GPUTooOldForTriton


def has_usable_triton() -> bool:
    """Whether Triton is installed, and a GPU that it serves is at hand."""
    from torch.utils._triton import has_triton

    return has_triton()


def is_in_backward_pass() -> bool:
    """Whether autograd's engine is running, as it is while a checkpoint repeats a forward pass."""
    return torch._C._current_graph_task_id() != -1


def version_of(tensor: Tensor) -> int:
    """How often the tensor has been changed in place. Inference mode keeps no count."""
    return 0 if tensor.is_inference() else tensor._version


def has_gradient_hooks(tensor: Tensor) -> bool:
    return bool(tensor._backward_hooks)


def has_hooks(module: torch.nn.Module) -> bool:
    """Whether a call of this module alone runs a hook, its own or one that all modules share."""
    shared = torch.nn.modules.module
    return bool(
        module._forward_hooks
        or module._forward_pre_hooks
        or module._backward_hooks
        or module._backward_pre_hooks
        or shared._global_forward_hooks
        or shared._global_forward_pre_hooks
        or shared._global_backward_hooks
        or shared._global_backward_pre_hooks
    )


def is_compiled(module: torch.nn.Module) -> bool:
    """Whether ``torch.compile`` wraps the module, or its ``compile`` method was called."""
    return "_orig_mod" in module._modules or module._compiled_call_impl is not None
