"""The problems in examples/problems with `accurate`. test_suite.py runs the default preset."""

import numpy as np
import ordinary
import pytest
from plots import draw_profiles

import pinnproj_fast as pp
from pinnproj_fast.results import details_of

pytestmark = [pytest.mark.full, pytest.mark.filterwarnings("ignore::RuntimeWarning")]


@pytest.mark.parametrize("name", ordinary.CASES)
def test_accurate(benchmark, report, request, name):
    case, problem = ordinary.CASES[name], ordinary.problem_of(name)
    result = benchmark.pedantic(pp.train, (problem,), {"preset": "accurate"})
    metrics, error = result.metrics, ordinary.error_of(name, result.model, problem)
    table = "the gallery with accurate"
    report(table, name, "Status", metrics["status"])
    report(table, name, "Error", error, goal=f"≤ {case.goal:g}" if case.goal else "")
    report(table, name, "Estimate", metrics["checked_error"])
    report(table, name, "Evaluations", metrics["evaluations"])
    if folder := request.config.getoption("--gallery"):
        draw_profiles(result.model, problem, case.answer, folder / f"{name}.png")
    assert_sound(case, result, error)


def assert_sound(case, result, error):
    details, metrics = details_of(result), result.metrics
    assert metrics["engine"] == "native"
    assert set(details.enforced) <= set(case.laws.split())  # At a shock, a true one may go too.
    assert case.goal is None or [*details.enforced] == case.laws.split()
    assert metrics["status"] != "solved" or error <= 0.01
    assert case.goal is None or (metrics["status"] == "solved" and error <= case.goal)
    sizes = details.problem.fields.integrals(details.problem.grid, np.abs(details.prediction))
    assert all(metrics[f"error_{x}"] <= 1e-10 * sizes[x].max() for x in details.enforced)
