"""Multiplying a field, an equation or a condition by 1e±12 changes no law, verdict or error."""

from functools import cache

import numpy as np
import pytest
from numpy import cos, exp, pi, sin

import pinnproj_fast as pp

# E, F, B and C multiply the equations and the conditions. U and V are the fields' units.
PROBLEMS = {
    "a chain": (
        "E*(u_t - 0.1*u_xx + u); F*(v_t/V - 0.1*v_xx/V - u/U)",
        {"u": "U*(1 + cos(pi*x))", "v": 0},
        "B*u_x = 0; C*v_x = 0",
        lambda t, x: [
            y * (1 + exp(-0.1 * pi**2 * t) * cos(pi * x)) for y in (exp(-t), 1 - exp(-t))
        ],
    ),
    "a flux": (
        "E*(u_t/U - v_x/V); F*(v/V - 0.1*u_x/U)",
        {"u": "U*(1 + cos(pi*x))"},
        {"left": "B*v = 0", "right": "C*v = 0"},
        lambda t, x: [
            1 + exp(-0.1 * pi**2 * t) * cos(pi * x),
            -0.1 * pi * exp(-0.1 * pi**2 * t) * sin(pi * x),
        ],
    ),
    "a wave that a wall drives": (
        "E*(u_t/U + v_x/V); F*(v_t/V + u_x/U)",
        {"u": 0, "v": "V*cos(pi*x)"},
        {"left": "B*(v/V - cos(pi*t)) = 0", "right": "C*(v/V + cos(pi*t)) = 0"},
        lambda t, x: [sin(pi * t) * sin(pi * x), cos(pi * t) * cos(pi * x)],
    ),
}


@cache
def outcome(name, constant="E", size=1.0):
    pde, initial, boundary, answer = PROBLEMS[name]
    constants = dict.fromkeys("EFBCUV", 1.0) | {constant: size}
    problem = pp.Problem(pde, {"x": (0, 1)}, (0, 1), initial, boundary, constants=constants)
    result = pp.train(problem, tolerance=1e-3)
    t, x = np.ix_(*[np.linspace(0, 1, 41)] * 2)
    found = result.model(t, x).detach().numpy() / [constants["U"], constants["V"]]
    error = max(
        np.linalg.norm(found[..., k] - u) / np.linalg.norm(u - u.mean())
        for k, u in enumerate(answer(t, x))
    )
    return result.metrics, error


@pytest.mark.parametrize("size", [1e-12, 1e12])
@pytest.mark.parametrize("constant", "EFBUV")
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_factor_changes_nothing(name, constant, size):
    (plain, plain_error), (metrics, error) = outcome(name), outcome(name, constant, size)
    assert (metrics["status"], metrics["conserve"]) == ("solved", plain["conserve"])
    assert max(error, plain_error) < 1.3e-3
    assert metrics["checked_error"] == pytest.approx(error, rel=0.35)
    assert metrics["evaluations"] < 3 * plain["evaluations"]
