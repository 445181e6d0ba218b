"""Choosing who computes a call."""

import torch
from torch import Tensor

from .._errors import InputError, require_choice
from . import _modes

BACKENDS = ("auto", "torch", "native")
_PLAIN_TYPES = (Tensor, torch.nn.Parameter)


def choose_backend(name: str, *tensors: Tensor | None) -> str:
    """The field comes first. A named back end is returned, or refused with the reason."""
    if name not in BACKENDS:
        require_choice("back end", name, BACKENDS)
    if name == "torch":
        return name
    obstacle = _obstacle(name, [tensor for tensor in tensors if tensor is not None])
    if obstacle is None:
        return "native"
    if name == "auto":
        return "torch"
    raise InputError(f"The {name} back end cannot run {obstacle}. Use backend='auto'.")


def _obstacle(name: str, tensors: list[Tensor]) -> str | None:
    if not tensors[0].is_cpu:
        return f"on the device {tensors[0].device}"
    if _modes.is_transformed():
        return "under torch.func or forward mode, where only the plain formula has derivatives"
    if torch.compiler.is_compiling():
        # An exported program should run, and be differentiable, without this package.
        return "in an export" if name == "auto" and torch.compiler.is_exporting() else None
    if torch.jit.is_tracing():
        return "under torch.jit.trace"
    if torch._C._len_torch_dispatch_stack() and _modes.is_traced():
        return "in a trace" if name == "auto" else None
    for tensor in tensors:
        if type(tensor) not in _PLAIN_TYPES or torch._C._functorch.is_legacy_batchedtensor(tensor):
            return f"on a {type(tensor).__name__}, whose values may not lie in plain memory"
    return None
