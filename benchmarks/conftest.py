"""Timing by turns, and the closing table.

On shared cores the speed drifts from one second to the next. So the rivals of a benchmark run
between its rounds, and each ratio is the median over rounds of neighbouring measurements.
"""

import json
import os
import statistics
import subprocess
import sys
import time
from collections import defaultdict
from functools import partial
from pathlib import Path

import pytest
import torch
from publish import misses_goal, shown
from rich.console import Console
from rich.table import Table

from pinnproj_fast.study import describe_machine

FIGURES = pytest.StashKey[list]()


def pytest_addoption(parser):
    parser.addoption("--full", action="store_true", help="also run the benchmarks marked full")
    parser.addoption("--baseline", type=Path, help="a built checkout to run the suite beside")
    parser.addoption("--gallery", type=Path, help="a folder for the plots of the ordinary problems")


def pytest_configure(config):
    config.stash[FIGURES] = []
    config.addinivalue_line(
        "markers", "full: takes minutes, so it runs only with --full or if its file is named"
    )


def pytest_runtest_setup(item):
    is_named = any(item.path.name in argument for argument in item.config.args)
    if item.get_closest_marker("full") and not (is_named or item.config.getoption("--full")):
        pytest.skip("needs --full, or its file's name")


@pytest.fixture
def report(request, benchmark):
    """Saves one cell of a table in the docs. A figure with a goal is in the closing table too."""

    def add(table, row, column, value, unit="", goal=""):
        cell = {"table": table, "row": row, "column": column, "value": value, "unit": unit}
        cell |= {"goal": goal, "machine": describe_machine()}
        benchmark.extra_info.setdefault("figures", []).append(cell)
        request.config.stash[FIGURES].append(cell)

    return add


@pytest.fixture
def race(benchmark):
    """Times ``subject``, and returns its seconds and how many times longer each rival took."""

    def run(subject, rounds, **rivals):
        seconds = defaultdict(list)

        def timed(name, function):
            started = time.perf_counter()
            function()
            if torch.cuda.is_initialized():
                torch.cuda.synchronize()
            seconds[name].append(time.perf_counter() - started)

        def run_rivals():
            for name, rival in rivals.items():
                timed(name, rival)

        turn = partial(timed, None, subject)
        benchmark.pedantic(turn, setup=run_rivals, rounds=rounds, warmup_rounds=1)
        own = seconds.pop(None)[-rounds:]
        ratios = {
            name: statistics.median(a / b for a, b in zip(theirs[-rounds:], own, strict=True))
            for name, theirs in seconds.items()
        }
        return statistics.median(own), ratios

    return run


@pytest.fixture
def with_huge_pages(benchmark, report, tmp_path):
    """Runs benchmarks in a process of their own, since torch reads that variable only once."""

    def run(*selection, runs):
        saved, variables = tmp_path / "saved.json", os.environ | {"THP_MEM_ALLOC_ENABLE": "1"}
        command = [sys.executable, "-m", "pytest", *selection]
        command += ["--benchmark-only", f"--benchmark-json={saved}"]
        benchmark.pedantic(subprocess.check_call, (command,), {"env": variables})
        found = json.loads(saved.read_bytes())["benchmarks"]
        assert len(found) == runs
        for cell in (cell for each in found for cell in each["extra_info"]["figures"]):
            report(**{key: value for key, value in cell.items() if key != "machine"})

    return run


def pytest_terminal_summary(terminalreporter, config):
    table = Table("What", "Measured", "Goal", "", title=describe_machine())
    for cell in config.stash[FIGURES]:
        if (cell["goal"] or config.getoption("verbose") > 0) and not isinstance(
            cell["value"], list
        ):
            what = f"{cell['table']}: {cell['row']}: {cell['column']}"
            table.add_row(what, shown(cell), cell["goal"], "MISSED" * misses_goal(cell))
    console = Console(width=140, markup=False)
    with console.capture() as captured:
        console.print(table)
    if table.rows:
        terminalreporter.write(captured.get())
