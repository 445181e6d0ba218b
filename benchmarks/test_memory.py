"""Peak resident memory of whole commands, each in a process of its own."""

import json
import subprocess
import sys

import pytest

# ru_maxrss would start from the parent's size.
MEASURED_COMMAND = """
import atexit, sys
from pinnproj_fast.cli import main
atexit.register(lambda: print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]))
main(["train", "--json", "--preset", "paper", *sys.argv[1:]])
"""

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def peak_megabytes(*arguments):
    command = [sys.executable, "-c", MEASURED_COMMAND, *map(str, arguments)]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    metrics, kilobytes = output.splitlines()
    assert json.loads(metrics)["error_quadratic"] <= 1e-6
    return int(kilobytes) * 1024 / 1e6


@pytest.mark.parametrize(
    ("name", "points"), [("kdv", 10_000), ("kdv", 100_000), ("advection2d", 10_000)]
)
def test_native(benchmark, report, tmp_path, name, points):
    flags = "--collocation-points", points, "--max-evaluations", 30, "--out", tmp_path
    peak = benchmark.pedantic(peak_megabytes, (name, *flags))
    report("memory", f"`{name}`, {points:,} points", "Peak, native", peak, "MB", "< 1,000")


@pytest.mark.full
@pytest.mark.parametrize("name", ["kdv", "wave", "advection2d"])
def test_reference(benchmark, report, name):
    peak = benchmark.pedantic(
        peak_megabytes, (name, "--engine", "reference", "--max-evaluations", 1)
    )
    report("reference memory", f"`{name}`", "Peak, reference", peak, "MB", "< 4,000")
