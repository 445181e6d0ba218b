"""The engines' agreement at the paper's size, and the accuracy of the default moment nodes."""

from statistics import geometric_mean

import numpy as np
import pytest
from posed import Posed

import pinnproj_fast as pp
from pinnproj_fast.problems import RECIPES

pytestmark = pytest.mark.full


def gaps(name, method):
    """The fast engines' loss and gradient beside the reference's, at initial and trained weights.

    With the paper's network, and Inductor. Fewer points keep the reference engine affordable.
    """
    problem, few = pp.problem(name), {"collocation_points": 500}
    refined = {"dtype": "float64", "time_nodes": 64, "space_nodes": 256}
    oracle, *fast = (
        Posed.of(problem, engine, method, **few, **refined)
        for engine in ("reference", "native", "compiled")
    )
    trained = pp.train(problem, method, preset="paper", **few).model.theta.detach().numpy()
    for theta in (oracle.start(), trained):
        value, gradient = oracle(theta)
        for found in (engine(theta) for engine in fast):
            yield abs(found[0] / value - 1)
            yield np.linalg.norm(found[1] - gradient) / np.linalg.norm(gradient)


@pytest.mark.parametrize("method", ["pinn", "soft", "proj"])
@pytest.mark.parametrize("name", RECIPES)
def test_engines_agree_with_refined_nodes(benchmark, report, name, method):
    worst = benchmark.pedantic(lambda: max(gaps(name, method)))
    report("agreement", f"`{name}`", method, worst)
    assert worst <= 1e-8


@pytest.mark.parametrize("method", ["soft", "proj"])
@pytest.mark.parametrize("name", RECIPES)
def test_the_default_nodes_cost_no_accuracy(benchmark, report, name, method):
    """At an equal number of evaluations, since where a run stalls is a matter of chance."""
    options = {"preset": "paper", "max_evaluations": 500, "stall_tolerance": 0.0}

    def error(**nodes):
        results = (pp.train(pp.problem(name), method, seed=k, **options, **nodes) for k in range(3))
        return geometric_mean(result.metrics["error_u"] for result in results)

    default, refined = benchmark.pedantic(error), error(time_nodes=32, space_nodes=256)
    row = f"`{name}`, {method}"
    report("nodes", row, "Error u, default nodes", default)
    report("nodes", row, "Refined nodes", refined)
    report("nodes", row, "Ratio", default / refined, "×", "≤ 1.25")
    assert default <= 1.5 * refined
