"""The engines' agreement at the paper's size, at initial and at trained weights."""

import numpy as np
import pytest

import pinnproj_fast as pp
from pinnproj_fast.problems import RECIPES
from pinnproj_fast.training import build_loss, select_engine

pytestmark = pytest.mark.full


def gaps(name, method, engines, **settings):
    """Each engine's loss and gradient beside the reference's, at initial and trained weights.

    With the paper's network, and Inductor. Fewer points keep the reference engine affordable.
    """
    problem, few = pp.problem(name), {"collocation_points": 500}

    def build(engine, **changes):
        loss, _, chosen = build_loss(problem, method, "both", "paper", 0, few | changes)
        return select_engine(engine, loss, chosen)[0]

    oracle, built = build("reference", dtype="float64"), [build(e, **settings) for e in engines]
    trained = pp.train(problem, method, preset="paper", **few).model.theta.detach().numpy()
    for theta in (oracle.loss.network.initial_parameters(0), trained):
        value, gradient = oracle(theta)
        for engine in built:
            engine.refine(theta, engine(theta)[0])
            found = engine(theta)
            size, gap = np.linalg.norm(gradient), np.linalg.norm(found[1] - gradient)
            yield abs(found[0] / value - 1), gap / size, gap / max(size, value**0.5)


@pytest.mark.parametrize("method", ["pinn", "soft", "proj"])
@pytest.mark.parametrize("name", RECIPES)
def test_engines_agree_with_refined_nodes(benchmark, report, name, method):
    refined = {"dtype": "float64", "time_nodes": 64, "space_nodes": 256}
    worst = benchmark.pedantic(
        lambda: np.max(list(gaps(name, method, ["native", "compiled"], **refined)))
    )
    report("agreement", f"`{name}`, {method}", "float64, refined nodes", worst)
    assert worst <= 1e-8


@pytest.mark.parametrize("method", ["pinn", "soft", "proj"])
@pytest.mark.parametrize("name", RECIPES)
def test_engines_agree_with_the_defaults(benchmark, report, name, method):
    loss, _, gradient = benchmark.pedantic(
        lambda: np.max(list(gaps(name, method, ["native"])), axis=0)
    )
    report("agreement", f"`{name}`, {method}", "defaults, loss", loss)
    report("agreement", f"`{name}`, {method}", "defaults, gradient", gradient)
    assert loss <= 0.05
    assert gradient <= 0.5
