"""What the preset accurate reaches, how soon, and what the projection adds to it."""

import sys
from statistics import median

import numpy as np
import pytest
from accuracy_cases import CASES, HARDER, SHORT_RUN_ERRORS, error_of, problem_of
from peak_memory import peak_megabytes, reset_peak
from posed import Posed
from spectral_peer import PROBLEMS, solve

import pinnproj_fast as pp
from pinnproj_fast.problems import RECIPES
from pinnproj_fast.results import details_of
from pinnproj_fast.study.report import published
from pinnproj_fast.training import Monitor, optimise

pytestmark = pytest.mark.full
SEEDS = range(3)


def error_c(result):
    """Of the enforced integrals, each over its size. The size of ∫u is that of ∫|u|."""
    details = details_of(result)
    integrals = details.problem.grid.integrals(np.abs(details.prediction))
    sizes = {name: values.max() for name, values in integrals.items()}
    return max(result.metrics[f"error_{name}"] / sizes[name] for name in details.enforced)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("name", CASES)
def test_one_recipe(benchmark, report, name):
    case, problem, row = CASES[name], problem_of(name), f"`{name}`, {CASES[name].conserve}"
    options = {"preset": "accurate", "conserve": case.conserve, "max_evaluations": case.evaluations}
    reset_peak()
    results = benchmark.pedantic(lambda: [pp.train(problem, seed=k, **options) for k in SEEDS])
    peak = peak_megabytes()
    errors, worst = [error_of(name, result) for result in results], max(map(error_c, results))
    assert worst <= 1e-12
    assert max(errors) <= 5 * case.goal
    report("accuracy", row, "Evaluations", max(r.metrics["evaluations"] for r in results))
    report("accuracy", row, "Error u, seed 0", errors[0])
    report(
        "accuracy",
        row,
        "Median of 3",
        median(errors),
        goal=f"≤ {case.goal:.0e}".replace("e-0", "e-"),
    )
    report("accuracy", row, "Goal", case.goal)
    report("accuracy", row, "Error c", worst)
    report("accuracy", row, "Longest", max(r.metrics["seconds"] for r in results), "s")
    report("accuracy", row, "Peak", peak, "MB")


@pytest.mark.parametrize("name", RECIPES)
def test_the_papers_problems(benchmark, report, name):
    problem, table, row = pp.problem(name), "the paper's problems", f"`{name}`"
    result = benchmark.pedantic(
        pp.train, (problem,), {"preset": "accurate", "max_evaluations": 3000}
    )
    finer = pp.problem(name, refinement=2 * RECIPES[name].refinement).reference.u
    assert error_c(result) <= 1e-12
    assert result.metrics["error_u"] <= published(name, "proj", "both", "error_u") / 20
    report(table, row, "Error u", result.metrics["error_u"])
    report(table, row, "Published", published(name, "proj", "both", "error_u"))
    gap = np.linalg.norm(problem.reference.u - finer) / np.linalg.norm(finer)
    report(table, row, "The reference's own error", gap)
    report(table, row, "Time", result.metrics["seconds"], "s")


@pytest.mark.parametrize("name", [*CASES, *HARDER])
def test_what_the_projection_adds(benchmark, report, name):
    case, problem = (CASES | HARDER)[name], problem_of(name)
    options = {"preset": "accurate", "max_evaluations": 1500, "data_points": case.data_points}

    def errors(method):
        results = [pp.train(problem, method, case.conserve, seed=k, **options) for k in SEEDS]
        assert method == "pinn" or max(map(error_c, results)) <= 1e-12
        return np.array([error_of(name, result) for result in results])

    plain, projected = errors("pinn"), benchmark.pedantic(errors, ("proj",))
    if name in SHORT_RUN_ERRORS:
        assert median(projected) <= SHORT_RUN_ERRORS[name]
    row, gains = f"`{name}`" if name in CASES else name, plain / projected
    report("gain", row, "Error u, plain", median(plain))
    report("gain", row, "Projected", median(projected))
    for column, pick in (("Gain, median", median), ("Least", min), ("Most", max)):
        report("gain", row, column, pick(gains), "×")


@pytest.mark.parametrize("name", [name for name in PROBLEMS if name in CASES])
def test_a_spectral_solver(benchmark, report, name):
    known, case = problem_of(name).reference, CASES[name]
    if known is None:
        t, x = np.linspace(0, case.time, 100), np.linspace(*case.x, 256)
        expected = case.exact(t[:, None], x)
    else:
        t, (x,), expected = known.t, known.coords, known.u
    found = benchmark.pedantic(solve, (PROBLEMS[name], t, x), rounds=3)
    error = np.linalg.norm(found - expected) / np.linalg.norm(expected)
    assert error <= case.goal
    report("spectral", f"`{name}`", "Modes", PROBLEMS[name].modes)
    report("spectral", f"`{name}`", "Error u", error)
    report("spectral", f"`{name}`", "Time", benchmark.stats["median"], "s")


def test_error_against_time(benchmark, report):
    from deepxde_peer import burgers_curve

    name = "burgers_shock.mat"
    problem, case = problem_of(name), CASES[name]
    known = problem.reference
    t, x = np.meshgrid(known.t, known.coords[0], indexing="ij")
    limit = {"max_evaluations": case.evaluations}
    posed = Posed.of(problem, "native", "proj", case.conserve, "accurate", **limit)
    training, kept = posed.training(), []

    def error(u):
        return float(np.linalg.norm(u.reshape(t.shape) - known.u) / np.linalg.norm(known.u))

    def remember(_, evaluations, seconds):
        if seconds > 1.15 * (kept[-1][0] if kept else 0.2):
            kept.append((seconds, training.budget.best.parameters))

    benchmark.pedantic(optimise, (training, Monitor(remember)))
    kept.append((training.spent.seconds, training.budget.best.parameters))
    ours = [
        (seconds, error(posed.ansatz.model(theta)(t[:, :1], x[0]).detach().numpy()))
        for seconds, theta in kept
    ]
    theirs = burgers_curve(np.column_stack([x.ravel(), t.ravel()]), error)
    their_best = min(value for _, value in theirs)
    assert their_best < 2e-3  # Otherwise the peer has not had its best recipe.
    assert ours[-1][1] <= case.goal
    for row, curve in (("pinnproj-fast", ours), ("DeepXDE", theirs)):
        seconds, best = min(curve, key=lambda point: point[1])
        reached = next(at for at, value in curve if value <= their_best)
        report("error against time", row, "Curve", curve)
        report("error against time", row, "Best Error u", best)
        report("error against time", row, "After", seconds, "s")
        report("error against time", row, "Reaches DeepXDE's best in", reached, "s")
