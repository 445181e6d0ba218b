import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import pinnproj_fast as pp
from pinnproj_fast.problems._equation import Equation
from pinnproj_fast.problems._expression import evaluate, parse
from pinnproj_fast.problems._targets import fit_target

HEAT = {
    "pde": "u_t = u_xx",
    "domain": {"x": (0, 1)},
    "time": (0, 1),
    "initial": "sin(pi*x)",
    "boundary": "dirichlet",
}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2*x^2 + 1", 19),
        ("-x**2", -9),
        ("2^3^2 / x", 512 / 3),
        ("sech(0) + abs(-x) + sqrt(x*x)", 7),
        (" cos(pi*x)\n+ 1e-1", -0.9),
        ("log(exp(x)) - tanh(0)", 3),
    ],
)
def test_formulas(text, value):
    found = evaluate(parse(text, "formula", ["x"]), {"x": torch.tensor(3.0, dtype=torch.float64)})
    assert float(found) == pytest.approx(value, rel=1e-14)


def test_the_linear_part_holds_only_what_is_added_up():
    equation = Equation("2*(u_t - u_yx/4) + u*u_x + u_x + x*u_y = -u_xxx*3", "txy")
    assert equation.linear_part == {(1, 0, 0): 2, (0, 1, 1): -0.5, (0, 3, 0): 3}
    assert (1, 1) not in Equation("u_xt + u_tx**2", "tx").linear_part


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').getcwd()",
        "u.real",
        "open(u)",
        "u if u else u",
        "lambda: u",
        "u_t + 9**9**9**9",
        "u_t + 1/0",
        "u_t/0",
        "u_t + " + "9" * 400,
        "u_t + True",
        "u_t == u",
        "u_t // 2",
        "u_t + sin(*u)",
        "u_t + sin(u)(u)",
        "u_t + u_y",
        "u_t + u_xxxxx",
        "u_t + u # note",
        "u_t +",
        "= u_t",
        "",
        "x + t",
        "(" * 500 + "u" + ")" * 500,
        "-" * 3000 + "u",
        "u" + "+u" * 1900,
        "u+" * 3000 + "u",
    ],
    ids=lambda text: text[:24],
)
def test_anything_else_is_refused(text):
    with pytest.raises(pp.InputError, match="equation"):
        Equation(text, "tx")


def test_a_typo_is_pointed_at():
    with pytest.raises(pp.InputError, match="Did you mean 'u_xx'") as refusal:
        Equation("u_t + u^2 = 3^2*u_xxz", "tx")
    _, text, pointer = str(refusal.value).splitlines()
    assert text[pointer.index("^") :] == "u_xxz"


@settings(max_examples=500)
@given(
    st.lists(st.sampled_from([*"ux2.()+-*/^=, e_'[é\0", "u_t", "sin(", "1j", "not "]), max_size=9)
)
def test_text_is_either_read_or_refused(pieces):
    try:
        equation = Equation("".join(pieces), "tx")
    except pp.InputError:
        return
    one = torch.ones(2, dtype=torch.float64)
    assert equation.residual(dict.fromkeys(equation.derivatives, one), [one, one]).shape == (2,)


@pytest.mark.parametrize(
    ("name", "constant"),
    [
        ("advection1d", [True, True]),
        ("advection2d", [False, False]),
        ("wave", [True, False]),
        ("kdv", [False, False]),
        ("reaction-diffusion", [False, False]),
    ],
)
def test_only_noise_is_averaged_away(name, constant):
    problem = pp.problem(name)
    assert [problem._target(k, "smooth").is_constant for k in ("linear", "quadratic")] == constant


def test_the_smooth_target_has_the_derivatives_of_the_true_curve():
    frames, t = np.linspace(0, 2, 100), torch.linspace(0, 2, 333, dtype=torch.float64)
    noise = 1e-6 * np.random.default_rng(0).standard_normal(100)
    target = fit_target(frames, np.exp(frames / 2) + noise, 1.0, "smooth")
    for order, tolerance in enumerate([1e-5, 1e-4, 1e-3]):
        torch.testing.assert_close(
            target(t, order), (t / 2).exp() / 2**order, rtol=0, atol=tolerance
        )


def test_the_papers_rule_follows_the_nearest_frames_slope():
    frames = np.arange(5.0)
    target, t = fit_target(frames, frames**2, 1.0, "nearest"), torch.tensor([0.25, 1.75, 4.0])
    assert target(t).tolist() == pytest.approx([0, 3, 16])
    assert target(t, 1).tolist() == pytest.approx([0, 4, 8])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"domain": {"y": (0, 1)}}, "domain"),
        ({"domain": {"x": (1, 0)}}, "low first"),
        ({"time": (0, np.inf)}, "finite"),
        ({"boundary": "perodic"}, "Did you mean 'periodic'"),
        ({"boundary": "data"}, "from_solution"),
        ({"pde": "u_tt = u_xx"}, "initial_velocity"),
        ({"pde": "u_xx = 1"}, "order 0 in time"),
        ({"initial_velocity": "0"}, "Drop"),
        ({"initial": "log(x - 0.5)"}, "not finite"),
        ({"initial": "u"}, "unknown name"),
        ({"cells": 2}, "cells"),
    ],
)
def test_a_bad_problem_is_explained(change, message):
    with pytest.raises(pp.InputError, match=message):
        pp.Problem(**HEAT | change)


@pytest.mark.parametrize(
    ("t", "u", "message"),
    [
        ([0, 1, 2], np.zeros((4, 3)), "time first"),
        ([0, 2, 1], np.zeros((3, 4)), "increase"),
        ([0, 1, 2], np.full((3, 4), np.nan), "missing"),
        ([0, 1, 2], np.zeros((3, 4), complex), "real"),
    ],
)
def test_a_bad_solution_is_explained(t, u, message):
    with pytest.raises(pp.InputError, match=message):
        pp.Solution(t, [np.arange(4)], u)
