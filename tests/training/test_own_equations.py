"""Users' equations against closed forms, and the guards on what they conserve."""

import math

import numpy as np
import pytest
import torch
from posed import objective_of

import pinnproj_fast as pp
from pinnproj_fast.engines._reference import ReferenceEngine

QUICK = {"collocation_points": 400, "data_points": 128, "hidden_layers": 3, "max_evaluations": 500}
CIRCLE, UNIT = {"x": (0, 2 * np.pi)}, {"x": (0, 1)}
sin, cos, exp, pi = np.sin, np.cos, np.exp, np.pi


def error_of(result, exact):
    problem = result._problem
    t, x = np.linspace(*problem.time, 9)[:, None], np.linspace(*problem.domain["x"], 31)
    found, known = result.model(t, x).detach().numpy(), exact(t, x)
    return np.linalg.norm(found - known) / np.linalg.norm(known - known.mean())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("pde", "domain", "initial", "boundary", "velocity", "exact"),
    [
        (
            "1j*u_t + 0.5*u_xx + abs(u)**2*u",
            *(CIRCLE, "exp(1j*x)", "periodic", None),
            lambda t, x: exp(1j * (x + t / 2)),
        ),
        (
            ["h_t + q_x", "q_t + h_x"],
            *(CIRCLE, {"h": "2 + sin(x)", "q": 0}, "periodic", None),
            lambda t, x: np.stack([2 + sin(x) * cos(t), -cos(x) * sin(t)], -1),
        ),
        (
            "u_tt = u_xx",
            *(CIRCLE, "sin(x)", "periodic", "-cos(x)"),
            lambda t, x: sin(x - t),
        ),
        (
            "u_t + 0.5*u_xxxx",
            *(CIRCLE, "sin(x)", "periodic", None),
            lambda t, x: exp(-t / 2) * sin(x),
        ),
        (
            "u_t = u_xx",
            *(UNIT, "exp(x)", {"left": "neumann=-exp(t)", "right": "dirichlet=exp(1+t)"}, None),
            lambda t, x: exp(x + t),
        ),
        (
            lambda t, x, u_t, u_x: u_t + u_x - torch.cos(t),
            *(UNIT, lambda x: x**2, {"x-": "u = t^2 + sin(t)", "x+": "free"}, None),
            lambda t, x: (x - t) ** 2 + sin(t),
        ),
    ],
    ids=["complex", "system", "velocity", "fourth", "sides", "function"],
)
def test_closed_forms(pde, domain, initial, boundary, velocity, exact):
    problem = pp.Problem(pde, domain, (0, 1), initial, boundary, initial_velocity=velocity)
    method = "proj" if boundary == "periodic" else "pinn"
    result = pp.train(problem, method, **QUICK | {"max_evaluations": 800})
    assert result.metrics["engine"] == "native"
    assert error_of(result, exact) < 1e-4


def test_the_soliton_without_data():
    problem = pp.Problem(
        "u_t + 6*u*u_x + u_xxx", {"x": (-10, 10)}, (0, 0.5), "2*sech(x)**2", "periodic"
    )
    result = pp.train(problem, max_evaluations=1000)
    assert result.metrics["conserve"] == "both"
    assert error_of(result, lambda t, x: 2 / np.cosh(x - 4 * t) ** 2) < 1e-3


@pytest.mark.parametrize("preset", ["accurate", "paper"])
def test_units_make_no_difference(preset):
    unit = pp.Problem("u_t = 0.1*u_xx", UNIT, (0, 1), "cos(pi*x)", "neumann")
    far = pp.Problem(
        "u_t = 1600*u_xx",
        {"x": (1000, 5000)},
        (0, 1000),
        "300 + 5*cos(pi*(x-1000)/4000)",
        "neumann",
    )

    def exact(t, x):
        return exp(-0.1 * pi**2 * t) * cos(pi * x)

    first, second = (pp.train(p, preset=preset, **QUICK) for p in (unit, far))
    error = error_of(second, lambda t, x: 300 + 5 * exact(t / 1000, (x - 1000) / 4000))
    assert error < 3 * error_of(first, exact)


def test_a_moving_quadratic_target_is_projected_once_the_network_is_near_it():
    problem = pp.Problem("u_t = 0.1*u_xx + 2*u", CIRCLE, (0, 1), "sin(x)", "periodic")
    options = QUICK | {"conserve": "quadratic", "quadratic": "pi*exp(3.8*t)"}
    early, late = (pp.train(problem, **options | {"max_evaluations": n}) for n in (20, 500))
    assert [r.metrics["projection_deferred"] for r in (early, late)] == [True, False]
    assert max(r.metrics["error_quadratic"] for r in (early, late)) < 1e-10
    assert error_of(late, lambda t, x: exp(1.9 * t) * sin(x)) < 1e-4


