"""Choosing the back end that computes a call."""

import os
import warnings
from functools import cache
from importlib.util import find_spec
from types import ModuleType

import torch
from torch import Tensor

from ..._errors import InputError, require_choice
from .. import _modes
from . import _cpu

BACKENDS = ("auto", "torch", "native", "triton")
_HAS_TRITON = find_spec("triton") is not None
_PLAIN_TYPES = (Tensor, torch.nn.Parameter)


def choose_backend(name: str, *tensors: Tensor | None) -> str:
    """The field comes first. A named back end is returned, or refused with the reason."""
    if name not in BACKENDS:
        require_choice("back end", name, BACKENDS)
    if name == "torch":
        return name
    given = [tensor for tensor in tensors if tensor is not None]
    fused = name if name != "auto" else "triton" if given[0].is_cuda else "native"
    missing = _missing_kernels(fused, given[0])
    obstacle = missing or _obstacle(name, given)
    if obstacle is None:
        return fused
    if name != "auto":
        raise InputError(f"The {name} back end cannot run {obstacle}. Use backend='auto'.")
    if missing and not given[0].is_meta and not torch.compiler.is_compiling():
        message = f"No fused projection runs {missing}, so the slower plain formula is used."
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    return "torch"


def launcher_for(backend: str) -> ModuleType:
    """A fused back end: a module with ``run_task``, ``run_pass`` and ``allocate_like``."""
    if backend == "native":
        return _cpu
    from . import _triton

    return _triton


def _missing_kernels(fused: str, field: Tensor) -> str | None:
    if fused == "native":
        return None if field.is_cpu else f"on the device {field.device}"
    if not _HAS_TRITON:
        return "without the triton package"
    if field.is_cuda and not torch.compiler.is_compiling() and _is_too_old(field.device):
        return f"on {field.device}, which is too old for Triton"
    if field.is_cuda or (field.is_cpu and os.environ.get("TRITON_INTERPRET") == "1"):
        return None
    return f"on the device {field.device}: it needs a GPU, or TRITON_INTERPRET=1 on the CPU"


@cache
def _is_too_old(device: torch.device) -> bool:
    """By the rule of torch's own compiler."""
    is_nvidia = device.type == "cuda" and torch.version.hip is None and torch.cuda.is_available()
    return is_nvidia and torch.cuda.get_device_capability(device) < (7, 0)


def _obstacle(name: str, tensors: list[Tensor]) -> str | None:
    if _modes.is_transformed():
        return "under torch.func or forward mode, where only the plain formula has derivatives"
    if torch.compiler.is_compiling():
        # An exported program should run, and be differentiable, without this package.
        return "in an export" if name == "auto" and torch.compiler.is_exporting() else None
    if torch.jit.is_tracing():
        return "under torch.jit.trace"
    if _modes.has_dispatch_mode() and _modes.is_traced():
        return "in a trace" if name == "auto" else None
    for tensor in tensors:
        if type(tensor) not in _PLAIN_TYPES or _modes.is_batched(tensor):
            return f"on a {type(tensor).__name__}, whose values may not lie in plain memory"
    return None
