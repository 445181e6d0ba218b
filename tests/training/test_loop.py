"""The loop itself, on losses whose course is known."""

import itertools
from types import SimpleNamespace

import numpy as np
from posed import Posed

import pinnproj_fast as pp
from pinnproj_fast.training._loop import optimise
from pinnproj_fast.training._state import begin

SMALL = {"collocation_points": 30, "data_points": 10, "hidden_layers": 1, "width": 4}


def begin_with(loss, method="pinn", **changes):
    posed = Posed.of(pp.problem("kdv"), "native", method, **SMALL | changes)
    stand_in = SimpleNamespace(loss_and_gradient=loss)
    return begin(posed.engine, posed.objective, posed.settings, loss=stand_in)


def bowl(theta, centre=1.0):
    curvature = np.linspace(1, 50, theta.size)
    return float(curvature @ (theta - centre) ** 2), 2 * curvature * (theta - centre)


def test_ctrl_c_keeps_the_best_parameters():
    calls, seen = itertools.count(), []

    def interrupted(objective, theta):
        if next(calls) == 10:
            raise KeyboardInterrupt
        seen.append(bowl(theta)[0])
        return bowl(theta)

    run, state = begin_with(interrupted)
    assert optimise(run, state) == "interrupted"
    assert state.budget.best.value == bowl(state.budget.best.parameters)[0] == min(seen) < seen[0]


def test_it_goes_on_when_the_last_check_adds_nodes():
    def loss(objective, theta):
        return bowl(theta, 0.1 if objective.nodes.counts == [2, 2] else 0.2)

    run, state = begin_with(loss, "proj", time_nodes=2, space_nodes=2)
    state.next_check = 10**9
    optimise(run, state)
    np.testing.assert_allclose(state.budget.best.parameters, 0.2, atol=1e-6)


def test_the_warm_up_is_no_stall_and_hands_over_to_the_optimizer():
    limits = {"adam_steps": 100, "learning_rate": 1e-6, "stall_window": 30}
    run, state = begin_with(lambda _, theta: bowl(theta), **limits)
    assert optimise(run, state) == "gradient_tolerance"
    assert state.budget.evaluations > state.warm_up.steps == 100
