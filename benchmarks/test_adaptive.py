"""What the adaptive preset reaches and how soon, with no data and on all cores."""

import math
import sys
import time
from statistics import geometric_mean, median

import numpy as np
import pytest
import torch
from adaptive_cases import CASES, advection, error_of, errors_over_time, soliton
from peak_memory import peak_megabytes, reset_peak
from posed import Posed

import pinnproj_fast as pp
from pinnproj_fast.engines._native_residuals import NativeResiduals
from pinnproj_fast.optimizers import Budget, Limits, State
from pinnproj_fast.training import Monitor, optimise

pytestmark = [pytest.mark.full, pytest.mark.filterwarnings("ignore::RuntimeWarning")]

# The error, the seconds, and the number of seeds.
GOALS = {
    "advection": (1e-5, 30, 3),
    "wave": (1e-5, 30, 3),
    "KdV.mat": (1e-5, 60, 3),
    "burgers_shock.mat": (2e-6, 60, 3),
    "NLS.mat": (2e-4, 180, 3),
    "Kuramoto-Sivashinsky": (5e-3, 600, 1),
    "advection in 2D": (1e-3, 300, 1),
}
RACED = ["soliton", "KdV.mat", "burgers_shock.mat", "wave", "fisher", "oscillator", "sloshing"]
RACED += ["cahn_hilliard", "heat in 2D", "taylor_green"]
RACE_ERROR, RACE_SECONDS = 1e-5, 40


def timed_run(problem, **options):
    """The seconds include the set-up and the verdict."""
    started = time.perf_counter()
    return pp.train(problem, **options), time.perf_counter() - started


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("name", GOALS)
def test_defaults(benchmark, report, name):
    (goal, limit, seeds), problem, table = GOALS[name], CASES[name].problem(), "adaptive"
    reset_peak()
    runs = benchmark.pedantic(lambda: [timed_run(problem, seed=k) for k in range(seeds)])
    peak = peak_megabytes()
    errors = [error_of(name, result.model) for result, _ in runs]
    metrics = runs[errors.index(median(errors))][0].metrics
    report(table, name, "Error u", median(errors), goal=f"≤ {goal:.0e}".replace("e-0", "e-"))
    report(table, name, "Estimate", metrics["error_estimate"])
    report(table, name, "Time", median(seconds for _, seconds in runs), "s", f"≤ {limit}")
    report(table, name, "Windows", str(metrics["windows"]))
    report(table, name, "Status", metrics["status"])
    report(table, name, "Peak", peak, "MB", "≤ 1,500")
    assert max(errors) <= 5 * goal


def seconds_of_accurate(name, problem):
    """Until its error first falls below the mark, which it is told for free, or None if never."""
    posed = Posed.of(problem, "native", "proj", None, "accurate", max_seconds=RACE_SECONDS)
    training, due, found = posed.training(), 0.3, None

    def watch(_, evaluations, seconds):
        nonlocal due, found
        if seconds < due:
            return
        due = 1.08 * seconds
        with training.clock.paused(), torch.no_grad():
            error = error_of(name, posed.ansatz.model(training.budget.best.parameters))
        if error <= RACE_ERROR:
            found = seconds
            raise StopIteration

    optimise(training, Monitor(watch))
    return found, training.spent.seconds


def seconds_of_adaptive(name, problem):
    """It must stop by itself. If it stops above the mark, it runs again with a lower tolerance.

    The seconds are those of all its tries.
    """
    seconds = 0.0
    for tolerance in RACE_ERROR * np.array([1, 0.3, 0.1]):
        result = pp.train(problem, tolerance=tolerance)
        seconds += result.metrics["seconds"]
        if error_of(name, result.model) <= RACE_ERROR:
            return seconds
    return math.inf


def test_how_much_sooner_than_accurate(benchmark, report):
    def race():
        problems = {name: CASES[name].problem() for name in RACED}
        return {
            x: (seconds_of_adaptive(x, p), *seconds_of_accurate(x, p)) for x, p in problems.items()
        }

    ratios = []
    for name, (ours, reached, spent) in benchmark.pedantic(race).items():
        ratios.append((reached or spent) / ours)
        report("sooner", name, "`adaptive`", ours, "s")
        report("sooner", name, "`accurate`", reached or f"not in {spent:.0f} s", "s")
        report("sooner", name, "Sooner, at least", ratios[-1], "×", "≥ 0.67")
    report("sooner", "geometric mean", "Sooner, at least", geometric_mean(ratios), "×", "≥ 3")


LONG_RUNS = {
    "soliton, four laps": (soliton(4), {"windows": 80, "width": 8, "harmonics": 6}, 12_000, "≥ 5"),
    "advection, 13 periods": (advection(1), {"windows": 20, "width": 8}, 3000, ""),
    "KdV.mat": ("KdV.mat", {"windows": 10, "width": 10, "harmonics": 4}, 2000, ""),
}


