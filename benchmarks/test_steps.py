"""The time of a training step at the paper's size. A step is one evaluation, optimizer included."""

from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
import torch
from deepxde_peer import loss_and_gradient, same_kdv
from eager_kdv import EagerKdv

import pinnproj_fast as pp
from pinnproj_fast.problems import RECIPES
from pinnproj_fast.training import Run, build_loss, select_engine

STEPS = 150  # Enough to fill the optimizer's history, and to include a check of the moments.
FASTER = "The native PINN-Proj step is faster by"
UNPROJECTED = {
    "deepxde": "PINN, DeepXDE",
    "eager": "PINN, eager torch",
    "reference": "PINN, `reference`",
}


def engine_for(name, method, engine="native", **settings):
    loss, _, chosen = build_loss(pp.problem(name), method, "both", "paper", 0, settings)
    return select_engine(engine, loss, chosen)[0]


def start_of(engine):
    return engine.loss.network.initial_parameters(0)


def assert_agree(found, expected, tolerance=1e-3):
    assert found[0] == pytest.approx(expected[0], rel=tolerance)
    assert np.linalg.norm(found[1] - np.asarray(expected[1])) <= tolerance * np.linalg.norm(
        found[1]
    )


@cache
def trained(name):
    """A projecting engine with all the moment nodes that a whole run ends with."""
    engine = engine_for(name, "proj")
    Run(engine, start_of(engine)).optimise()
    few = {"collocation_points": 200, "data_points": 20}
    nodes = {"time_nodes": engine.nodes.time_count, "space_nodes": engine.nodes.space_count}
    small, oracle = (
        engine_for(name, "proj", **few, **nodes),
        engine_for(name, "proj", "reference", **few),
    )
    assert_agree(small(start_of(small)), oracle(start_of(small)), tolerance=0.02)
    return engine


def stepping(engine, steps=STEPS):
    def run():
        limits = {"max_evaluations": steps, "gradient_tolerance": 0.0}
        engine.settings = replace(engine.settings, **limits)
        assert Run(engine, start_of(engine)).optimise().evaluations == steps

    return run


def repeated(function, times):
    return lambda: [function() for _ in range(times)]


@pytest.fixture(scope="module")
def eager():
    plain = engine_for("kdv", "pinn")
    baseline = EagerKdv(plain.loss, start_of(plain))
    assert_agree(plain(start_of(plain)), baseline.step())
    return baseline


def test_native_against_its_peers(race, report, eager):
    plain, oracle = engine_for("kdv", "pinn"), engine_for("kdv", "pinn", "reference")
    peer = same_kdv(plain.loss, start_of(plain))
    assert_agree(plain(start_of(plain)), loss_and_gradient(peer))
    assert_agree(plain(start_of(plain)), oracle(start_of(plain)))
    seconds, ratios = race(
        stepping(trained("kdv")),
        7,
        deepxde=repeated(lambda: loss_and_gradient(peer), 5),
        eager=repeated(eager.step, 5),
        reference=repeated(lambda: oracle(start_of(plain)), 5),
    )
    for name, row in UNPROJECTED.items():
        report("steps", row, "Time", ratios[name] * seconds / 5e-3, "ms")
        goal = "" if name == "reference" else "≥ 10"
        report("steps", row, FASTER, ratios[name] * STEPS / 5, "×", goal)
    report("steps", "PINN-Proj, `native`", "Time", seconds / STEPS * 1e3, "ms")


def test_compiled_against_eager(race, report, eager):
    twin = trained("kdv")
    nodes = {"time_nodes": twin.nodes.time_count, "space_nodes": twin.nodes.space_count}
    engine = engine_for("kdv", "proj", "compiled", **nodes)
    assert_agree(engine(start_of(engine)), twin(start_of(engine)))
    seconds, ratios = race(stepping(engine, 60), 3, eager=repeated(eager.step, 6))
    row = "PINN-Proj, `compiled`"
    report("steps", row, "Time", seconds / 60e-3, "ms")
    report("steps", row, "Faster than the eager PINN", ratios["eager"] * 60 / 6, "×", "≥ 3")


def test_native_against_the_papers_algorithm(race, report):
    engine = trained("kdv")
    paper = EagerKdv(engine.loss, start_of(engine))
    # Its gradient differs by design, as it drops terms. Its projected values must not.
    t, x = paper.data_points.T
    loss = engine.loss
    model = pp.Model(loss.network, start_of(engine), loss.grid, loss.targets, loss.fields)
    torch.testing.assert_close(paper.projected(t, x), model(t, x), rtol=0, atol=1e-4)
    seconds, ratios = race(stepping(engine), 2, paper=lambda: paper.step(project=True))
    row = "PINN-Proj, the paper's algorithm"
    report("steps", row, "Time", ratios["paper"] * seconds * 1e3, "ms")
    report("steps", row, FASTER, ratios["paper"] * STEPS, "×")


