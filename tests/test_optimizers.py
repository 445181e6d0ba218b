import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LbfgsInvHessProduct, rosen, rosen_der

from pinnproj_fast.optimizers._broyden import Broyden
from pinnproj_fast.optimizers._descent import Descent
from pinnproj_fast.optimizers._lbfgs import Lbfgs
from pinnproj_fast.optimizers._line_search import strong_wolfe
from pinnproj_fast.optimizers._search import Limits, Sample, Search
from pinnproj_fast.optimizers._torch_lbfgs import minimize_with_torch

START = np.array([-1.2, 1.0] * 5)


def rosenbrock(x, scale=1.0):
    return scale * float(rosen(x)), scale * rosen_der(x)


def minimize(objective, start=START, **limits):
    search = Search(objective, start, Limits(**limits))
    Descent(search, Lbfgs(start.size, 10)).run()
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
    rng, hessian = np.random.default_rng(0), Lbfgs(size, history=5)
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
    Descent(search, Lbfgs(START.size, 10)).run(review)
    np.testing.assert_allclose(search.best.point, 5, atol=1e-6)


def published_update(matrix, s, y, g, alpha):
    """Self-scaled Broyden as Urbán, Stefanou and Pons give it."""
    image = matrix @ y
    h, b = y @ image / (y @ s), -alpha * (s @ g) / (y @ s)
    a = b * h - 1
    rho = min(1, h * (1 - math.sqrt(abs(a) / (1 + a))))
    theta = max((rho - 1) / a, min(1 / rho, (1 - b) / b))
    sigma = 1 + a * theta
    q, r = abs(sigma) ** (1 / (1 - len(s))), min(1, 1 / b)
    tau = min(r * q, sigma) if theta <= 0 else r * min(q, 1 / theta)
    v = s / (y @ s) - image / (y @ image)
    inner = (1 - theta) / sigma * (y @ image) * np.outer(v, v) - np.outer(image, image) / (
        y @ image
    )
    return (matrix + inner) / tau + np.outer(s, s) / (y @ s)


@pytest.mark.parametrize("size", [3, 8, 37, 203])
def test_broyden_follows_the_published_update(instruction_set, size):
    rng, hessians = np.random.default_rng(size), [Broyden(size, threads) for threads in (1, 3)]
    curvature, x, matrix = rng.uniform(1, 50, size), rng.standard_normal(size), None
    for alpha in rng.uniform(0.3, 1.2, 6):
        g = curvature * x
        s = alpha * hessians[0].direction(g)
        y = curvature * s
        if matrix is None:
            matrix = np.eye(size) * (s @ y) / (y @ y)
        matrix = published_update(matrix, s, y, g, -(s @ s) / (s @ matrix @ g))
        for hessian in hessians:
            hessian.update(Sample(x, 0.0, g), Sample(x + s, 0.0, curvature * (x + s)))
        x = x + s
    for vector in (curvature * x, rng.standard_normal(size)):
        found = [hessian.direction(vector) for hessian in hessians]
        np.testing.assert_allclose(found[0], -matrix @ vector, rtol=1e-7, atol=1e-12)
        assert np.array_equal(*found)


@pytest.mark.parametrize("damage", [None, -1.0, math.nan])
def test_broyden_finds_the_minimum_even_if_its_matrix_goes_bad(damage):
    search, hessian = Search(rosenbrock, START, Limits(1e-9)), Broyden(START.size, 1)
    steps = itertools.count()

    def review(final):
        if next(steps) == 20 and damage:
            hessian.state()["tiles"][:] *= damage
        return False

    Descent(search, hessian).run(review)
    np.testing.assert_allclose(search.best.point, 1, atol=1e-9)
    assert search.evaluations < 300


def test_the_warm_up_is_torchs_adam():
    seen, point = [], torch.tensor(START, requires_grad=True)
    search = Search(lambda x: seen.append(x) or rosenbrock(x), START, Limits(1e-6, 0.01, 30))
    Descent(search, Broyden(START.size, 1), adam_steps=100, rate=1e-4).run()
    adam = torch.optim.Adam([point], lr=1e-4)
    for _ in range(100):
        point.grad = torch.tensor(rosen_der(point.detach().numpy()))
        adam.step()
    np.testing.assert_allclose(seen[100], point.detach(), rtol=1e-12)
    assert search.stop_reason == "gradient_tolerance"
