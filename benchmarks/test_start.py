"""How long the command takes to show its help."""

import subprocess
import sys
import time
from functools import partial

import pytest


def python(*words):
    return partial(subprocess.run, [sys.executable, *words], check=True, capture_output=True)


def test_help(race, report):
    seconds, ratios = race(
        python("-m", "pinnproj_fast", "--help"), 3, torch=python("-c", "import torch")
    )
    report("start", "`pinnproj --help`", "Time", seconds, "s")
    report("start", "`pinnproj --help`", "Over `import torch`", 1 / ratios["torch"], "×", "< 0.3")


@pytest.mark.full
def test_the_self_check(benchmark, report):
    started = time.perf_counter()
    benchmark.pedantic(subprocess.check_call, ([sys.executable, "-m", "pinnproj_fast", "check"],))
    report("self-check", "`pinnproj check`", "Time", time.perf_counter() - started, "s", "≤ 300")
