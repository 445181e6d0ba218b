"""Launching a kernel again without the cost of Triton's own dispatch."""

from typing import Any

import torch
import triton
from torch import Tensor

from . import _tiles

IS_INTERPRETED = _tiles.IS_INTERPRETED.value
MOST_REGISTERS = 96  # A thread's. Five programs of four warps then fit on a multiprocessor.
_KNOBS = triton.knobs.runtime
# A compiled kernel's ``run`` is private to Triton. Its arguments are known up to this release, and
# a later one takes the public path, which is a few microseconds slower.
_HAS_KNOWN_LAUNCHER = tuple(map(int, triton.__version__.split(".")[:2])) <= (3, 9)


def _options() -> dict[str, Any]:
    """Offsets are 64-bit where they must be, so checks for overflow would only cost time.

    NVIDIA's assembler takes all the registers that it may. Fewer leave room for more programs, and
    so for more loads in flight.
    """
    options: dict[str, Any] = {"enable_fp_fusion": True, "sanitize_overflow": False}
    if not IS_INTERPRETED and triton.runtime.driver.active.get_current_target().backend == "cuda":
        options["maxnreg"] = MOST_REGISTERS
    return options


class Launch:
    """A kernel on one grid, with the trailing arguments that never change.

    Triton's dispatch looks at every argument to choose a compiled variant, which takes longer than
    the launch. So only the first call goes through it. The caller must give later calls arguments
    of the same types and alignment.
    """

    def __init__(self, kernel: Any, programs: int, warps: int, *fixed: Any) -> None:
        self._kernel = kernel
        self._programs = programs
        self._warps = warps
        self._fixed = fixed
        self._direct: Any = None

    def __call__(self, field: Tensor, *arguments: Any) -> None:
        device = field.get_device()
        if device >= 0 and field.is_cuda and device != torch.cuda.current_device():
            with torch.cuda.device(device):
                return self(field, *arguments)
        hook = _KNOBS.launch_enter_hook
        if self._direct is not None and not getattr(hook, "calls", hook):
            run, current_stream, handles = self._direct
            stream = current_stream(device)
            return run(self._programs, 1, 1, stream, *handles, field, *arguments, *self._fixed)
        # A profiler's hooks need Triton's own path too.
        compiled = self._kernel[(self._programs,)](
            field, *arguments, *self._fixed, num_warps=self._warps, **_options()
        )
        if _HAS_KNOWN_LAUNCHER and isinstance(compiled, triton.compiler.CompiledKernel):
            handles = compiled.function, compiled.packed_metadata, None, None, None
            self._direct = compiled.run, triton.runtime.driver.active.get_current_stream, handles
        return None
