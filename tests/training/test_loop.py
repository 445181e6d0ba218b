"""The loop itself, on losses whose course is known."""

import itertools
from functools import partial
from types import SimpleNamespace

import numpy as np
from posed import Posed

import pinnproj_fast as pp
from pinnproj_fast.training import Monitor, optimise

SMALL = {"collocation_points": 30, "data_points": 10, "hidden_layers": 1, "width": 4}


def training_on(loss, method="pinn", **changes):
    training = Posed.of(pp.problem("kdv"), "native", method, **SMALL | changes).training()
    training.loss = SimpleNamespace(of=lambda objective: partial(loss, objective))
    return training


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

    training = training_on(interrupted)
    assert optimise(training, Monitor()) == "interrupted"
    best = training.budget.best
    assert best.value == bowl(best.parameters)[0] == min(seen) < seen[0]


def test_it_goes_on_when_the_last_check_adds_nodes():
    def loss(objective, theta):
        return bowl(theta, 0.1 if objective.nodes.counts == [2, 2] else 0.2)

    training = training_on(loss, "proj", time_nodes=2, space_nodes=2)
    training.schedule.next_check = 10**9
    optimise(training, Monitor())
    np.testing.assert_allclose(training.budget.best.parameters, 0.2, atol=1e-6)


def test_the_warm_up_is_no_stall_and_hands_over_to_the_optimizer():
    limits = {"adam_steps": 100, "learning_rate": 1e-6, "stall_window": 30}
    training, names = training_on(lambda _, theta: bowl(theta), **limits), []
    monitor = Monitor(lambda *_: names.append(training.optimizer.name))
    assert optimise(training, monitor) == "gradient_tolerance"
    assert names == ["adam"] * 100 + ["lbfgs"] * (len(names) - 100)
    assert len(names) > 100
