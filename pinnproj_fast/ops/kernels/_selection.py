"""Choosing the back end that computes a call."""

import os
import shutil
from functools import cache
from importlib.util import find_spec
from types import ModuleType

import torch
from torch import Tensor

from ..._errors import InputError, require_choice, warn
from ..._extension import HAS_NATIVE, warn_without_native
from ..._torch_internals import has_dispatch_mode, is_exporting
from .. import _modes
from .._memory import has_memory
from . import _cpu

BACKENDS = ("auto", "torch", "native", "triton")
_HAS_TRITON = find_spec("triton") is not None
# Triton builds its launchers with the first of these that it finds.
_HAS_C_COMPILER = bool(os.environ.get("CC") or shutil.which("gcc") or shutil.which("clang"))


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
        if given[0].is_cpu:
            warn_without_native()
        else:
            warn(f"No fused projection runs {missing}, so the slower plain formula is used.")
    return "torch"


def launcher_for(backend: str) -> ModuleType:
    """A fused back end: a module with ``run_task``, ``run_pass`` and ``allocate_like``."""
    if backend == "native":
        return _cpu
    from . import _triton

    return _triton


def _missing_kernels(fused: str, field: Tensor) -> str | None:
    if fused == "native":
        if not field.is_cpu:
            return f"on the device {field.device}"
        return None if HAS_NATIVE else "without the C++ kernels, which this installation lacks"
    if not _HAS_TRITON:
        return "without the triton package"
    if field.is_cuda and not torch.compiler.is_compiling() and _is_too_old(field.device):
        return f"on {field.device}, which is too old for Triton"
    if field.is_cuda and not _HAS_C_COMPILER:
        return "without a C compiler, which Triton needs (install gcc, or name one in CC)"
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
        return "in an export" if name == "auto" and is_exporting() else None
    if torch.jit.is_tracing():
        return "under torch.jit.trace"
    if has_dispatch_mode() and _modes.is_traced():
        return "in a trace" if name == "auto" else None
    for tensor in tensors:
        if not has_memory(tensor):
            return f"on a {type(tensor).__name__}, whose values do not lie in plain memory"
    return None