def test_the_reference_engine_with_the_projection(benchmark, report):
    oracle, twin = engine_for("kdv", "proj", "reference"), trained("kdv")
    found = benchmark.pedantic(oracle, (start_of(oracle),))  # Once: it takes many seconds.
    assert_agree(twin(start_of(oracle)), found, tolerance=0.02)
    report("steps", "PINN-Proj, `reference`", "Time", benchmark.stats["median"] * 1e3, "ms")


@pytest.mark.parametrize("name", RECIPES)
def test_cost_of_the_projection(race, report, name):
    engine = trained(name)
    seconds, ratios = race(stepping(engine), 5, plain=stepping(engine_for(name, "pinn")))
    nodes = " × ".join(map(str, [engine.nodes.time_count, *engine.nodes.rule.shape]))
    row, goal = f"`{name}`, {nodes} nodes", "≤ 1.6" if name == "advection2d" else "≤ 1.3"
    report("projection", row, "Native PINN-Proj step", seconds / STEPS * 1e3, "ms")
    report("projection", row, "Over the native plain PINN", 1 / ratios["plain"], "×", goal)


def test_share_of_the_optimizer(race, report):
    engine = trained("kdv")
    start = start_of(engine)
    _, ratios = race(stepping(engine), 3, bare=repeated(lambda: engine(start), STEPS))
    row = "a step's share outside the loss and gradient"
    report("kernel", row, "Measured", 100 * (1 - ratios["bare"]), "%")


def test_share_of_sgemm(race, report):
    engine, matrix = engine_for("kdv", "pinn"), torch.randn(2048, 2048)
    start, widths = start_of(engine), engine.loss.network.widths
    seconds, ratios = race(repeated(lambda: engine(start), 20), 9, sgemm=lambda: matrix @ matrix)
    # Only the products that the kernel does: forward, weight gradient, and back but for one layer.
    products = 3 * sum(a * b for a, b in pairwise(widths)) - widths[0] * widths[1]
    rows = sum(len(t.points) * engine.plan_for(t).channel_count for t in engine.loss.terms)
    rate, sgemm = 20 * 2 * products * rows / seconds, 2 * 2048**3 / (ratios["sgemm"] * seconds)
    report("kernel", "torch's sgemm, 2048³", "Measured", sgemm / 1e9, "GFLOP/s")
    report("kernel", "the kernel's matrix work, beside that", "Measured", 100 * rate / sgemm, "%")


def test_ten_times_the_points(race, report):
    small, large = (engine_for("kdv", "proj", collocation_points=n) for n in (10_000, 100_000))
    assert large(start_of(large))[0] == pytest.approx(small(start_of(small))[0], rel=0.1)
    _, ratios = race(stepping(large, 20), 3, small=stepping(small, 20))
    report("kernel", "a step at ten times the points", "Measured", 1 / ratios["small"], "×", "≤ 10")


def test_an_equation_of_your_own(race, report):
    built_in = engine_for("kdv", "proj")
    problem = pp.Problem(
        "u_t + 6*u*u_x + u_xxx", {"x": (-10, 10)}, (0, 1), "sech(x)^2", "dirichlet"
    )
    loss, _, chosen = build_loss(problem, "proj", "both", "paper", 0, {})
    own, start = select_engine("native", loss, chosen)[0], start_of(built_in)
    assert own(start)[1].shape == built_in(start)[1].shape
    _, ratios = race(repeated(lambda: own(start), 20), 9, kdv=repeated(lambda: built_in(start), 20))
    row = "your own third-order equation, over `kdv`"
    report("kernel", row, "Measured", 1 / ratios["kdv"], "×", "≈ 1")


@pytest.mark.parametrize("name", ["advection1d", "kdv"])
def test_cost_of_broydens_update(race, report, name):
    loss, _, chosen = build_loss(pp.problem(name), "proj", "both", "accurate", 0, {})
    engine = select_engine("native", loss, replace(chosen, resample_every=0))[0]
    start = start_of(engine)
    _, ratios = race(stepping(engine), 5, bare=repeated(lambda: engine(start), STEPS))
    row = f"Broyden's update and line search, over the loss of `{name}`"
    report("kernel", row, "Measured", 1 / ratios["bare"] - 1, "×", "≤ 1")
