"""Timing by turns, and the closing table.

On shared cores the speed drifts from one second to the next. So the rivals of a benchmark run
between its rounds, and each ratio is the median over rounds of neighbouring measurements.
"""

import statistics
import time
from collections import defaultdict
from functools import partial

import pytest
import torch
from rich.console import Console
from rich.table import Table

from pinnproj_fast._extension import native

FIGURES = pytest.StashKey[list]()


def pytest_addoption(parser):
    parser.addoption("--full", action="store_true", help="also run the benchmarks marked full")


def pytest_configure(config):
    config.stash[FIGURES] = []
    config.addinivalue_line("markers", "full: takes minutes, so it runs only with --full")


def pytest_runtest_setup(item):
    if item.get_closest_marker("full") and not item.config.getoption("--full"):
        pytest.skip("needs --full")


@pytest.fixture
def report(request, benchmark):
    """Adds a row to the closing table and to the saved results, all in one schema."""

    def add(what, value, unit, goal=""):
        row = {"what": what, "value": value, "unit": unit, "goal": goal}
        benchmark.extra_info.setdefault("figures", []).append(row)
        request.config.stash[FIGURES].append(row)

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


def pytest_terminal_summary(terminalreporter, config):
    if not config.stash[FIGURES]:
        return
    machine = f"{native.instruction_set()}, {torch.get_num_threads()} threads"
    table = Table("What", "Measured", "Goal", title=f"torch {torch.__version__}, {machine}")
    for row in config.stash[FIGURES]:
        value = f"{row['value']:,.0f}" if row["value"] >= 100 else f"{row['value']:.3g}"
        table.add_row(row["what"], f"{value} {row['unit']}", row["goal"])
    console = Console(width=130, markup=False)
    with console.capture() as captured:
        console.print(table)
    terminalreporter.write(captured.get())