@pytest.mark.parametrize("name", LONG_RUNS)
def test_what_the_projection_adds(benchmark, report, name):
    """Both get the same windows, the same networks and the same number of evaluations."""
    case, shape, evaluations, goal = LONG_RUNS[name]
    problem = CASES.get(case, case).problem()
    options = shape | {"max_evaluations": evaluations, "tolerance": 1e-12}

    def curves(method):
        models = [pp.train(problem, method, seed=k, **options).model for k in range(3)]
        return np.array([errors_over_time(case, model) for model in models])

    found = {"Error u, plain": curves("pinn"), "Projected": benchmark.pedantic(curves, ("proj",))}
    plain, projected = errors = [np.sqrt((x**2).mean(1)) for x in found.values()]
    for column, own in zip(found, errors, strict=True):
        report("long runs", name, column, median(own))
    for column, pick in (("Gain, median", median), ("Least", min), ("Most", max)):
        report("long runs", name, column, pick(plain / projected), "×", goal * (pick is median))


@pytest.mark.parametrize("method", ["pinn", "proj"])
def test_a_long_run_with_the_defaults(benchmark, report, method):
    """The README's first figure. Each method chooses its own windows and networks."""
    case = soliton(4)
    result, seconds = benchmark.pedantic(timed_run, (case.problem(),), {"method": method})
    errors, table = errors_over_time(case, result.model), "a long run by default"
    row = {"pinn": "plain PINN", "proj": "projected"}[method]
    report(table, row, "Error u", error_of(case, result.model))
    report(table, row, "Time", seconds, "s")
    report(table, row, "Windows", str(result.metrics["windows"]))
    report(table, row, "Status", result.metrics["status"])
    report(table, row, "Errors", [np.linspace(0, 30, errors.size).tolist(), errors.tolist()])
    assert result.metrics["status"] != "solved" or error_of(case, result.model) < 0.01


def test_ten_times_the_span(benchmark, report):
    def run(span):
        result, seconds = timed_run(advection(span).problem(), tolerance=1e-4)
        assert error_of(advection(span), result.model) < 1e-3
        return seconds

    short, long = run(0.5), benchmark.pedantic(run, (5,))
    report("span", "advection", "6 periods", short, "s")
    report("span", "advection", "64 periods", long, "s")
    report("span", "advection", "Ratio", long / short, "×", "≤ 15")


PARTS = {
    "JᵀJ and the low-rank part": [(torch.Tensor, "addmm_")],
    "Cholesky": [(torch.linalg, "cholesky_ex")],
    "Solves and Jᵀr": [(torch.linalg, "solve_triangular"), (torch.Tensor, "addmv_")],
    "The kernel": [(NativeResiduals, "_run")],
}


@pytest.mark.parametrize("width", [10, 14, 22])
def test_where_a_step_goes(benchmark, report, monkeypatch, width):
    shape = {"width": width, "harmonics": 4, "max_evaluations": 300}
    posed = Posed.of(soliton(0.03).problem(), "native", "proj", None, "adaptive", **shape)
    optimise(training := posed.training(), Monitor())
    objective, theta = training.objective, training.budget.best.parameters
    seconds = dict.fromkeys(PARTS, 0.0)

    def timed(part, function):
        def call(*arguments, **keywords):
            started, found = time.perf_counter(), function(*arguments, **keywords)
            seconds[part] += time.perf_counter() - started
            return found

        return call

    def steps(count=10):
        budget = Budget(theta, Limits(), training.clock)
        state = State(training.state.memory, training.budget.best)
        for _ in range(count):
            state = training.optimizer.step(training.loss.of(objective), budget, state)

    square = torch.rand(2000, 2000, dtype=torch.float64)
    dgemm = []
    for _ in range(4):
        started = time.perf_counter()
        square @ square
        dgemm.append(2 * len(square) ** 3 / (time.perf_counter() - started))
    rows = len(posed.engine.residuals_of(objective).values(objective.batch(0), theta))
    for part, functions in PARTS.items():
        for owner, name in functions:
            monkeypatch.setattr(owner, name, timed(part, getattr(owner, name)))
    benchmark.pedantic(steps)
    whole, row = benchmark.stats["total"], f"{theta.size:,} parameters"
    report("profile", row, "A step", 1e3 * whole / 10, "ms")
    for part, spent in seconds.items():
        report("profile", row, part, 100 * spent / whole, "%")
    in_blas = sum(seconds.values()) - seconds["The kernel"]
    report("profile", row, "BLAS and LAPACK", 100 * in_blas / whole, "%", "≥ 60")
    needed = 10 * (rows * theta.size**2 + theta.size**3 / 3)
    report("profile", row, "Of dgemm's rate", 100 * needed / whole / max(dgemm), "%")
