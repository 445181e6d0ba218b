import copy
import itertools
import math
import time

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LbfgsInvHessProduct, rosen, rosen_der

from pinnproj_fast.optimizers import (
    Adam,
    Budget,
    Lbfgs,
    Limits,
    Sample,
    SelfScaledBroyden,
    TorchLbfgs,
)
from pinnproj_fast.optimizers._line_search import strong_wolfe

START = np.array([-1.2, 1.0] * 5)


def rosenbrock(x, scale=1.0):
    return scale * float(rosen(x)), scale * rosen_der(x)


def minimize(loss, start=START, optimizer=None, before_step=lambda state: None, **limits):
    """The budget at the end, with the stop reason on it."""
    optimizer = optimizer or Lbfgs(10)
    budget = Budget(start, Limits(**{"stall_window": 100} | limits), time.perf_counter)
    state = optimizer.init(start)
    while not (reason := optimizer.terminate(state, budget)):
        before_step(state.memory)
        state = optimizer.step(loss, budget, state)
    budget.stop_reason = reason
    return budget


def test_finds_the_minimum_in_as_few_evaluations_as_torch():
    ours = minimize(rosenbrock, gradient_tolerance=1e-3)
    theirs = minimize(rosenbrock, optimizer=TorchLbfgs(10, torch.float64), gradient_tolerance=1e-3)
    assert ours.stop_reason == theirs.stop_reason == "gradient_tolerance"
    assert ours.evaluations <= 1.2 * theirs.evaluations
    np.testing.assert_allclose(minimize(rosenbrock).best.parameters, 1, atol=1e-9)


def test_torchs_steps_one_at_a_time_are_those_of_one_long_call():
    ours, theirs, theta = [], [], torch.tensor(START, requires_grad=True)
    minimize(lambda x: ours.append(x) or rosenbrock(x), optimizer=TorchLbfgs(10, torch.float64))

    def closure():
        theirs.append(theta.detach().numpy().copy())
        value, gradient = rosenbrock(theirs[-1])
        theta.grad = torch.tensor(gradient)
        return value

    options = {"tolerance_grad": 0, "history_size": 10, "line_search_fn": "strong_wolfe"}
    torch.optim.LBFGS([theta], max_iter=10_000, **options).step(closure)
    np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("optimizer", [Lbfgs(3), SelfScaledBroyden(1)], ids=str)
def test_a_state_says_when_a_later_step_has_changed_it(optimizer):
    kept = []

    def compare(state):
        if kept:
            before, arrays = kept.pop()
            pairs = ((getattr(before, name), array) for name, array in arrays.items())
            assert before.is_overwritten or all(np.array_equal(*pair) for pair in pairs)
        assert not state.is_overwritten
        kept.append((state, copy.deepcopy(vars(state))))

    assert minimize(rosenbrock, optimizer=optimizer, before_step=compare).evaluations > 50


@pytest.mark.parametrize("scale", [2.0**-200, 2.0**200])
def test_the_scale_of_the_loss_changes_nothing(scale):
    plain, scaled = minimize(rosenbrock), minimize(lambda x: rosenbrock(x, scale))
    assert scaled.evaluations == plain.evaluations
    assert np.array_equal(scaled.best.parameters, plain.best.parameters)


@pytest.mark.parametrize(("size", "updates"), [(3, 1), (37, 4), (130, 11)])
def test_direction_matches_scipy(instruction_set, size, updates):
    rng, lbfgs = np.random.default_rng(0), Lbfgs(history=5)
    state = lbfgs.init(np.zeros(size)).memory
    points, curvature = rng.standard_normal((updates + 1, size)), rng.uniform(1, 9, size)
    for old, new in itertools.pairwise(Sample(x, 0.0, curvature * x) for x in points):
        state = lbfgs.update(state, old, new)
    steps, gradient = np.diff(points, axis=0)[-5:], rng.standard_normal(size)
    changes = curvature * steps
    scale = steps[-1] @ changes[-1] / (changes[-1] @ changes[-1])
    expected = -scale * LbfgsInvHessProduct(steps, scale * changes).matvec(gradient)
    np.testing.assert_allclose(lbfgs.direction(state, gradient), expected, rtol=1e-10)


