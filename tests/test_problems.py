import contextlib

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import pinnproj_fast as pp
from pinnproj_fast.problems._complex import as_tensor
from pinnproj_fast.problems._constraints import known_targets
from pinnproj_fast.problems._equation import Equation
from pinnproj_fast.problems._expression import evaluate
from pinnproj_fast.problems._parser import parse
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
    (residual,) = equation.residuals(dict.fromkeys(equation.unknowns, one), [one, one])
    assert as_tensor(residual, one).shape == (2,)


@settings(max_examples=300)
@given(st.text(max_size=30), st.sampled_from(["", "u_t + ", "__import__('os').mkdir('ran') + "]))
def test_no_text_runs_anything(tmp_path, monkeypatch, text, start):
    monkeypatch.chdir(tmp_path)
    with contextlib.suppress(pp.InputError):
        pp.Problem(start + text, {"x": (0, 1)}, (0, 1), start[6:] + text, "periodic", cells=3)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "inner", ["u^3/x", "sin(u)*exp(x*u)", "sech(u)^x", "sqrt(abs(u)^2 + 1)", "tan(u) - log(u_x)"]
)
def test_the_derivative_of_a_bracket_is_autograds(inner):
    x = torch.linspace(0.2, 0.9, 5, dtype=torch.float64).requires_grad_()
    known = {"x": x, "u": x**3 + 0.3, "u_x": 3 * x**2, "u_xx": 6 * x}
    value, slope = (evaluate(parse(f, "formula", known), known) for f in (inner, f"({inner})_x"))
    torch.testing.assert_close(slope, torch.autograd.grad(value.sum(), x)[0])


@pytest.mark.parametrize(
    "name", ["sin", "cos", "exp", "log", "sqrt", "tanh", "cosh", "abs", "conj"]
)
def test_complex_arithmetic_is_numpys(name):
    x = torch.linspace(-1, 2, 7, dtype=torch.float64)
    found = evaluate(parse(f"{name}(x + 0.5j)^3 / (2 - 1j*x) + 2^(1j*x)", "formula", "x"), {"x": x})
    z = x.numpy()
    expected = getattr(np, name)(z + 0.5j) ** 3 / (2 - 1j * z) + 2 ** (1j * z)
    np.testing.assert_allclose(as_tensor(found, x), expected, rtol=1e-13)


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
    targets = [known_targets(problem, ("u", k), "smooth")[k] for k in ("linear", "quadratic")]
    assert [target.is_constant for target in targets] == constant


def test_the_precise_target_follows_detail_but_not_noise():
    frames, t = np.linspace(0, 1, 200), torch.linspace(0, 1, 333, dtype=torch.float64)
    detailed = fit_target(frames, np.tanh(20 * (frames - 0.5)), 1.0, "precise")
    torch.testing.assert_close(detailed(t), (20 * (t - 0.5)).tanh(), rtol=0, atol=1e-8)
    noisy = frames + 1e-6 * np.random.default_rng(0).standard_normal(200)
    assert (fit_target(frames, noisy, 1.0, "precise")(t, 1) - 1).abs().max() < 1e-5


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
        ({"boundary": {"x-": "periodic", "x+": "neumann"}}, "periodic on one side"),
        ({"boundary": {"left": "neumann"}}, "x. has no boundary condition"),
        ({"pde": "h_t + q_x; q_t + h_x"}, "initial condition for each"),
        ({"pde": "h_t + q_t"}, "1 equations for the fields h, q"),
        ({"pde": lambda u_t, ux: u_t + ux}, "Did you mean 'u_x'"),
        ({"pde": lambda u, u_t: u_t + u.mean()}, "point by point"),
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
        ([0, 1, 2], np.full((3, 4), "a"), "numbers"),
    ],
)
def test_a_bad_solution_is_explained(t, u, message):
    with pytest.raises(pp.InputError, match=message):
        pp.Solution(t, [np.arange(4)], u)
