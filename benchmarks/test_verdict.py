"""Whether "solved" means solved, and whether a fit's error bars hold. Two runs go at a time."""

import math
import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import fit_cases
import numpy as np
import ordinary
import pytest
import torch
import verdict_cases

import pinnproj_fast as pp
from pinnproj_fast.results import estimate_error

pytestmark = pytest.mark.full

TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5)
MOST_SECONDS = 40
DRAWS = 40
NOISES = {
    "white noise, 200 scattered points": lambda k: fit_cases.decay(draw=k),
    "white noise, 30 scattered points": lambda k: fit_cases.decay(count=30, seed=k),
    "four sensors and no conditions": lambda k: fit_cases.open_rod(seed=k),
    "the same with drifting noise": lambda k: fit_cases.open_rod(correlation=0.9, seed=k),
}


def on_one_thread():
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", RuntimeWarning)


def in_pairs(function, jobs, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn"), on_one_thread) as pool:
        return list(pool.map(function, *zip(*jobs, strict=True)))


def solve(name, seed, tolerance):
    case = verdict_cases.draw(name, seed)
    checks = []

    def timed_estimate(*arguments):
        started = time.perf_counter()
        estimate = estimate_error(*arguments)
        checks.append(time.perf_counter() - started)
        return estimate

    started = time.perf_counter()
    with mock.patch("pinnproj_fast.training.solving._task.estimate_error", timed_estimate):
        result = pp.train(case.problem, seed=seed, tolerance=tolerance, max_seconds=MOST_SECONDS)
    training = time.perf_counter() - started - sum(checks)
    return {
        "name": name,
        "tolerance": tolerance,
        "status": result.metrics["status"],
        "stop_reason": result.stop_reason,
        "true": verdict_cases.true_error(case, result.model),
        "checked": result.metrics["checked_error"] or math.inf,
        "cost": sum(checks) / max(1, training / 5),
    }


def test_the_checked_error(benchmark, report, monkeypatch):
    problems = [(name, seed) for seed in (2, 3, 4) for name in verdict_cases.KINDS]
    problems += [(name, 2) for name in ordinary.CASES]
    jobs = [(*x, TOLERANCES[(k + x[1]) % len(TOLERANCES)]) for k, x in enumerate(problems)]
    runs = benchmark.pedantic(in_pairs, (solve, jobs, monkeypatch))
    benchmark.extra_info["runs"] = runs
    solved = [x for x in runs if x["status"] == "solved"]
    ratios = np.array([x["checked"] / x["true"] for x in runs if 1e-5 <= x["true"] <= 0.1])
    accurate = [x for x in runs if x["true"] <= 1e-3 and x["stop_reason"] != "max_seconds"]
    stopped = [x["true"] / x["tolerance"] for x in runs if x["stop_reason"] == "tolerance"]

    def add(row, value, unit="", goal=""):
        report("verdict", row, "Measured", value, unit, goal)

    add("runs", len(runs))
    for status in ("solved", "suspect", "unfinished"):
        add(f"of those, {status}", sum(x["status"] == status for x in runs))
    add("the largest true error of a solved run", max(x["true"] for x in solved), goal="≤ 0.01")
    add("runs with a true error from 1e-5 to 10%", ratios.size)
    add(
        "of those, checked within a factor of 3",
        100 * np.mean(abs(np.log(ratios)) <= np.log(3)),
        "%",
        "≥ 90",
    )
    add("checked ÷ true error, least", ratios.min(), "×", "≥ 0.334")
    add("checked ÷ true error, median", np.median(ratios), "×")
    add("checked ÷ true error, most", ratios.max(), "×")
    share = 100 * np.mean([x["status"] == "solved" for x in accurate])
    add("called solved, among finished runs with a true error under 0.1%", share, "%", "≥ 90")
    add("largest true error ÷ tolerance, among runs that stopped on it", max(stopped), "×")
    cost = max(x["cost"] for x in runs)
    add("the checks' longest time, as a share of their budget", cost, "×", "≤ 1")
    report(
        "verdict",
        "runs",
        "Points",
        [[x["true"], min(x["checked"], 1e3), x["status"]] for x in runs],
    )
    assert all(x["true"] <= 0.01 for x in solved)


def fit_tracer(name):
    case, best = fit_cases.tracer(name)
    started = time.perf_counter()
    return pp.train(case.problem).metrics, best, time.perf_counter() - started


def test_tracers(benchmark, report, monkeypatch):
    jobs = [(name,) for name in fit_cases.TRACERS]
    runs = benchmark.pedantic(in_pairs, (fit_tracer, jobs, monkeypatch))
    for name, (metrics, best, seconds) in zip(fit_cases.TRACERS, runs, strict=True):
        report("tracers", name, "Status", metrics["status"])
        for unknown, (value, error) in best.items():
            found = metrics["unknowns"][unknown]
            miss, ratio = abs(found["value"] - value) / error, found["standard_error"] / error
            report("tracers", name, f"{unknown}, in its standard errors", miss, goal="≤ 2")
            report("tracers", name, f"Error bar of {unknown}, over its", ratio, "×", "≤ 2")
            assert ratio > 0.5
        report("tracers", name, "Time", seconds, "s")
        assert metrics["status"] == "solved"


def fit_draw(name, draw):
    case = NOISES[name](draw)
    metrics = pp.train(case.problem).metrics
    found = metrics["unknowns"]["D"]
    return (
        found["value"] - case.truth["D"],
        found["standard_error"] or math.inf,
        metrics["status"] == "solved",
    )


@pytest.mark.parametrize("name", NOISES)
def test_intervals(benchmark, report, monkeypatch, name):
    jobs = [(name, 100 + draw) for draw in range(DRAWS)]
    misses, errors, is_solved = np.array(
        benchmark.pedantic(in_pairs, (fit_draw, jobs, monkeypatch))
    ).T
    held = int((np.abs(misses) < 1.96 * errors).sum())
    report("intervals", name, "95% intervals that hold the truth", held, goal="≥ 34")
    # The median of a normal miss's size is 0.674 standard deviations.
    ratio = 0.674 / np.median(np.abs(misses) / errors)
    report("intervals", name, "Error bar ÷ the true scatter", ratio, "×")
    report("intervals", name, "Solved", int(is_solved.sum()))
    assert 1 / 2 < ratio < 2