@given(st.integers(0, 10**6), st.floats(-8, 4))
def test_line_search_meets_the_strong_wolfe_conditions(seed, log_length):
    def evaluate(x):
        return Sample(x, *rosenbrock(x))

    start = evaluate(np.random.default_rng(seed).uniform(-2, 2, 4))
    found = strong_wolfe(evaluate, start, -(10**log_length) * start.gradient)
    step = found.parameters - start.parameters
    assert found.value <= start.value + 1e-4 * (start.gradient @ step)
    assert abs(found.gradient @ step) <= 0.9 * abs(start.gradient @ step)


@pytest.mark.parametrize(
    "bad", [(math.nan, 0.0), (math.inf, 0.0), (-math.inf, 0.0), (-1.0, math.nan)]
)
def test_backs_off_from_what_is_not_finite(bad):
    def fenced(x):
        return (bad[0], np.full(2, bad[1])) if abs(x).max() > 1e-3 else (float(x @ x), 2 * x)

    budget = minimize(fenced, np.array([9e-4, -5e-4]), gradient_tolerance=1e-12)
    assert budget.stop_reason == "gradient_tolerance"
    assert abs(budget.best.parameters).max() < 1e-12


@pytest.mark.parametrize(
    ("loss", "limits", "reason"),
    [
        (rosenbrock, {"max_evaluations": 7}, "max_evaluations"),
        (rosenbrock, {"max_seconds": 1e-9}, "max_seconds"),
        (rosenbrock, {"stall_tolerance": 0.9, "stall_window": 5}, "no_progress"),
        (lambda x: (float(x @ x), -2 * x), {}, "no_progress"),
        (lambda x: (math.nan, x), {}, "not_finite"),
        (lambda x: (1.0, 0 * x), {}, "gradient_tolerance"),
    ],
)
def test_every_end_has_a_reason_and_keeps_the_best(loss, limits, reason):
    seen = []

    def recording(x):
        seen.append(loss(x)[0])
        return loss(x)

    budget = minimize(recording, **limits)
    assert budget.stop_reason == reason
    assert budget.evaluations == len(seen) == limits.get("max_evaluations", len(seen))
    assert budget.best.value == min(math.inf, *seen)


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
    rng, one, three = np.random.default_rng(size), SelfScaledBroyden(1), SelfScaledBroyden(3)
    states = {broyden: broyden.init(np.zeros(size)).memory for broyden in (one, three)}
    curvature, x, matrix = rng.uniform(1, 50, size), rng.standard_normal(size), None
    for alpha in rng.uniform(0.3, 1.2, 6):
        g = curvature * x
        s = alpha * (-g / np.linalg.norm(g) if matrix is None else one.direction(states[one], g))
        y = curvature * s
        if matrix is None:
            matrix = np.eye(size) * (s @ y) / (y @ y)
        matrix = published_update(matrix, s, y, g, -(s @ s) / (s @ matrix @ g))
        samples = Sample(x, 0.0, g), Sample(x + s, 0.0, curvature * (x + s))
        states = {broyden: broyden.update(state, *samples) for broyden, state in states.items()}
        x = x + s
    for vector in (curvature * x, rng.standard_normal(size)):
        found = [broyden.direction(state, vector) for broyden, state in states.items()]
        np.testing.assert_allclose(found[0], -matrix @ vector, rtol=1e-7, atol=1e-12)
        assert np.array_equal(*found)


@pytest.mark.parametrize("damage", [1.0, -1.0, math.nan])
def test_broyden_finds_the_minimum_even_if_its_matrix_goes_bad(damage):
    steps = itertools.count()

    def spoil(state):
        if next(steps) == 20:
            state.tiles *= damage

    budget = minimize(rosenbrock, START, SelfScaledBroyden(1), spoil, gradient_tolerance=1e-9)
    np.testing.assert_allclose(budget.best.parameters, 1, atol=1e-9)
    assert budget.evaluations < 300


def test_adam_is_torchs():
    seen, theta = [], torch.tensor(START, requires_grad=True)
    minimize(lambda x: seen.append(x) or rosenbrock(x), START, Adam(1e-4), max_evaluations=101)
    adam = torch.optim.Adam([theta], lr=1e-4)
    for _ in range(100):
        theta.grad = torch.tensor(rosen_der(theta.detach().numpy()))
        adam.step()
    np.testing.assert_allclose(seen[100], theta.detach(), rtol=1e-12)
