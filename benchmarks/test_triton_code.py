"""What the Triton kernels' compiled code shows, without a GPU."""

import itertools
import json
import math
import os
import statistics
import subprocess
import sys
import timeit
from pathlib import Path

import pytest
import torch

import pinnproj_fast as pp

triton = pytest.importorskip("triton")

LAYOUTS = {
    "long rows": ((1, 256, 256), (1, 2), 4),
    "2,048 cells a row": ((4, 2048), (1,), 4),
    "128 cells a row": ((16, 128), (1,), 12),
    "channels last": ((1, 96, 96, 16), (1, 2), 12),
}
ORDINARY = [
    *((rows, n) for rows in (1, 32) for n in (50, 100, 128, 256, 1000, 1024, 4096)),
    *((rows, 3, n, n) for rows in (1, 16) for n in (32, 64, 85, 128, 256)),
    *((2, 4, n, n, n) for n in (16, 33, 64)),
    *((1, 5, *grid) for grid in ((180, 360), (181, 360), (721, 1440))),
]
# What each operation of PTX costs the float64 units, where that is not one instruction.
FLOAT64_COSTS = {"div": 10, "rcp": 10, "sqrt": 10, "ld": 0, "st": 0, "mov": 0, "selp": 0}
# The calls whose registers are counted: each kind on each shape, in each real type.
SHAPES = {
    "1,024 cells": (8, 32, 32),
    "7,225 cells": (2, 85, 85),
    "8,192 cells": (2, 128, 64),
    "512² cells": (2, 512, 512),
    "181 × 361 cells": (2, 181, 361),
    "256² cells, channels last": (1, 256, 256, 16),
}
DTYPES = torch.float32, torch.float64, torch.bfloat16, torch.float16


def kinds_of_call(shape):
    return [
        {},
        {"weight": torch.ones(shape[1], 1)},
        {"weight": torch.ones(shape), "mask": torch.ones(shape[1:3], dtype=torch.bool)},
        {"lower": 0, "quadratic": None},
    ]


def project(u, dims):
    pp.project(u, 1.0, 9.0, dim=tuple(dims), backend="triton")


def compiled_figures():
    """The float64 instructions that threads execute, counted by running the PTX."""
    from compile_ahead import compiling_for
    from ptx_machine import Schedule, running_ptx

    found = {}
    for name, (shape, dims, _) in LAYOUTS.items():
        with running_ptx("sm_89", Schedule()) as executed:
            project(torch.randn(shape), dims)
        counts = (FLOAT64_COSTS.get(x, 1) * n for (x, is_wide), n in executed.items() if is_wide)
        found[name] = sum(counts) / math.prod(shape)
    with compiling_for("sm_89") as launches:
        for shape in ORDINARY:
            project(torch.empty(shape), range(1 + (len(shape) > 2), len(shape)))
        return found, len({kernel for kernel, _ in launches})


def register_figures():
    from compile_ahead import both_ways, compiling_for, registers_and_spills

    def most_used(launches):
        usage = [registers_and_spills(kernel) for kernel in {x for x, _ in launches}]
        launches.clear()
        return [max(column) for column in zip(*usage, strict=True)]

    found = {}
    with compiling_for("sm_90") as launches:
        for name, shape in SHAPES.items():
            project(torch.empty(shape), (1, 2))
            count = len(launches)
            found[name] = [count]
            for dtypes in (DTYPES[:2], DTYPES[2:]):
                for dtype, arguments in itertools.product(dtypes, kinds_of_call(shape)):
                    both_ways(torch.empty(shape, dtype=dtype), dim=(1, 2), **arguments)
                found[name] += most_used(launches)
        searches = {
            "`lower=0` on a million cells": (4, {"quadratic": None}),
            "`lower=0`, both targets and weights": (2, {"weight": torch.ones(512**2)}),
        }
        for name, (rows, arguments) in searches.items():
            both_ways(torch.empty(rows, 512**2), lower=0, **arguments)
            found[name] = [None, *most_used(launches), None, None]
    return found


