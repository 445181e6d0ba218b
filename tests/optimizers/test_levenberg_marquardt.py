"""On small least-squares problems whose minima are known."""

import time
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from pinnproj_fast.optimizers import (
    Budget,
    LevenbergMarquardt,
    Limits,
    Linearisation,
    _levenberg_marquardt,
)


def linearise(residuals, theta):
    rows = torch.autograd.functional.jacobian(residuals, torch.tensor(theta))

    def probe(at):
        values = residuals(torch.tensor(at))
        return float(values @ values), values @ rows

    return Linearisation(*probe(theta), (rows.T @ rows).tril(), probe)


def minimise(residuals, theta, steps, **limits):
    """The parameters, and the loss before each step. The list of losses has the stop reason."""
    optimizer, losses = LevenbergMarquardt(), Losses()

    def recording(_, at):
        local = linearise(residuals, at)
        losses.append(local.value)
        return local

    problem = SimpleNamespace(linearise=recording, batch_loss=None)
    budget = Budget(theta, Limits(**{"gradient_tolerance": -1} | limits), time.perf_counter)
    state = optimizer.init(theta)
    while len(losses) < steps and not optimizer.terminate(state, budget):
        state = optimizer.step(problem, budget, state)
    losses.stop_reason = optimizer.terminate(state, budget)
    return budget.best.parameters, losses


class Losses(list):
    stop_reason = None


def valley(theta):
    return torch.stack([1000 * (theta[1] - theta[0] ** 2), 1 - theta[0]])


@settings(max_examples=15)
@given(seed=st.integers(0, 1000), scale=st.sampled_from([1e-9, 1.0, 1e9]))
def test_a_linear_problem_in_any_units(seed, scale):
    rng = np.random.default_rng(seed)
    matrix, values = torch.tensor(rng.normal(size=(12, 5))), torch.tensor(rng.normal(size=12))
    found, _ = minimise(lambda theta: scale * (matrix @ theta - values), np.zeros(5), 6)
    np.testing.assert_allclose(found, np.linalg.lstsq(matrix, values)[0], atol=1e-7)


def test_the_corrections_follow_a_bent_valley_in_far_fewer_steps(monkeypatch):
    def steps_needed():
        found, losses = minimise(valley, np.array([-1.2, 1.0]), 1000)
        np.testing.assert_allclose(found, 1, atol=1e-9)
        assert losses == sorted(losses, reverse=True)
        return sum(loss > 1e-16 for loss in losses)

    corrected = steps_needed()
    monkeypatch.setattr(_levenberg_marquardt, "_CORRECTIONS", 0)
    assert 4 * corrected < steps_needed()


def test_it_backs_off_from_where_the_residuals_are_not_finite():
    found, _ = minimise(lambda theta: theta.log() + 5, np.array([9.0]), 40)
    np.testing.assert_allclose(found, np.exp(-5))


def test_a_singular_matrix_is_damped():
    found, _ = minimise(lambda theta: (theta.sum() - 2)[None], np.zeros(4), 30)
    np.testing.assert_allclose(found, 0.5)


@pytest.mark.parametrize(("start", "reason"), [(0.0, "no_progress"), (np.nan, "not_finite")])
def test_it_says_why_it_cannot_step(start, reason):
    assert minimise(lambda x: x * x + 1, np.array([start]), 2)[1].stop_reason == reason


def test_a_limit_inside_a_step_keeps_what_the_step_has_gained():
    found, losses = minimise(lambda x: x - 1, np.zeros(1), 9, max_evaluations=2)
    assert (losses.stop_reason, len(losses)) == ("max_evaluations", 1)
    np.testing.assert_allclose(found, 1, atol=1e-3)
