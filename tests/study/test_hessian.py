"""Against the dense Hessian of a small network, by autograd through the model that users call."""

from functools import cache

import numpy as np
import pytest
import torch
from posed import objective_of

import pinnproj_fast as pp
from pinnproj_fast.ops import lanczos_rule

pyhessian = pytest.importorskip("pyhessian")

SMALL = {
    "collocation_points": 30,
    "data_points": 10,
    "hidden_layers": 2,
    "width": 4,
    "max_evaluations": 40,
    "gauge_weight": 0,
    "time_nodes": 128,
}
METHODS = ["pinn", "proj"]


@cache
def case(method):
    problem = pp.Problem("u_t + u*u_x", {"x": (0, 1)}, (0, 1), "sin(3*x)", "periodic", cells=8)
    result = pp.train(problem, method, "both", "paper", **SMALL)
    residual, data = objective_of(result).terms

    def loss(theta):
        def model(t, x):
            return torch.func.functional_call(result.model, {"theta": theta}, (t, x))

        t, x = (column.clone().requires_grad_() for column in residual.points.T)
        u = model(t, x)
        u_t, u_x = torch.autograd.grad(u.sum(), (t, x), create_graph=True)
        misfit = model(*data.points.T) - data.values[:, 0]
        return (u_t + u * u_x).square().mean() + misfit.square().mean()

    dense = torch.autograd.functional.hessian(loss, result.model.theta.detach())
    return result, dense.numpy()


@pytest.mark.parametrize("method", METHODS)
def test_products(method):
    result, dense = case(method)
    hessian = pp.Hessian(result)
    found = np.stack([hessian @ column for column in np.eye(hessian.size)])
    np.testing.assert_allclose(found, dense, rtol=0, atol=1e-7 * abs(dense).max())


@pytest.mark.parametrize("method", METHODS)
def test_top_eigenvalues_and_trace(method):
    result, dense = case(method)
    hessian, exact = pp.Hessian(result), sorted(np.linalg.eigvalsh(dense), key=abs, reverse=True)
    np.testing.assert_allclose(hessian.top_eigenvalues(3), exact[:3], rtol=1e-4)
    trace = hessian.trace(2000)
    assert abs(trace.value - np.trace(dense)) < 3 * trace.standard_error < 0.15 * np.trace(dense)


@pytest.mark.parametrize("method", METHODS)
def test_density(method):
    result, dense = case(method)
    exact = np.linalg.eigvalsh(dense)
    grid = np.arange(exact[0] - 0.1, exact[-1] + 0.1, 2e-3)
    peaks = np.exp(-((grid[:, None] - exact) ** 2) / 8e-5) / np.sqrt(8e-5 * np.pi)
    density = pp.Hessian(result).density(steps=len(exact), probes=60)
    found = np.concatenate([density(part) for part in np.array_split(grid, 50)])
    assert found.sum() * 2e-3 == pytest.approx(1, abs=1e-6)
    assert abs(found - peaks.mean(1)).sum() * 2e-3 < 0.1


def test_lanczos_gives_a_known_spectrum_with_its_weights():
    spectrum = torch.tensor([-2.0, 0.5, 0.5, 0.5, 7.0], dtype=torch.float64)
    nodes, weights = lanczos_rule(spectrum.mul, torch.ones_like(spectrum), 10)
    np.testing.assert_allclose([nodes, weights], [[-2, 0.5, 7], [0.2, 0.6, 0.2]])


def test_it_repeats_and_changes_nothing_global():
    result, state, density = case("proj")[0], torch.get_rng_state(), pyhessian.hessian.density
    with torch.no_grad():
        assert pp.Hessian(result).trace(3) == pp.Hessian(result).trace(3)
    assert pp.Hessian(result, seed=1).trace(3) != pp.Hessian(result).trace(3)
    assert torch.equal(torch.get_rng_state(), state)
    assert pyhessian.hessian.density is density
    assert result.model.theta.grad is None


def test_mistakes_are_explained():
    result = case("pinn")[0]
    with pytest.raises(TypeError, match="a model alone"):
        pp.Hessian(result.model)
    with pytest.raises(pp.InputError, match="one for each parameter"):
        pp.Hessian(result) @ [1.0]
