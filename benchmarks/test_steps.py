"""The time of a training step at the paper's size. A step is one evaluation, optimizer included."""

from dataclasses import replace
from functools import cache, partial
from itertools import pairwise

import numpy as np
import pytest
import torch
from eager_kdv import EagerKdv
from posed import Posed

import pinnproj_fast as pp
from pinnproj_fast.engines import TaylorPlan, select_engine
from pinnproj_fast.problems import RECIPES
from pinnproj_fast.training import Monitor, optimise

STEPS = 150  # Enough to fill the optimizer's history, and to include a check of the moments.
FASTER = "The native PINN-Proj step is faster by"
UNPROJECTED = {
    "deepxde": "PINN, DeepXDE",
    "eager": "PINN, eager torch",
    "reference": "PINN, `reference`",
}


def assert_agree(found, expected, tolerance=1e-3):
    assert found[0] == pytest.approx(expected[0], rel=tolerance)
    assert np.linalg.norm(found[1] - np.asarray(expected[1])) <= tolerance * np.linalg.norm(
        found[1]
    )


def posed(name, method, engine="native", **settings):
    return Posed.of(pp.problem(name), engine, method, **settings)


def assert_right(subject):
    """On a fiftieth of its points, its loss and gradient are the reference engine's."""
    shard, theta = subject.objective.shard(0, 50), subject.start()
    oracle, _ = select_engine("reference", shard, replace(subject.settings, dtype="float64"))
    found = type(subject.engine)(subject.settings.dtype, "cpu").loss_and_gradient(shard, theta)
    assert_agree(found, oracle.loss_and_gradient(shard, theta), tolerance=0.02)


@cache
def trained(name):
    """A projection with all the moment nodes that a whole run ends with."""
    subject = posed(name, "proj")
    optimise(training := subject.training(), Monitor())
    subject.objective = training.objective
    assert_right(subject)
    return subject


def stepping(subject, steps=STEPS):
    def take_steps():
        training = subject.training(max_evaluations=steps, gradient_tolerance=0.0)
        # These few steps are timed, and a whole run's log costs far less for each step.
        training.term_losses = dict
        losses = []
        optimise(training, Monitor(lambda loss, *_: losses.append(loss)))
        assert training.budget.evaluations == steps
        assert losses[-1] < losses[0] / 2
        subject.objective = training.objective

    return take_steps


def repeated(function, times):
    return lambda: [function() for _ in range(times)]


@pytest.fixture(scope="module")
def eager():
    plain = posed("kdv", "pinn")
    baseline = EagerKdv(plain.objective, plain.start())
    assert_agree(plain(plain.start()), baseline.step())
    return baseline


def test_native_against_its_peers(race, report, eager):
    from deepxde_peer import loss_and_gradient, same_kdv

    plain, oracle = posed("kdv", "pinn"), posed("kdv", "pinn", "reference")
    peer = same_kdv(plain.objective, plain.start())
    assert_agree(plain(plain.start()), loss_and_gradient(peer))
    assert_agree(plain(plain.start()), oracle(plain.start()))
    seconds, ratios = race(
        stepping(trained("kdv")),
        7,
        deepxde=repeated(lambda: loss_and_gradient(peer), 5),
        eager=repeated(eager.step, 5),
        reference=repeated(lambda: oracle(plain.start()), 5),
    )
    for name, row in UNPROJECTED.items():
        report("steps", row, "Time", ratios[name] * seconds / 5e-3, "ms")
        goal = "" if name == "reference" else "≥ 10"
        report("steps", row, FASTER, ratios[name] * STEPS / 5, "×", goal)
    report("steps", "PINN-Proj, `native`", "Time", seconds / STEPS * 1e3, "ms")


def test_compiled_against_eager(race, report, eager):
    built_in = trained("kdv")
    nodes = {
        "time_nodes": built_in.objective.nodes.time_count,
        "space_nodes": built_in.objective.nodes.space_count,
    }
    subject = posed("kdv", "proj", "compiled", **nodes)
    assert_agree(subject(subject.start()), built_in(subject.start()))
    seconds, ratios = race(stepping(subject, 60), 3, eager=repeated(eager.step, 6))
    row = "PINN-Proj, `compiled`"
    report("steps", row, "Time", seconds / 60e-3, "ms")
    report("steps", row, "Faster than the eager PINN", ratios["eager"] * 60 / 6, "×", "≥ 3")


