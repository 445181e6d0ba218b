"""What the default preset reaches, how soon, and what the projection adds to it."""

import sys
from pathlib import Path
from statistics import median

import numpy as np
import pytest
from accuracy_cases import CASES, HARDER, error_of, problem_of
from deepxde_peer import burgers_curve

import pinnproj_fast as pp
from pinnproj_fast.problems import RECIPES
from pinnproj_fast.study import published
from pinnproj_fast.training import Run, build_loss, select_engine

pytestmark = pytest.mark.full
SEEDS = range(3)


def error_c(result):
    """Of the enforced integrals, each over its size. The size of ∫u is that of ∫|u|."""
    u, grid = result._prediction, result._problem._grid
    sizes = {name: values.max() for name, values in grid.integrals(np.abs(u)).items()}
    return max(result.metrics[f"error_{name}"] / sizes[name] for name in result._enforced)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("name", CASES)
def test_defaults(benchmark, report, name):
    case, problem, row = CASES[name], problem_of(name), f"`{name}`, {CASES[name].conserve}"
    options = {"conserve": case.conserve, "max_evaluations": case.evaluations}
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    results = benchmark.pedantic(lambda: [pp.train(problem, seed=k, **options) for k in SEEDS])
    kilobytes = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    errors, worst = [error_of(name, result) for result in results], max(map(error_c, results))
    assert worst <= 1e-12
    report("accuracy", row, "Evaluations", max(r.metrics["evaluations"] for r in results))
    report("accuracy", row, "Error u, seed 0", errors[0])
    report("accuracy", row, "Median of 3", median(errors))
    report("accuracy", row, "Goal", case.goal)
    report("accuracy", row, "Error c", worst)
    report("accuracy", row, "Longest", max(r.metrics["seconds"] for r in results), "s")
    report("accuracy", row, "Peak", kilobytes * 1024 / 1e6, "MB")


@pytest.mark.parametrize("name", RECIPES)
def test_the_papers_problems(benchmark, report, name):
    problem, table, row = pp.problem(name), "the paper's problems", f"`{name}`"
    result = benchmark.pedantic(pp.train, (problem,), {"max_evaluations": 3000})
    finer = pp.problem(name, refinement=2 * RECIPES[name].refinement).reference.u
    assert error_c(result) <= 1e-12
    report(table, row, "Error u", result.metrics["error_u"])
    report(table, row, "Published", published(name, "proj", "both", "error_u"))
    gap = np.linalg.norm(problem.reference.u - finer) / np.linalg.norm(finer)
    report(table, row, "The reference's own error", gap)
    report(table, row, "Time", result.metrics["seconds"], "s")


@pytest.mark.parametrize("name", [*CASES, *HARDER])
def test_what_the_projection_adds(benchmark, report, name):
    case, problem = (CASES | HARDER)[name], problem_of(name)
    options = {"max_evaluations": 1500, "data_points": case.data_points}

    def errors(method):
        results = (pp.train(problem, method, case.conserve, seed=k, **options) for k in SEEDS)
        return np.array([error_of(name, result) for result in results])

    plain, projected = errors("pinn"), benchmark.pedantic(errors, ("proj",))
    assert projected.max() < 1
    row, gains = f"`{name}`" if name in CASES else name, plain / projected
    report("gain", row, "Error u, plain", median(plain))
    report("gain", row, "Projected", median(projected))
    for column, pick in (("Gain, median", median), ("Least", min), ("Most", max)):
        report("gain", row, column, pick(gains), "×")


def test_error_against_time(benchmark, report):
    name = "burgers_shock.mat"
    problem, case = problem_of(name), CASES[name]
    known = problem.reference
    t, x = np.meshgrid(known.t, known.coords[0], indexing="ij")
    limit = {"max_evaluations": case.evaluations}
    loss, _, settings = build_loss(problem, "proj", case.conserve, "accurate", 0, limit)
    start = loss.network.initial_parameters(0, settings.initialization)
    run, moments = Run(select_engine("native", loss, settings)[0], start), []

    def error(u):
        return float(np.linalg.norm(u.reshape(t.shape) - known.u) / np.linalg.norm(known.u))

    def remember(_, evaluations, seconds):
        if seconds > 1.15 * (moments[-1][0] if moments else 0.2):
            moments.append((seconds, run.search.best.point))

    benchmark.pedantic(run.optimise, (remember,))
    moments.append((run.search.seconds, run.search.best.point))
    ours = []
    for seconds, theta in moments:
        model = pp.Model(loss.network, theta, loss.grid, loss.targets, loss.fields)
        ours.append((seconds, error(model(t[:, :1], x[0]).detach().numpy())))
    theirs = burgers_curve(np.column_stack([x.ravel(), t.ravel()]), error)
    assert theirs[-1][1] < 0.05  # The peer has solved the same problem.
    for row, curve in (("pinnproj-fast", ours), ("DeepXDE, Adam then L-BFGS", theirs)):
        report("error against time", row, "Curve", curve)
        report("error against time", row, "Final Error u", curve[-1][1])
        report("error against time", row, "After", curve[-1][0], "s")
        reached = next(at for at, value in curve if value <= theirs[-1][1])
        report("error against time", row, "Reaches DeepXDE's final error in", reached, "s")
