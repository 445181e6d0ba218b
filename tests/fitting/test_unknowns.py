"""How unknowns are stated, and the derivatives by them on every engine."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import pinnproj_fast as pp
from pinnproj_fast.equations import Basis, Expansion, differentiate
from pinnproj_fast.optimizers._cholesky import factorise
from pinnproj_fast.problems import read_unknowns, values_at
from pinnproj_fast.training import Request
from pinnproj_fast.training.fitting import FitTask
from pinnproj_fast.training.fitting._round import Round

RNG = np.random.default_rng(0)
POINTS = {"t": RNG.random(9), "x": RNG.random(9)}
BASE = {"domain": {"x": (0, 1)}, "time": (0, 1), "observations": POINTS | {"u": RNG.random(9)}}
CASES = {
    "everywhere": {
        "pde": "u_t = (k(x)*u_x)_x - rate*u + q*cos(t)",
        "initial": "1 + A*cos(pi*x)",
        "boundary": {"x-": "k*u_x = F*t", "x+": "neumann"},
        "constants": {"rate": "1/tau"},
        "unknowns": {
            "k(x)": {"guess": 0.5, "terms": 3},
            "tau": 2,
            "q": (0.3, -1, 1),
            "A": -1,
            "F": 0,
        },
    },
    "function": {
        "pde": lambda u, u_t, u_x, u_xxx, a: u_t + torch.exp(a) * u * u_x + u_xxx,
        "boundary": "periodic",
        "unknowns": {"a": 0.3},
    },
    "complex": {
        "pde": "1j*u_t + a*u_xx + 1j*g*u",
        "boundary": "periodic",
        "unknowns": {"a": 0.3, "g": 0.2},
        "observations": POINTS | {"u": RNG.random(9) * np.exp(1j * RNG.random(9))},
    },
    "second order": {"pde": "u_tt + g*u_t = u_xx", "boundary": "neumann", "unknowns": {"g": 0.3}},
}
TINY = {"width": 4, "hidden_layers": 2, "collocation_points": 7, "data_points": 5, "windows": 3}
FINE = {"time_nodes": 48, "space_nodes": 256, "resample_every": 0}


def posed_round(name, engine, method="proj"):
    problem = pp.Problem(**BASE | CASES[name], cells=12)
    task = FitTask(Request(problem, method, None, "adaptive", 0, TINY | FINE, engine))
    action = task.policy.first(0)
    keys = [f"u {x} {part}" for x in ("linear 0", "linear 1") for part in ("real", "imag")]
    integrals = dict.fromkeys(keys, 0.3) | {"u quadratic 0 real": 0.9}
    coefficients = 0.1 * np.cos(np.arange(action.coefficients.size))
    action = replace(action, integrals=integrals, coefficients=coefficients)
    return Round(task.setup, action, task.engine)


def dense(matrix):
    blocks = [*matrix.diagonal, matrix.corner]
    whole, edges = torch.block_diag(*blocks), np.cumsum([0, *map(len, blocks)])
    for k, block in enumerate(matrix.below):
        whole[edges[k + 1] : edges[k + 2], edges[k] : edges[k + 1]] = block
    whole[edges[-2] :, : edges[-2]] = torch.cat(list(matrix.border), 1)
    return whole.tril() + whole.tril(-1).T


@cache
def linearised(name, engine, method):
    posed = posed_round(name, engine, method)
    local = posed.windows.linearise(1, posed.start + 0.01)
    return torch.tensor(local.value), local.gradient, dense(local.matrix)


@pytest.mark.parametrize("method", ["pinn", "soft", "proj"])
@pytest.mark.parametrize("engine", ["native", "compiled"])
@pytest.mark.parametrize("name", CASES)
def test_the_engines_agree(name, engine, method):
    for found, known in zip(
        *(linearised(name, x, method) for x in (engine, "reference")), strict=True
    ):
        assert (found - known).norm() <= 1e-8 * known.norm()


@pytest.mark.parametrize("name", CASES)
def test_the_normal_equations_against_differences(instruction_set, name):
    posed = posed_round(name, "native")
    windows, start = posed.windows, posed.start

    def residuals(at):
        batches = (x.batch(1, without=["seam"]) for x in windows.objectives)
        own = [windows.values(k, batch, at) for k, batch in enumerate(batches)]
        return torch.cat([*own, *windows.gaps(1, at)])

    steps = 1e-6 * np.eye(start.size)
    rows = torch.stack([(residuals(start + x) - residuals(start - x)) / 2e-6 for x in steps])
    assert rows[-posed.prior.size :].norm(dim=1).min() > 1e-3, "each fitted number has an effect"
    local = windows.linearise(1, start)
    for found, known in [
        (dense(local.matrix), rows @ rows.T),
        (local.gradient, rows @ residuals(start)),
        (local.probe(start + 0.01)[1], rows @ residuals(start + 0.01)),
    ]:
        assert (found - known).norm() <= 1e-6 * known.norm()
    damped = dense(local.matrix) + 0.1 * torch.eye(start.size, dtype=torch.float64)
    torch.testing.assert_close(
        damped @ factorise(local.matrix, 0.1)(local.gradient), local.gradient
    )


def test_the_targets_follow_the_unknowns():
    """Here ∫u = c exp(−t/τ) + …, and its slope by log τ is known."""
    posed = posed_round("second order", "native")
    t, g = torch.linspace(0, 1, 5).double(), 0.3 * np.exp(0.1)
    ansatz = posed.windows.objectives[0].ansatz
    torch.testing.assert_close(ansatz.targets["linear"](t), 0.3 + 0.3 * (1 - (-g * t).exp()) / g)
    slope = 0.3 * (t * (-g * t).exp() - (1 - (-g * t).exp()) / g)
    torch.testing.assert_close(ansatz.target_slopes["linear", 0](t, 0), slope, atol=1e-6, rtol=0)


@given(
    given=st.sampled_from(
        [2e-9, -3, 0, (1, 5), "1:0:inf", (-1, -np.inf, 2), {"guess": 0, "range": [-1, 9]}]
    ),
    z=st.floats(-8, 8),
)
def test_values_stay_in_range_and_have_the_right_slope(given, z):
    (unknown,) = read_unknowns({"p": given}, ("t", "x")).each
    low, value, high = unknown.values(np.array([z - 1e-6, z, z + 1e-6]))
    assert unknown.low < value < unknown.high
    assert unknown.values(np.zeros(1))[0] == pytest.approx(unknown.guess, abs=1e-15)
    assert unknown.slopes(np.array([z]))[0] == pytest.approx((high - low) / 2e-6, rel=1e-5)


def test_a_series_and_its_derivatives():
    bases = Basis("t", (1, 3), False, 3), Basis("x", (0, 2), True, 5)
    coefficients = np.zeros((3, 5))
    coefficients[2, 4] = 1
    series, (t, x) = Expansion("k", bases, coefficients).expression, RNG.random((2, 7))
    mixed = differentiate(differentiate(series, "tx", 0), "tx", 1)
    angle = 2 * np.pi * (x - 1)
    np.testing.assert_allclose(
        values_at(series, "tx", [t, x]), (2 * (t - 2) ** 2 - 1) * np.sin(angle)
    )
    np.testing.assert_allclose(values_at(mixed, "tx", [t, x]), 8 * np.pi * (t - 2) * np.cos(angle))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"observations": None, "initial": "x", "boundary": "free"},
            "unknowns, but no observations",
        ),
        ({"unknowns": {"D": 1, "k": 1}}, "k is in no equation"),
        ({"constants": {"D": 1}}, "both a constant and an unknown"),
        ({"unknowns": {"D": (5, 0, 1)}}, "strictly between"),
        ({"unknowns": {"D": 1j}}, "two real unknowns"),
        ({"unknowns": {"D": float("nan")}}, "finite"),
        ({"unknowns": {"D(y)": 1}}, "D depends on y.*only on the axes: t, x"),
        ({"unknowns": {"x": 1}}, "name of an axis"),
        ({"unknowns": {"D(t, x)": {"guess": 1, "terms": 21}}}, "limit is 400"),
        ({"unknowns": {"D(x)": 1}, "pde": "u_t = D(t)*u_xx"}, r"type 'D\(x\)'"),
        ({"pde": "u_t = where(x < D, 1, 2)*u_xx"}, "D decides where a formula jumps"),
        ({"initial": "heaviside(x - D)"}, "D decides where a formula jumps"),
        ({"boundary": lambda t, D: np.interp(t, [0, 1], [0, 1]) * D}, "takes the unknown D"),
        ({"weight": "x + D"}, "weight depends on the unknown D"),
        ({"domain": {"x": (0, "D")}}, "depends on an unknown"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(pp.InputError, match=message):
        pp.Problem(**BASE | {"pde": "u_t = D*u_xx", "unknowns": {"D": 1}} | changes)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_a_parameter_in_a_python_equation_is_never_frozen(mode):
    nu, layer = torch.nn.Parameter(torch.tensor(0.1)), torch.nn.Linear(1, 1).double()
    for changes in (
        {"pde": lambda u_t, u_xx: u_t - nu * u_xx},
        {"pde": lambda u_t, u_xx: u_t - nu.exp() * u_xx},
        {"pde": lambda x, u_t, u_xx: u_t - layer(x[:, None])[:, 0] * u_xx},
        {"pde": "u_t = u_xx", "boundary": lambda u, u_x: u_x + nu * u},
        {"pde": "u_t = nu*u_xx", "constants": {"nu": nu}},
    ):
        with mode(), pytest.raises(pp.InputError, match="name it in unknowns"):
            pp.Problem(**BASE | changes)
