"""What the Triton kernels' compiled code shows, without a GPU."""

import json
import math
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
import torch

import pinnproj_fast as pp

triton = pytest.importorskip("triton")

LAYOUTS = {
    "long rows": ((8, 512, 512), (1, 2), 4),
    "2,048 cells a row": ((4096, 2048), (1,), 4),
    "128 cells a row": ((65536, 128), (1,), 12),
    "channels last": ((4, 256, 256, 16), (1, 2), 12),
}
ORDINARY = [
    *((rows, n) for rows in (1, 32) for n in (50, 100, 128, 256, 1000, 1024, 4096)),
    *((rows, 3, n, n) for rows in (1, 16) for n in (32, 64, 85, 128, 256)),
    *((2, 4, n, n, n) for n in (16, 33, 64)),
    *((1, 5, *grid) for grid in ((180, 360), (181, 360), (721, 1440))),
]
FLOAT64 = re.compile(r"\b(?:D(?:ADD|MUL|FMA|SETP|MNMX)|MUFU\.\w*64H|\w2\w[.\w]*\.F64)\b")


def float64_instructions(kernel):
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        Path(file.name).write_bytes(kernel.kernel)
        command = [triton.knobs.nvidia.cuobjdump.path, "-sass", file.name]
        return len(FLOAT64.findall(subprocess.check_output(command, text=True)))


def compiled_figures():
    """A bound: every instruction counts, in each thread, as often as the longest loop repeats."""
    from compile_ahead import compiling_for, project

    found = {}
    with compiling_for("sm_89") as launches:
        for name, (shape, dims, _) in LAYOUTS.items():
            launches.clear()
            project(torch.empty(shape), dims)
            # Only `finish` loops: twice over a row's chunks, which here fit its tile.
            each = (
                float64_instructions(k)
                * 32
                * k.metadata.num_warps
                * programs
                * (1 + (k.name == "finish"))
                for k, programs in launches
            )
            found[name] = sum(each) / math.prod(shape)
        launches.clear()
        for shape in ORDINARY:
            project(torch.empty(shape), range(1 + (len(shape) > 2), len(shape)))
        return found, len({kernel for kernel, _ in launches})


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
            found[name] = sum(counts.values()), waits
            mass = (y * arguments["weight"]).cpu().double().sum(1)
            assert mass.tolist() == pytest.approx([1, 1], rel=1e-4)
    return found


def in_a_fresh_process(name, interpret):
    tests = Path(__file__).parents[1] / "tests"
    path = os.pathsep.join(str(tests / folder) for folder in ("ops", "devices"))
    environment = os.environ | {"TRITON_INTERPRET": str(int(interpret)), "PYTHONPATH": path}
    return json.loads(subprocess.check_output([sys.executable, __file__, name], env=environment))


@pytest.mark.full
def test_compiled_code(benchmark, report):
    counts, variants = benchmark.pedantic(in_a_fresh_process, ("compiled", False))
    for name, (_, _, most) in LAYOUTS.items():
        assert counts[name] > 0, "The disassembly was not understood."
        report("Triton's code", name, "Float64 instructions a cell", counts[name], goal=f"≤ {most}")
    report("Triton's code", f"{len(ORDINARY)} ordinary shapes", "Variants", variants, goal="≤ 15")


@pytest.mark.skipif(torch.cuda.is_available(), reason="torch allows one kind of accelerator")
def test_launches(benchmark, report):
    for name, (count, waits) in benchmark.pedantic(in_a_fresh_process, ("launches", True)).items():
        report(
            "Triton's launches", name, "Launches", count, goal="≤ 60" if "lower" in name else "≤ 3"
        )
        report("Triton's launches", name, "Waits for the host", waits)


if __name__ == "__main__":
    print(json.dumps({"compiled": compiled_figures, "launches": launch_figures}[sys.argv[1]]()))
