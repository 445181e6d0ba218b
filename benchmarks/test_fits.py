"""What a fit finds and how soon, and what the projection adds."""

import sys
import time
from statistics import median

import fit_cases
import numpy as np
import pytest
from fit_cases import burgers, decay, kdv, soliton
from peak_memory import peak_megabytes, reset_peak

import pinnproj_fast as pp
from pinnproj_fast.problems import definition_of

pytestmark = [pytest.mark.full, pytest.mark.filterwarnings("ignore::RuntimeWarning")]

# The case, and the goals for the worst unknown's error and for the seconds.
PUBLISHED = {
    "Burgers, 2,000 points, no noise": (lambda seed: burgers(0, seed), "≤ 1e-4", "≤ 30"),
    "Burgers, 2,000 points, 1% noise": (lambda seed: burgers(0.01, seed), "≤ 0.02", ""),
    "KdV, 500 points, 1% noise": (lambda seed: kdv(0.01, seed), "≤ 0.005", ""),
    "soliton, 150 points, 1% noise": (lambda seed: soliton(0.01, seed), "≤ 0.02", ""),
}
OTHERS = {
    "D = 1e-9 from five sensors, no conditions": fit_cases.gel,
    "a rod with a suddenly heated end": fit_cases.heated_end,
    "diffusivity and a wall's flux": fit_cases.flux,
    "soil over ten days, no conditions": fit_cases.soil,
    "a source and an initial amplitude": fit_cases.source,
    "a damped string": fit_cases.string,
    "a system with one field unseen": fit_cases.unseen_velocity,
    "a complex soliton": fit_cases.bright_soliton,
    "a plume in 2D, no conditions": fit_cases.plume,
    "advection over 16 laps": fit_cases.laps,
}


def timed(problem, **options):
    """The seconds include the set-up, the standard errors and the verdict."""
    started = time.perf_counter()
    return pp.train(problem, **options), time.perf_counter() - started


@pytest.mark.parametrize("name", PUBLISHED)
def test_published(benchmark, report, name):
    make, goal, limit = PUBLISHED[name]
    cases = [make(seed) for seed in range(3)]
    runs = benchmark.pedantic(lambda: [timed(case.problem) for case in cases])
    pairs = list(zip(cases, (result for result, _ in runs), strict=True))
    errors = np.array([list(case.errors(result).values()) for case, result in pairs])
    of_field = [result.metrics["error_u"] or case.field_error(result) for case, result in pairs]
    for k, term in enumerate(("Error of u u_x's factor", "Of the highest derivative's")):
        report("fits", name, term, errors[:, k, 0].max(), goal=goal)
    report("fits", name, "In standard errors", errors[..., 1].max(), goal="≤ 4" * ("1%" in name))
    report("fits", name, "Error u", max(of_field))
    report("fits", name, "Time", max(seconds for _, seconds in runs), "s", limit)
    assert all(result.metrics["status"] == "solved" for _, result in pairs)
    if "soliton" in name:
        metrics = [result.metrics for _, result in pairs]
        assert max(x[key] for x in metrics for key in ("error_linear", "error_quadratic")) < 1e-12


@pytest.mark.parametrize("name", OTHERS)
def test_others(benchmark, report, name):
    case, table = OTHERS[name](), "other fits"
    result, seconds = benchmark.pedantic(lambda: timed(case.problem))
    errors, deviations = zip(*case.errors(result).values(), strict=True)
    report(table, name, "Worst unknown's error", max(errors))
    report(table, name, "In standard errors", max(deviations), goal="≤ 4")
    report(table, name, "Windows", str(result.metrics["windows"]))
    report(table, name, "Time", seconds, "s")
    assert result.metrics["status"] == "solved"


@pytest.mark.parametrize("level", [0.01, 0.1])
@pytest.mark.parametrize("count", [400, 150, 60])
def test_what_the_projection_adds(benchmark, report, count, level):
    cases, row = [soliton(level, seed, count) for seed in range(5)], f"{count} points, {level:.0%}"
    methods = {"with": "proj", "without": "pinn"}
    runs = benchmark.pedantic(
        lambda: {k: [pp.train(case.problem, x) for case in cases] for k, x in methods.items()}
    )
    errors = {k: list(map(fit_cases.Case.field_error, cases, own)) for k, own in runs.items()}
    table = "projection in fits"
    for name, own in errors.items():
        report(table, row, f"Error u {name}", median(own))
    gains = np.divide(errors["without"], errors["with"])
    report(table, row, "Gain", f"{median(gains):.2f}× ({gains.min():.2f} to {gains.max():.2f})")
    for name, own in runs.items():
        misses = (case.errors(result)["b"][0] for case, result in zip(cases, own, strict=True))
        report(table, row, f"Error of b {name}", median(misses))


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_many_observations(benchmark, report):
    def run(count):
        case = decay(count=count)
        reset_peak()
        before = peak_megabytes()
        result, seconds = timed(case.problem)
        return case.errors(result)["D"], seconds, peak_megabytes() - before

    run(100)
    runs = benchmark.pedantic(lambda: {count: run(count) for count in (10**4, 10**5, 10**6)})
    for count, ((error, deviations), seconds, megabytes) in runs.items():
        report("many observations", f"{count:,}", "Time", seconds, "s")
        report("many observations", f"{count:,}", "Memory added", megabytes, "MB")
        report("many observations", f"{count:,}", "Error of D", error)
        assert deviations < 4
    assert runs[10**5][1] < 10 * runs[10**4][1]


def test_against_deepxde(benchmark, report):
    """Guesses three times off, from which its recipe finds its way."""
    from deepxde_peer import burgers_fit_curve

    case, table = burgers(off=3), "fit against DeepXDE"
    points, values, *_ = definition_of(case.problem).observations.measured["u"]
    columns = {"t": points[:, 0], "x": points[:, 1], "u": values}
    curve = benchmark.pedantic(lambda: burgers_fit_curve(columns, [1 / 3, 0.03 / np.pi]))
    seconds, error = curve[-1]
    limits = [*range(300, 1200, 100), None]
    ours = [timed(case.problem, max_evaluations=limit) for limit in limits]
    errors = [case.errors(result)["nu"][0] for result, _ in ours]
    # The first run from which on every longer one is as good, so that no lucky crossing counts.
    first = next(k for k in range(len(ours)) if max(errors[k:]) <= error)
    for row, figures in {
        "DeepXDE, at its end": (error, seconds),
        "this package, stopped once it is as good": (errors[first], ours[first][1]),
        "this package, at its end": (errors[-1], ours[-1][1]),
    }.items():
        report(table, row, "Error of ν", figures[0])
        report(table, row, "Time", figures[1], "s")
    row = "this package, stopped once it is as good"
    report(table, row, "Sooner by", seconds / ours[first][1], "×", "≥ 20")