def test_native_against_the_papers_algorithm(race, report):
    subject = trained("kdv")
    paper = EagerKdv(subject.objective, subject.start())
    # Its gradient differs by design, as it drops terms. Its projected values must not.
    t, x = paper.data_points.T
    model = subject.ansatz.model(subject.start())
    torch.testing.assert_close(paper.projected(t, x), model(t, x), rtol=0, atol=1e-4)
    seconds, ratios = race(stepping(subject), 2, paper=lambda: paper.step(project=True))
    row = "PINN-Proj, the paper's algorithm"
    report("steps", row, "Time", ratios["paper"] * seconds * 1e3, "ms")
    report("steps", row, FASTER, ratios["paper"] * STEPS, "×")


def test_the_reference_engine_with_the_projection(benchmark, report):
    oracle, built_in = posed("kdv", "proj", "reference"), trained("kdv")
    found = benchmark.pedantic(oracle, (oracle.start(),))  # Once: it takes many seconds.
    assert_agree(built_in(oracle.start()), found, tolerance=0.02)
    report("steps", "PINN-Proj, `reference`", "Time", benchmark.stats["median"] * 1e3, "ms")


@pytest.mark.parametrize("name", RECIPES)
def test_cost_of_the_projection(race, report, name):
    subject = trained(name)
    seconds, ratios = race(stepping(subject), 5, plain=stepping(posed(name, "pinn")))
    nodes = " × ".join(
        map(str, [subject.objective.nodes.time_count, *subject.objective.nodes.rule.shape])
    )
    row, goal = f"`{name}`, {nodes} nodes", "≤ 1.6" if name == "advection2d" else "≤ 1.3"
    report("projection", row, "Native PINN-Proj step", seconds / STEPS * 1e3, "ms")
    report("projection", row, "Over the native plain PINN", 1 / ratios["plain"], "×", goal)


def test_share_of_the_optimizer(race, report):
    subject = trained("kdv")
    start = subject.start()
    _, ratios = race(stepping(subject), 3, bare=repeated(lambda: subject(start), STEPS))
    row = "a step's share outside the loss and gradient"
    report("kernel", row, "Measured", 100 * (1 - ratios["bare"]), "%")


def test_share_of_sgemm(race, report):
    subject, matrix = posed("kdv", "pinn"), torch.randn(2048, 2048)
    assert_right(subject)
    start, widths = subject.start(), subject.ansatz.network.layer_sizes
    seconds, ratios = race(repeated(lambda: subject(start), 20), 9, sgemm=lambda: matrix @ matrix)
    # Only the products that the kernel does: forward, weight gradient, and back but for one layer.
    products = 3 * sum(a * b for a, b in pairwise(widths)) - widths[0] * widths[1]
    terms, plan_for = subject.objective.terms, partial(TaylorPlan.for_term, subject.ansatz)
    rows = sum(len(term.points) * plan_for(term).channel_count for term in terms)
    rate, sgemm = 20 * 2 * products * rows / seconds, 2 * 2048**3 / (ratios["sgemm"] * seconds)
    report("kernel", "torch's sgemm, 2048³", "Measured", sgemm / 1e9, "GFLOP/s")
    report("kernel", "the kernel's matrix work, beside that", "Measured", 100 * rate / sgemm, "%")


def test_ten_times_the_points(race, report):
    small, large = (posed("kdv", "proj", collocation_points=n) for n in (10_000, 100_000))
    assert_right(large)
    assert large(large.start())[0] == pytest.approx(small(small.start())[0], rel=0.1)
    _, ratios = race(stepping(large, 20), 3, small=stepping(small, 20))
    report("kernel", "a step at ten times the points", "Measured", 1 / ratios["small"], "×", "≤ 10")


def test_an_equation_of_your_own(race, report):
    problem = pp.Problem(
        "u_t + 6*u*u_x + u_xxx", {"x": (-10, 10)}, (0, 1), "sech(x)^2", "dirichlet"
    )
    own, built_in = Posed.of(problem, "native"), trained("kdv")
    assert_right(own)
    start = built_in.start()
    _, ratios = race(repeated(lambda: own(start), 20), 9, kdv=repeated(lambda: built_in(start), 20))
    row = "your own third-order equation, over `kdv`"
    report("kernel", row, "Measured", 1 / ratios["kdv"], "×", "≤ 1.1")


@pytest.mark.parametrize("name", ["advection1d", "kdv"])
def test_cost_of_broydens_update(race, report, name):
    subject = posed(name, "proj", preset="accurate", resample_every=0)
    assert_right(subject)
    start = subject.start()
    _, ratios = race(stepping(subject), 5, bare=repeated(lambda: subject(start), STEPS))
    row = f"Broyden's update and line search, over the loss of `{name}`"
    report("kernel", row, "Measured", 1 / ratios["bare"] - 1, "×", "≤ 1")
