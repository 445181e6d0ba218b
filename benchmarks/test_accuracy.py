"""Whole runs with the paper's preset, and the engines' agreement at the weights that they reach."""

from statistics import median

import numpy as np
import pytest

import pinnproj_fast as pp
from pinnproj_fast.training._selection import select_engine
from pinnproj_fast.training._train import build_loss

pytestmark = pytest.mark.full

# Error u with both integrals (Table 3) and seconds on an RTX 4090 (Table 4), from Baez et al.
PAPER = {
    "advection1d": (9.96e-3, 13.79),
    "advection2d": (2.36e-1, 313.74),
    "wave": (2.68e-2, 20.32),
    "kdv": (9.30e-2, 98.78),
    "reaction-diffusion": (2.06e-3, 68.69),
}


@pytest.mark.parametrize("name", PAPER)
def test_three_seeds(benchmark, report, name):
    runs = benchmark.pedantic(
        lambda: [pp.train(pp.problem(name), seed=s).metrics for s in range(3)]
    )
    error_u = median(run["error_u"] for run in runs)
    error_c = max(run[key] for run in runs for key in ("error_linear", "error_quadratic"))
    report(f"{name}: Error u, median", error_u, "", f"≤ {PAPER[name][0]}")
    report(f"{name}: Error c, worst", error_c, "", "≤ 1e-06")
    misfit = max(runs[0][f"target_misfit_{integral}"] for integral in ("linear", "quadratic"))
    report(f"{name}: targets against the reference, worst", misfit, "")
    report(f"{name}: evaluations, median", median(run["evaluations"] for run in runs), "")
    report(
        f"{name}: time, median", median(run["seconds"] for run in runs), "s", f"< {PAPER[name][1]}"
    )
    assert error_u <= PAPER[name][0]
    assert error_c <= 1e-6


def gaps(name, method, engines, **settings):
    """Each engine's loss and gradient beside the reference's, at initial and trained weights.

    With the paper's network, and Inductor. Fewer points keep the reference engine affordable.
    """
    problem, few = pp.problem(name), {"collocation_points": 500}

    def build(engine, **changes):
        loss, _, chosen = build_loss(problem, method, "both", "paper", 0, few | changes)
        return select_engine(engine, loss, chosen)[0]

    oracle, built = build("reference", dtype="float64"), [build(e, **settings) for e in engines]
    trained = pp.train(problem, method, **few).model.theta.detach().numpy()
    for theta in (oracle.loss.network.initial_parameters(0), trained):
        value, gradient = oracle(theta)
        for engine in built:
            engine.refine(theta, engine(theta)[0])
            found = engine(theta)
            size, gap = np.linalg.norm(gradient), np.linalg.norm(found[1] - gradient)
            yield abs(found[0] / value - 1), gap / size, gap / max(size, value**0.5)


@pytest.mark.parametrize("method", ["pinn", "soft", "proj"])
@pytest.mark.parametrize("name", PAPER)
def test_engines_agree_with_refined_nodes(benchmark, report, name, method):
    refined = {"dtype": "float64", "time_nodes": 64, "space_nodes": 256}
    worst = benchmark.pedantic(
        lambda: np.max(list(gaps(name, method, ["native", "compiled"], **refined)))
    )
    report(f"{name}, {method}: float64, refined nodes", worst, "", "≤ 1e-08")
    assert worst <= 1e-8


@pytest.mark.parametrize("method", ["pinn", "soft", "proj"])
@pytest.mark.parametrize("name", PAPER)
def test_engines_agree_with_the_defaults(benchmark, report, name, method):
    loss, _, gradient = benchmark.pedantic(
        lambda: np.max(list(gaps(name, method, ["native"])), axis=0)
    )
    report(f"{name}, {method}: defaults, loss", loss, "", "≤ 0.05")
    report(f"{name}, {method}: defaults, gradient", gradient, "", "≤ 0.5")
    assert loss <= 0.05
    assert gradient <= 0.5
