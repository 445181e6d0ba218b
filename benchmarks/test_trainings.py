"""Whole runs for the paper's Table 4: one seed, both integrals. `pinnproj reproduce` does all."""

import pytest

import pinnproj_fast as pp
from pinnproj_fast.problems import RECIPES
from pinnproj_fast.study.report import METHOD_NAMES, published


@pytest.mark.parametrize("method", METHOD_NAMES)
@pytest.mark.parametrize("name", RECIPES)
def test_whole_training(benchmark, report, name, method):
    metrics = benchmark.pedantic(pp.train, (pp.problem(name), method, "both", "paper")).metrics
    conserve = "none" if method == "pinn" else "both"
    error_ratio = metrics["error_u"] / published(name, method, conserve, "error_u")
    # Seed and rounding spread this one from 0.6 to 5, so past 2 it is marked as a miss.
    assert error_ratio <= (10 if (name, method) == ("reaction-diffusion", "soft") else 2)
    if method == "proj":
        assert max(metrics["error_linear"], metrics["error_quadratic"]) <= 1e-6
    row, seconds = f"`{name}`, {METHOD_NAMES[method]}", metrics["seconds"]
    report("trainings", row, "Time", seconds, "s")
    report("trainings", row, "An epoch", 1e3 * seconds / metrics["evaluations"], "ms")
    ratio, goal = published(name, method, None, "seconds") / seconds, "> 1" * (method == "proj")
    report("trainings", row, "Faster than the paper's RTX 4090", ratio, "×", goal)
    report("trainings", row, "Error u over the paper's", error_ratio, "×", "≤ 2")
