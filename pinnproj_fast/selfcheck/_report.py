"""Runs the checks, and then the timings, within five minutes."""

import os
import time
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import torch

from .._extension import HAS_NATIVE, warn_without_native
from ..engines import usable_device
from ..study import describe_machine
from ._ops import op_checks
from ._own_network import own_network_checks
from ._timings import op_timings
from ._training import time_a_step, training_checks
from ._workers import run_jobs

_SECONDS_IN_ALL, _SECONDS_EACH = 280, 100
_MOST_WORKERS = 6  # Most of a check's time on a GPU goes to compilers, each on one core.


def check_installation(device_name: str, show: Callable[[dict[str, Any]], None]) -> dict[str, Any]:
    """The report. ``show`` is given each of its checks and timings as that ends."""
    deadline, device = time.monotonic() + _SECONDS_IN_ALL, usable_device(device_name)
    if device.type == "cpu" and not HAS_NATIVE:
        warn_without_native()
    checks, timings = [], []
    workers = min(_MOST_WORKERS, os.cpu_count() or 1) if device.type != "cpu" else 2
    jobs = training_checks(device) | own_network_checks(device) | op_checks(device)
    for name, _, error, seconds in run_jobs(jobs, workers, _SECONDS_EACH, deadline):
        checks.append({"name": name, "passed": error is None, "error": error, "seconds": seconds})
        show(checks[-1])
    # Our large results on the CPU ask for huge pages. This gives them to the rivals too.
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    jobs = op_timings(device) | {"a training step on KdV": partial(time_a_step, device)}
    for name, figures, error, _ in run_jobs(jobs, 1, _SECONDS_EACH, deadline):
        timings.append({"name": name, "figures": figures or {}, "error": error})
        show(timings[-1])
    return {
        "format_version": 1,
        "device": torch.cuda.get_device_name(device) if device.type == "cuda" else str(device),
        "machine": describe_machine(),
        "triton": _triton_version(),
        "passed": all(check["passed"] for check in checks),
        "checks": checks,
        "timings": timings,
    }


def _triton_version() -> str | None:
    if not find_spec("triton"):
        return None
    import triton

    return triton.__version__