def host_figures():
    """Microseconds for ours, and over a bare function with one kernel, by turns."""
    import idle_driver
    from compile_ahead import on_the_host

    idle_driver.install()
    found = {}
    for name, cells in (("short rows", 32), ("long rows", 96)):
        u, linear = torch.randn(2, cells, cells), torch.ones(2)
        trained = u.clone().requires_grad_()

        def ours(u, linear=linear):
            return pp.project(u, linear, 9.0, dim=(-2, -1), weight=0.5, backend="triton")

        calls = {
            "forward": (lambda u=u: ours(u), lambda u=u: idle_driver.doubled(u)),
            "forward, for training": (
                lambda u=trained: ours(u),
                lambda u=trained: idle_driver.Doubled.apply(u),
            ),
            "forward and backward": (
                lambda x=trained, g=u: torch.autograd.grad(ours(x), x, g),
                lambda x=trained, g=u: torch.autograd.grad(idle_driver.Doubled.apply(x), x, g),
            ),
        }
        with on_the_host():
            for kind, pair in calls.items():
                turns = [[timeit.timeit(call, number=200) for call in pair] for _ in range(41)]
                ratio = statistics.median(a / b for a, b in turns)
                found[f"{kind}, {name}"] = statistics.median(a for a, _ in turns) * 5e3, ratio
    return found


def launch_figures():
    """On the simulated device, which counts torch's own kernels. Triton's are interpreted."""
    import simulated

    torch.manual_seed(0)
    u, weight, total = (
        x.to("sim") for x in (torch.randn(2, 4096), torch.rand(2, 4096), torch.ones(2))
    )
    calls = {
        "both targets": {"quadratic": 9.0, "weight": 1 / 4096},
        "with weights": {"quadratic": 9.0, "weight": weight},
        "`lower=0`": {"lower": 0, "weight": 1 / 4096},
        "`lower=0`, both targets and weights": {"quadratic": 1e-3, "lower": 0, "weight": weight},
    }
    found = {}
    with simulated.running_triton():
        for name, arguments in calls.items():
            simulated.OPERATIONS.clear()
            y = pp.project(u, total, **arguments, backend="triton")
            counts = {op: n for op, n in simulated.OPERATIONS.items() if not op.startswith("empty")}
            waits = counts.pop("_local_scalar_dense", 0) + counts.pop("copy to the host", 0)
            found[name] = counts["triton"], sum(counts.values()), waits
            mass = (y * arguments["weight"]).cpu().double().sum(1)
            assert mass.tolist() == pytest.approx([1, 1], rel=1e-4)
    return found


def in_a_fresh_process(name, interpret):
    tests = Path(__file__).parents[1] / "tests"
    path = os.pathsep.join(map(str, (tests / "ops", tests / "devices", tests.parent)))
    environment = os.environ | {"TRITON_INTERPRET": str(int(interpret)), "PYTHONPATH": path}
    return json.loads(subprocess.check_output([sys.executable, __file__, name], env=environment))


@pytest.mark.full
def test_compiled_code(benchmark, report):
    counts, variants = benchmark.pedantic(in_a_fresh_process, ("compiled", False))
    for name, (_, _, most) in LAYOUTS.items():
        assert counts[name] > 0, "No instruction was counted."
        report("Triton's code", name, "Float64 instructions a cell", counts[name], goal=f"≤ {most}")
    report("Triton's code", f"{len(ORDINARY)} ordinary shapes", "Variants", variants, goal="≤ 15")


@pytest.mark.full
def test_registers(benchmark, report):
    for name, figures in benchmark.pedantic(in_a_fresh_process, ("registers", False)).items():
        is_short = name in SHAPES and math.prod(SHAPES[name][1:3]) <= 8192
        goals = "≤ 1" if is_short else "≤ 3", *["≤ 96", "≤ 0"] * 2
        columns = "Triton's launches", "Most registers", "Most bytes spilled"
        columns += "Registers of a half", "Bytes spilled by a half"
        for column, value, goal in zip(columns, figures, goals, strict=True):
            if value is not None:
                report("Triton's registers", name, column, value, goal=goal)


@pytest.mark.skipif(torch.cuda.is_available(), reason="the real driver would be loaded")
def test_host_time(benchmark, report):
    for name, (time, ratio) in benchmark.pedantic(in_a_fresh_process, ("host", False)).items():
        report("Triton's host time", name, "A call", time, "µs")
        goal = "" if "backward" in name else "≤ 1.5"
        report("Triton's host time", name, "Over a bare kernel", ratio, "×", goal)


@pytest.mark.skipif(torch.cuda.is_available(), reason="torch allows one kind of accelerator")
def test_launches(benchmark, report):
    for name, (kernels, count, waits) in benchmark.pedantic(
        in_a_fresh_process, ("launches", True)
    ).items():
        report(
            "Triton's launches", name, "Launches", count, goal="≤ 60" if "lower" in name else "≤ 3"
        )
        report("Triton's launches", name, "Of them Triton's", kernels)
        report("Triton's launches", name, "Waits for the host", waits, goal="≤ 1")


if __name__ == "__main__":
    measures = {
        "compiled": compiled_figures,
        "registers": register_figures,
        "launches": launch_figures,
        "host": host_figures,
    }
    print(json.dumps(measures[sys.argv[1]]()))
