"""The problems in examples/problems with both presets: the verdict beside the true error."""

import numpy as np
import ordinary
import pytest
from adaptive_cases import error_of
from plots import draw_profiles

import pinnproj_fast as pp
from pinnproj_fast.results import details_of

pytestmark = [pytest.mark.full, pytest.mark.filterwarnings("ignore::RuntimeWarning")]


@pytest.mark.parametrize("name", ordinary.CASES)
def test_accurate(benchmark, report, request, name):
    case, problem = ordinary.CASES[name], ordinary.problem_of(name)
    result = benchmark.pedantic(pp.train, (problem,), {"preset": "accurate"})
    metrics, error = result.metrics, ordinary.error_of(name, result.model, problem)
    table, row = "ordinary problems", f"[{name}](#{name})"
    report(table, row, "Status", metrics["status"])
    report(table, row, "Error", error, goal=f"≤ {case.goal:g}" if case.goal else "")
    report(table, row, "Estimate", metrics["checked_error"])
    report(table, row, "Evaluations", metrics["evaluations"])
    report("gallery", name, "Note", f"{metrics['conserve_note']} {metrics['verdict']}")
    if folder := request.config.getoption("--gallery"):
        draw_profiles(result.model, problem, case.answer, folder / f"{name}.png")
    assert_sound(case, result, error)


# The adaptive preset hands these over to the recipe of accurate, at once or within a minute.
HANDED_OVER = "narrow_pulse shock dam_break shock_tube porous_medium small_flux two_materials"
HANDED_OVER += " loaded_core black_scholes reaction_diffusion nernst_planck charged_cell beam"


@pytest.mark.parametrize("name", [x for x in ordinary.CASES if x not in HANDED_OVER.split()])
def test_defaults(benchmark, report, name):
    case, problem = ordinary.CASES[name], ordinary.problem_of(name)
    result = benchmark.pedantic(pp.train, (problem,))
    metrics, error = result.metrics, ordinary.error_of(name, result.model, problem)
    table, row = "ordinary problems by default", f"[{name}](#{name})"
    error_u = error_of(name, result.model)
    report(table, row, "Status", metrics["status"])
    report(table, row, "Error", error, goal=f"≤ {case.goal:g}" if case.goal else "")
    report(table, row, "Error u", error_u)
    report(table, row, "Its estimate", metrics["error_estimate"])
    report(table, row, "Windows", str(metrics["windows"]))
    assert error_u / 30 < metrics["error_estimate"] < 30 * error_u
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
