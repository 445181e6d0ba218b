import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LbfgsInvHessProduct, rosen, rosen_der

from pinnproj_fast.optimizers._lbfgs import InverseHessian, minimize_lbfgs
from pinnproj_fast.optimizers._line_search import strong_wolfe
from pinnproj_fast.optimizers._search import Limits, Sample, Search
from pinnproj_fast.optimizers._torch_lbfgs import minimize_with_torch

START = np.array([-1.2, 1.0] * 5)


def rosenbrock(x, scale=1.0):
    return scale * float(rosen(x)), scale * rosen_der(x)


def minimize(objective, start=START, **limits):
    search = Search(objective, start, Limits(**limits))
    minimize_lbfgs(search, 10)
    return search


def test_finds_the_minimum_in_as_few_evaluations_as_torch():
    ours = minimize(rosenbrock, gradient_tolerance=1e-3)
    theirs = Search(rosenbrock, START, Limits(gradient_tolerance=1e-3))
    minimize_with_torch(theirs, 10, torch.float64, lambda: None)
    assert ours.stop_reason == theirs.stop_reason == "gradient_tolerance"
    assert ours.evaluations <= 1.2 * theirs.evaluations
    np.testing.assert_allclose(minimize(rosenbrock).best.point, 1, atol=1e-9)


@pytest.mark.parametrize("scale", [2.0**-200, 2.0**200])
def test_the_scale_of_the_loss_changes_nothing(scale):
    plain, scaled = minimize(rosenbrock), minimize(lambda x: rosenbrock(x, scale))
    assert scaled.evaluations == plain.evaluations
    assert np.array_equal(scaled.best.point, plain.best.point)


@pytest.mark.parametrize(("size", "updates"), [(3, 1), (37, 4), (130, 11)])
def test_direction_matches_scipy(instruction_set, size, updates):
    rng, hessian = np.random.default_rng(0), InverseHessian(size, history=5)
    points, curvature = rng.standard_normal((updates + 1, size)), rng.uniform(1, 9, size)
    for old, new in itertools.pairwise(Sample(x, 0.0, curvature * x) for x in points):
        hessian.update(old, new)
    steps, gradient = np.diff(points, axis=0)[-5:], rng.standard_normal(size)
    changes = curvature * steps
    scale = steps[-1] @ changes[-1] / (changes[-1] @ changes[-1])
    expected = -scale * LbfgsInvHessProduct(steps, scale * changes).matvec(gradient)
    np.testing.assert_allclose(hessian.direction(gradient), expected, rtol=1e-10)


@given(st.integers(0, 10**6), st.floats(-8, 4))
def test_line_search_meets_the_strong_wolfe_conditions(seed, log_length):
    def evaluate(x):
        return Sample(x, *rosenbrock(x))

    start = evaluate(np.random.default_rng(seed).uniform(-2, 2, 4))
    found = strong_wolfe(evaluate, start, -(10**log_length) * start.gradient)
    step = found.point - start.point
    assert found.value <= start.value + 1e-4 * (start.gradient @ step)
    assert abs(found.gradient @ step) <= 0.9 * abs(start.gradient @ step)


@pytest.mark.parametrize(
    "bad", [(math.nan, 0.0), (math.inf, 0.0), (-math.inf, 0.0), (-1.0, math.nan)]
)
def test_backs_off_from_what_is_not_finite(bad):
    def fenced(x):
        return (bad[0], np.full(2, bad[1])) if abs(x).max() > 1e-3 else (float(x @ x), 2 * x)

    search = minimize(fenced, np.array([9e-4, -5e-4]), gradient_tolerance=1e-12)
    assert search.stop_reason == "gradient_tolerance"
    assert abs(search.best.point).max() < 1e-12


@pytest.mark.parametrize(
    ("objective", "limits", "reason"),
    [
        (rosenbrock, {"max_evaluations": 7}, "max_evaluations"),
        (rosenbrock, {"max_seconds": 1e-9}, "max_seconds"),
        (rosenbrock, {"stall_tolerance": 0.9, "stall_window": 5}, "no_progress"),
        (lambda x: (float(x @ x), -2 * x), {}, "no_progress"),
        (lambda x: (math.nan, x), {}, "not_finite"),
        (lambda x: (1.0, 0 * x), {}, "gradient_tolerance"),
    ],
)
def test_every_end_has_a_reason_and_keeps_the_best(objective, limits, reason):
    seen = []

    def recording(x):
        seen.append(objective(x)[0])
        return objective(x)

    search = minimize(recording, **limits)
    assert search.stop_reason == reason
    assert search.evaluations == len(seen) == limits.get("max_evaluations", len(seen))
    assert search.best.value == min(math.inf, *seen)


def test_ctrl_c_keeps_the_best_point():
    calls = itertools.count()

    def interrupted(x):
        if next(calls) == 20:
            raise KeyboardInterrupt
        return rosenbrock(x)

    search = minimize(interrupted)
    assert search.stop_reason == "interrupted"
    assert search.best.value == rosen(search.best.point) < rosen(START)


def test_goes_on_when_the_last_review_changes_the_objective():
    centres = [0.0]

    def review(final):
        if final and len(centres) == 1:
            centres.append(5.0)
            return True
        return False

    def bowl(x):
        return float(((x - centres[-1]) ** 2).sum()) + centres[-1], 2 * (x - centres[-1])

    search = Search(bowl, START, Limits(gradient_tolerance=1e-6))
    minimize_lbfgs(search, 10, review)
    np.testing.assert_allclose(search.best.point, 5, atol=1e-6)
