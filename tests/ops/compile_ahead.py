"""Compiles the Triton kernels for the named GPU, without one at hand.

Run as a program, since the interpreter must be off. The calls go through Triton's own launch path,
up to the point of running, so these are the variants that a user would get.
"""

import itertools
import json
import sys
from contextlib import contextmanager
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget

from pinnproj_fast.ops._arguments import ROUNDING
from pinnproj_fast.ops._cells import Segments
from pinnproj_fast.ops.closed_form import _fused
from pinnproj_fast.ops.kernels._passes import Pass, Table
from pinnproj_fast.ops.kernels._triton import search
from pinnproj_fast.ops.rowwise._passes import RowMap, run_pass

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_89": GPUTarget("cuda", 89, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}


@contextmanager
def compiling_for(gpu):
    """Yields a list, which gets each launch's compiled kernel and its number of programs."""
    driver, run, launches = mock.Mock(), triton.JITFunction.run, []
    driver.get_current_target.return_value = TARGETS[gpu]
    driver.get_current_device.return_value = gpu
    triton.runtime.driver.set_active(driver)

    def compile_only(kernel, *arguments, warmup, grid, **options):
        launches.append((run(kernel, *arguments, warmup=True, grid=grid, **options), grid[0]))

    with mock.patch.object(triton.JITFunction, "run", compile_only):
        yield launches


def project(u, dims, weight=None):
    """Forward alone. The other tasks use the same kernels."""
    weight = torch.tensor(1.0).double() if weight is None else weight
    linear, quadratic = (x.fill_(1) for x in _fused.empty_sums(u, dims))
    _fused.project(u, linear, 9 * quadratic, weight, None, dims, 1e-6, "triton")


def launch_each_kind(is_thorough):
    for dtype in ROUNDING if is_thorough else [torch.float32]:
        project(torch.empty(2, 5000, dtype=dtype), [1])
    if is_thorough:
        project(torch.empty(2, 9), [1], torch.ones(2, 9).double())
        project(torch.empty(2, 600, 8), [1])
        project(torch.empty(1, 3_000_000), [1])
    one, zeros = torch.ones(1, 1), torch.zeros(2).double()
    for segments in (Segments(torch.zeros(9).long(), 1), None):
        table = Table(torch.ones(2, 9), one.double(), one, one, segments)
        run_pass("triton", Pass.SUMS, table, RowMap(zeros, zeros, zeros))
    for linear, quadratic, scales in itertools.product([zeros, None], [zeros, None], [False, True]):
        search(table, linear, quadratic, scales)


if __name__ == "__main__":
    with compiling_for(sys.argv[1]) as launches:
        launch_each_kind(is_thorough=sys.argv[1] == "sm_89")
    for kernel in {kernel for kernel, _ in launches}:
        assert kernel.kernel.startswith(b"\x7fELF")
        assert ("tt.assert" in kernel.asm["ttir"]) == (kernel.name == "finish")
    if sys.argv[1] != "gfx942":
        sweeps = (kernel.asm["ptx"] for kernel, _ in launches if kernel.name == "sweep")
        assert any("ld.global.v4" in ptx for ptx in sweeps), "no vector loads"
    print(json.dumps(sorted({kernel.name for kernel, _ in launches})))
