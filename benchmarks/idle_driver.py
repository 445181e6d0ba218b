"""Triton's real launcher over a CUDA driver that launches nothing, for timing the host alone.

It also holds the yardstick: the least that a function with one Triton kernel can do.
"""

import ctypes
import os
import re
import subprocess
import tempfile
from pathlib import Path

import torch
import triton
import triton.language as tl
from triton.backends.compiler import GPUTarget
from triton.backends.nvidia import driver as nvidia


def _load_idle_library(folder):
    """A libcuda whose functions all return success at once."""
    header = Path(nvidia.__file__).with_name("include") / "cuda.h"
    names = set(re.findall(r"\bcu[A-Z]\w+", header.read_text(encoding="utf-8")))
    source, library = Path(folder, "idle.c"), Path(folder, "libcuda.so.1")
    source.write_text("".join(f"int {name}() {{ return 0; }}\n" for name in names))
    flags = "-shared", "-fPIC", "-Wl,-soname,libcuda.so.1"
    subprocess.check_call(["gcc", *flags, source, "-o", library])
    Path(folder, "libcuda.so").symlink_to(library)
    ctypes.CDLL(str(library), mode=ctypes.RTLD_GLOBAL)


def install():
    global _folder
    _folder = tempfile.TemporaryDirectory()
    _load_idle_library(_folder.name)
    os.environ["TRITON_LIBCUDA_PATH"] = _folder.name
    driver = nvidia.CudaDriver.__new__(nvidia.CudaDriver)
    driver.utils, driver.launcher_cls = nvidia.CudaUtils(), nvidia.CudaLauncher
    driver.utils.load_binary = lambda *_: (1, 1, 0, 0, 1024)
    driver.utils.get_device_properties = lambda _: {"max_shared_mem": 1 << 17}
    driver.get_current_target = lambda: GPUTarget("cuda", 90, 32)
    driver.get_current_device = lambda: 0
    driver.get_current_stream = lambda _: 0
    triton.runtime.driver.set_active(driver)


@triton.jit
def _double(source, out, count, BLOCK: tl.constexpr):
    at = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)
    tl.store(out + at, 2 * tl.load(source + at, mask=at < count), mask=at < count)


def doubled(u):
    out, count = torch.empty_like(u), u.numel()
    _double[((count + 1023) // 1024,)](u, out, count, BLOCK=1024)
    return out


class Doubled(torch.autograd.Function):
    @staticmethod
    def forward(ctx, u):
        return doubled(u)

    @staticmethod
    def backward(ctx, cotangent):
        return doubled(cotangent)
