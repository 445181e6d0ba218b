"""Every case of suite.py with the defaults, each in a fresh process on one thread.

With ``--baseline DIR``, a built checkout of another commit runs each case at the same time, on
another core. Both then meet the same noise.
"""

import json
import os
import subprocess
import sys
from pathlib import Path
from statistics import geometric_mean

import adaptive_cases
import ordinary
import pytest
import suite
from public_files import public_file

import pinnproj_fast as pp

pytestmark = pytest.mark.full


def run_together(name, checkouts):
    one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    processes = [
        subprocess.Popen(
            [sys.executable, suite.__file__, name],
            stdout=subprocess.PIPE,
            env=os.environ | one_thread | {"PYTHONPATH": str(checkout)},
        )
        for checkout in checkouts
    ]
    return [json.loads(process.communicate()[0]) for process in processes]


@pytest.fixture(scope="module")
def ratios():
    """Each finished case's time and error, over the baseline's."""
    return []


@pytest.mark.parametrize("name", suite.NAMES)
def test_case(benchmark, report, request, ratios, name):
    if name in (*adaptive_cases.FILES, "fit of burgers", "fit of kdv"):
        public_file("raissi/KdV.mat")  # This skips the case if the published files are missing.
    checkouts = [
        Path(pp.__file__).parents[1],
        *filter(None, [request.config.getoption("baseline")]),
    ]
    ours, *others = benchmark.pedantic(run_together, (name, checkouts))
    metrics, error = ours["metrics"], ours["error"]
    case = ordinary.CASES.get(name)
    report("suite", name, "Status", metrics["status"])
    report("suite", name, "Error", error)
    if name not in suite.FITS:
        report("suite", name, "Estimate", metrics["error_estimate"])
    report("suite", name, "Time", ours["seconds"], "s")
    report("suite", name, "Windows", str(metrics["windows"]))
    report("suite", name, "Ends with", metrics["optimizer"].replace("levenberg-marquardt", "LM"))
    for before in others:
        ratios.append((ours["seconds"] / before["seconds"], error / before["error"]))
        report("suite", name, "Time over the baseline's", ratios[-1][0], "×", "≤ 2")
        report("suite", name, "Error over the baseline's", ratios[-1][1], "×")
    worst = ours.get("worst_field", error)
    if case:
        assert case.goal is None or (metrics["status"] == "solved" and worst <= case.goal)
    assert name in suite.FITS or metrics["status"] != "solved" or worst <= 0.01


def test_geometric_means(benchmark, report, ratios):
    if not ratios:
        pytest.skip("needs --baseline")
    means = benchmark.pedantic(lambda: [geometric_mean(x) for x in zip(*ratios, strict=True)])
    for what, mean in zip(("Time", "Error"), means, strict=True):
        report("suite", "geometric mean", f"{what} over the baseline's", mean, "×", "≤ 1")
