"""Compiles every specialisation of the Triton kernels for the named GPU, without one at hand.

Run as a program, since the interpreter must be off. The launcher itself supplies the arguments, so
a specialisation cannot be forgotten here. Integers are left unknown: the variants that Triton makes
when it sees a one or a multiple of 16 only fold constants in the same code.
"""

import itertools
import sys
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource
from triton.runtime.jit import mangle_type

from pinnproj_fast.ops._arguments import ROUNDING
from pinnproj_fast.ops.closed_form import _fused
from pinnproj_fast.ops.kernels._passes import Pass, Table
from pinnproj_fast.ops.kernels._triton import _kernels
from pinnproj_fast.ops.rowwise._passes import RowMap, run_pass

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_89": GPUTarget("cuda", 89, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}


def type_of(value):
    if isinstance(value, tuple):
        return getattr(type(value), "_make", tuple)(map(type_of, value))
    return (
        mangle_type(value) if torch.is_tensor(value) else {int: "i32", float: "fp32"}[type(value)]
    )


def record_launches():
    found = {}

    def record(kernel, *arguments, grid, warmup, **options):
        given = dict(zip(kernel.arg_names, arguments, strict=True))
        constants = {p.name: given[p.name] for p in kernel.params if p.is_constexpr}
        types = {
            name: "constexpr" if name in constants else type_of(v) for name, v in given.items()
        }
        options["debug"] = bool(kernel.debug)
        found[kernel.__name__, str(types), str(constants)] = kernel, types, constants, options

    with mock.patch.object(triton.JITFunction, "run", record):
        for case in itertools.product(ROUNDING, [9, 5000], [False, True]):
            launch_every_task(*case)
    return found.values()


def launch_every_task(dtype, cells, masked):
    u, weight = torch.ones(2, cells, dtype=dtype), torch.tensor(1.0).double()
    where = weight, torch.ones(1, cells, dtype=torch.bool) if masked else None, [1]
    linear, quadratic = (x.fill_(1) for x in _fused.integrals(u, *where, "triton"))
    _fused.integrals_backward(linear, quadratic, u, *where, "triton")
    _, states = _fused.project(u, linear, quadratic, *where, 1e-6, "triton")
    _fused.project_backward(u, u, states, *where, True, True, "triton")
    if dtype in (torch.float32, torch.float64):
        table, row = Table(u, weight.reshape(1, 1), u, u[:1, :1]), quadratic
        for task in Pass:
            run_pass("triton", task, table, RowMap(row, row, row), u)


def compile_as_launched(target):
    """Through Triton's own launch path, with its constants, up to the point of running."""
    driver, run, built = mock.Mock(), triton.JITFunction.run, []
    driver.get_current_target.return_value = target
    triton.runtime.driver.set_active(driver)

    def compile_only(kernel, *arguments, warmup, **options):
        built.append(run(kernel, *arguments, warmup=True, **options))

    with mock.patch.object(triton.JITFunction, "run", compile_only):
        launch_every_task(torch.float32, 8192, False)
        launch_every_task(torch.float32, 1, True)
    assert any("ld.global.v4" in kernel.asm["ptx"] for kernel in built), "no vector loads"


if __name__ == "__main__":
    target = TARGETS[sys.argv[1]]
    for kernel, types, constants, options in record_launches():
        built = triton.compile(ASTSource(kernel, types, constants), target, options)
        assert built.kernel.startswith(b"\x7fELF")
        assert ("tt.assert" in built.asm["ttir"]) == (
            kernel in (_kernels.forward, _kernels.combine)
        )
        print(kernel.__name__)
    if sys.argv[1] == "sm_80":
        compile_as_launched(target)
