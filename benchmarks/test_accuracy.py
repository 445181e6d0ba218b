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
    report(f"{name}: evaluations, median", median(run["evaluations"] for run in runs), "")
    report(
        f"{name}: time, median", median(run["seconds"] for run in runs), "s", f"< {PAPER[name][1]}"
    )
    assert error_u <= PAPER[name][0]
    assert error_c <= 1e-6


@pytest.mark.parametrize("method", ["pinn", "soft", "proj"])
@pytest.mark.parametrize("name", PAPER)
def test_engines_agree(benchmark, report, name, method):
    """With the paper's network and Inductor. Fewer points keep the reference engine affordable."""
    problem, few = pp.problem(name), {"collocation_points": 500}
    trained = pp.train(problem, method, **few).model.theta.detach().numpy()

    def build(engine, **settings):
        loss, _, chosen = build_loss(problem, method, "both", "paper", 0, few | settings)
        return select_engine(engine, loss, chosen)[0]

    def worst_errors():
        oracle = build("reference", dtype="float64")
        weights = oracle.loss.network.initial_parameters(0), trained
        expected = [oracle(theta) for theta in weights]
        refined = {"dtype": "float64", "time_nodes": 64, "space_nodes": 256}
        exact, default = [], build("native")
        for engine in (build("native", **refined), build("compiled", **refined)):
            for theta, (value, gradient) in zip(weights, expected, strict=True):
                found = engine(theta)
                exact += [abs(found[0] / value - 1)]
                exact += [np.linalg.norm(found[1] - gradient) / np.linalg.norm(gradient)]
        losses, gradients = [], []
        for theta, (value, gradient) in zip(weights, expected, strict=True):
            default.refine(theta, default(theta)[0])
            found = default(theta)
            losses += [abs(found[0] / value - 1)]
            # At a minimum the gradient's terms cancel. Their size goes as √loss.
            gradients += [np.linalg.norm(found[1] - gradient) / value**0.5]
        return max(exact), max(losses), max(gradients)

    exact, loss, gradient = benchmark.pedantic(worst_errors)
    report(f"{name}, {method}: float64 with refined nodes", exact, "", "≤ 1e-08")
    report(f"{name}, {method}: defaults, loss", loss, "")
    report(f"{name}, {method}: defaults, gradient over √loss", gradient, "")
    assert exact <= 1e-8
