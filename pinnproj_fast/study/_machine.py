"""The hardware and versions behind a measurement."""

import platform
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

import torch

from .. import __version__
from .._extension import HAS_NATIVE, native


def describe_machine() -> str:
    names = [name for name in ("torch", "numpy", "pyhessian") if find_spec(name)]
    packages = ", ".join(f"{name} {version(name)}" for name in names)
    return (
        f"{describe_processor()}; {platform.system()}, Python {platform.python_version()}, "
        f"pinnproj-fast {__version__}, {packages}"
    )


def describe_processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.is_file() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    name = names[0] if names else platform.processor() or platform.machine()
    kernels = native.instruction_set() if HAS_NATIVE else "no C++"
    card = f"{torch.cuda.get_device_name()} on " if torch.cuda.is_initialized() else ""
    return f"{card}{name}, {torch.get_num_threads()} threads, {kernels} kernels"