def test_a_run_that_ends_while_deferred_reports_the_loss_of_its_model():
    problem = pp.Problem("u_t = 0.1*u_xx + 2*u", CIRCLE, (0, 1), "sin(x)", "periodic")
    options = {"quadratic": "pi*exp(3.8*t)", "max_evaluations": 20, "time_nodes": 32}
    seen = []
    result = pp.train(problem, progress=lambda *now: seen.append(now[0]), **QUICK | options)
    assert result.metrics["projection_deferred"]

    objective, theta = objective_of(result), result.model.theta.detach().numpy()
    t, x = (column.clone().requires_grad_() for column in objective.pde.points.T)
    u = result.model(t, x)
    u_t, u_x = torch.autograd.grad(u.sum(), (t, x), create_graph=True)
    residual = (u_t - 0.1 * torch.autograd.grad(u_x.sum(), x)[0] - 2 * u).detach()
    expected = residual.square().mean().sqrt() / objective.pde.sizes[0]
    assert result.metrics["residual"] == pytest.approx(expected.item(), rel=1e-3)
    loss, _ = ReferenceEngine("float64", "cpu").loss_and_gradient(objective, theta)
    assert result.metrics["loss"] == pytest.approx(loss, rel=1e-3)
    assert result.metrics["loss"] != pytest.approx(seen[-1], rel=0.1)


def test_a_target_that_the_network_never_nears_is_announced():
    problem = pp.Problem("u_t = 0.1*u_xx", CIRCLE, (0, 1), "sin(x)", "periodic")
    options = {"conserve": "quadratic", "quadratic": "pi*(1 + t)", "resample_every": 25}
    with pytest.warns(RuntimeWarning) as caught:
        pp.train(
            problem, stall_window=25, stall_tolerance=0.9, preset="accurate", **options, **QUICK
        )
    for part in ("projected only after training", "balance of ∫u²"):
        assert any(part in str(found.message) for found in caught)


def test_a_stall_far_from_a_solution_is_announced():
    problem = pp.Problem("u_t + u_x^2", UNIT, (0, 1), "x", "dirichlet=5")
    with pytest.warns(RuntimeWarning, match="not met.*error of 100% or more"):
        pp.train(problem, "pinn", preset="accurate", stall_window=50, resample_every=25, **QUICK)


def test_the_interior_of_the_data_is_used_only_when_asked():
    t, x = np.linspace(0, 1, 11), np.linspace(0, 1, 12)
    u = sin(3 * (x - t[:, None]))
    shuffled = u.copy()
    shuffled[1:, 1:-1] = u[1:, -2:0:-1]

    def trained(values, **more):
        problem = pp.Problem.from_solution(pp.Solution(t, [x], values), "u_t + u_x")
        return pp.train(problem, "pinn", max_evaluations=30, **more).model.theta

    assert torch.equal(trained(u), trained(shuffled))
    assert not torch.equal(*(trained(values, interior_points=20) for values in (u, shuffled)))


def test_a_function_that_the_kernel_lacks_is_named():
    problem = pp.Problem(lambda u, u_t: u_t + torch.lgamma(2 + u * u), UNIT, (0, 1), "x", "free")
    with pytest.raises(pp.InputError, match="no rule for lgamma"):
        pp.train(problem, "pinn", engine="native")


@pytest.mark.parametrize(
    "pde",
    [
        lambda x, T, T_t, T_xx: T_t - np.where(x < 0.5, 1, 0.1) * T_xx - np.maximum(np.sin(T), 0),
        lambda x, T, T_t, T_xx: T_t - torch.where(x < 0.5, T_xx, 0.1 * T_xx) - T.sin().relu(),
        lambda x, T, T_t, T_xx: (
            T_t - np.interp(x, [0.5, 0.5 + 1e-12], [1, 0.1]) * T_xx - np.sin(T) * (np.sin(T) > 0)
        ),
    ],
    ids=["numpy", "torch", "table"],
)
def test_python_functions_train_as_their_formulas_do(pde):
    boundary = {"left": lambda t: math.sin(t), "right": lambda t, T, T_x: T_x + np.exp(t) * T}
    given = pp.Problem(pde, UNIT, (0, 1), lambda x: x**3 if x < 0.5 else 0.125, boundary)
    typed = pp.Problem(
        "T_t = where(x < 0.5, 1, 0.1)*T_xx + max(sin(T), 0)",
        *(UNIT, (0, 1), "min(x^3, 0.125)", "T(0,t) = sin(t); T_x(1,t) + exp(t)*T(1,t) = 0"),
    )
    first, second = (pp.train(x, engine="native", max_evaluations=1) for x in (given, typed))
    assert first.metrics["engine"] == "native"
    at = torch.rand(2, 50, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    equations = [
        [x.equation for x in (objective.pde, *objective.of_role("condition"))]
        for objective in map(objective_of, (first, second))
    ]
    for own, other in zip(*equations, strict=True):
        known = {u: (9 * at[0] + k).sin() for k, u in enumerate(other.symbols)}
        torch.testing.assert_close(own.residuals(known, at), other.residuals(known, at))
