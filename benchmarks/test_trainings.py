"""Whole runs for the paper's Table 4: timed on one seed. `pinnproj reproduce` does all."""

from statistics import median

import pytest

import pinnproj_fast as pp
from pinnproj_fast.problems import RECIPES
from pinnproj_fast.study.report import METHOD_NAMES, published


@pytest.mark.parametrize("method", METHOD_NAMES)
@pytest.mark.parametrize("name", RECIPES)
def test_whole_training(benchmark, report, name, method):
    """Seed and rounding spread the error tenfold, so the check is on the median of five seeds."""
    problem = pp.problem(name)
    metrics = benchmark.pedantic(pp.train, (problem, method, "both", "paper")).metrics
    runs = [metrics, *(pp.train(problem, method, "both", "paper", k).metrics for k in range(1, 5))]
    conserve = "none" if method == "pinn" else "both"
    error = median(run["error_u"] for run in runs)
    error_ratio = error / published(name, method, conserve, "error_u")
    if method == "proj":
        assert max(run[f"error_{x}"] for run in runs for x in ("linear", "quadratic")) <= 1e-6
    row, seconds = f"`{name}`, {METHOD_NAMES[method]}", metrics["seconds"]
    report("trainings", row, "Time", seconds, "s")
    report("trainings", row, "An epoch", 1e3 * seconds / metrics["evaluations"], "ms")
    ratio, goal = published(name, method, None, "seconds") / seconds, "> 1" * (method == "proj")
    report("trainings", row, "Faster than the paper's RTX 4090", ratio, "×", goal)
    report("trainings", row, "Median Error u over the paper's", error_ratio, "×", "≤ 2")
    assert error_ratio <= 2, "the error is over twice the paper's; see docs/paper.md"
