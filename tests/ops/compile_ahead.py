"""Compiles the Triton kernels for the named GPU, without one at hand.

Run as a program, since the interpreter must be off. The calls go through Triton's own launch path,
up to the point of running, so these are the variants that a user would get.
"""

import json
import re
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget

import pinnproj_fast as pp

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_89": GPUTarget("cuda", 89, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}


def on_the_host():
    """Lets the Triton back end take CPU tensors."""
    return mock.patch("pinnproj_fast.ops.kernels._selection._missing_kernels", return_value=None)


@contextmanager
def compiling_for(gpu, execute=None):
    """Yields a list, which gets each launch's compiled kernel and its number of programs.

    ``execute`` is given those two and the launch's arguments.
    """
    driver, run, launches = mock.Mock(), triton.JITFunction.run, []
    driver.get_current_target.return_value = TARGETS[gpu]
    driver.get_current_device.return_value = gpu
    triton.runtime.driver.set_active(driver)

    def compile_only(kernel, *arguments, warmup, grid, **options):
        launches.append((run(kernel, *arguments, warmup=True, grid=grid, **options), grid[0]))
        if execute:
            execute(*launches[-1], arguments)

    with mock.patch.object(triton.JITFunction, "run", compile_only), on_the_host():
        yield launches


def disassembled(kernel, flag):
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        Path(file.name).write_bytes(kernel.kernel)
        command = [triton.knobs.nvidia.cuobjdump.path, flag, file.name]
        return subprocess.check_output(command, text=True)


def registers_and_spills(kernel):
    """The registers of each thread, and the bytes of its stack."""
    usage = disassembled(kernel, "-res-usage")
    return tuple(int(re.search(rf"{name}:(\d+)", usage)[1]) for name in ("REG", "STACK"))


def both_ways(u, trains_weight=False, **arguments):
    arguments = {"linear": 1.0, "quadratic": 9e9, "backend": "triton"} | arguments
    inputs = [u.requires_grad_(), *[arguments.get("weight")] * trains_weight]
    y = pp.project(u, **arguments)
    torch.autograd.grad(y, inputs, torch.empty_like(y))


def launch_each_kernel():
    u, weight = torch.empty(2, 9600), torch.ones(9600, dtype=torch.bfloat16, requires_grad=True)
    both_ways(u.double(), True, weight=weight[None].repeat(2, 1), dtype=torch.bfloat16)
    both_ways(torch.empty(2, 500))
    both_ways(u.half(), lower=0, index=torch.zeros(9600).long())
    both_ways(torch.empty(99, 4), quadratic=None, lower=0)


def launch_the_other_switches():
    u = torch.empty(2, 9600)
    both_ways(u.cfloat(), weight=torch.ones(9600), mask=torch.ones(9600).bool())
    both_ways(torch.empty(2, 600, 3).half(), dim=1, linear=None)
    both_ways(u, quadratic=None, correction="scale")
    pp.integrals(u, backend="triton")[0].sum().backward()
    for arguments in ({"linear": None}, {"quadratic": None, "correction": "scale"}):
        pp.project(u, **{"linear": 1.0, "quadratic": 9.0} | arguments, lower=0, backend="triton")
    cells = {"basis": torch.ones(3, 9600), "weight": torch.ones(9600), "mask": u.detach() > 0}
    both_ways(u, quadratic=None, along=torch.ones(9600, requires_grad=True), upper=1, **cells)
    pp.integrals(u, basis=torch.ones(2, 9600), backend="triton")[0].sum().backward()
    pp.project(u.cfloat(), 1.0, 9.0, index=torch.zeros(9600).long(), backend="triton")


def launch_on_large_real_fields():
    """The calls whose registers are held to a limit."""
    area = torch.ones(128, 1)
    for shape in ((2, 128, 64), (2, 128, 128)):
        both_ways(torch.empty(shape), dim=(1, 2))
        both_ways(torch.empty(shape).bfloat16(), dim=(1, 2), weight=area, quadratic=None)
    both_ways(torch.empty(2, 9600), quadratic=None, lower=0)


if __name__ == "__main__":
    gpu = sys.argv[1]
    with compiling_for(gpu) as launches:
        if gpu == "sm_90":
            launch_on_large_real_fields()
            for kernel, _ in launches:
                registers, spills = registers_and_spills(kernel)
                assert registers <= 96, (kernel.name, registers)
                assert not spills, (kernel.name, spills)
                is_closed_form = kernel.name in ("forward", "backward")
                assert ".v4." in kernel.asm["ptx"] or not is_closed_form, "no vector loads"
        launch_each_kernel()
        if gpu == "sm_89":
            launch_the_other_switches()
    for kernel, _ in launches:
        assert kernel.kernel.startswith(b"\x7fELF")
        assert ("tt.assert" in kernel.asm["ttir"]) == (kernel.name == "forward")
    print(json.dumps(sorted({kernel.name for kernel, _ in launches})))
