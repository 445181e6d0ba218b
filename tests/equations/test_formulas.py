import contextlib

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import pinnproj_fast as pp
from pinnproj_fast.equations._complex import as_tensor
from pinnproj_fast.equations._equation import Equation
from pinnproj_fast.equations._expression import evaluate
from pinnproj_fast.equations._functions import FUNCTIONS
from pinnproj_fast.equations._parser import parse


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
    (residual,) = equation.residuals(dict.fromkeys(equation.symbols, one), [one, one])
    assert as_tensor(residual, one).shape == (2,)


@settings(max_examples=300)
@given(st.text(max_size=30), st.sampled_from(["", "u_t + ", "__import__('os').mkdir('ran') + "]))
def test_no_text_runs_anything(tmp_path, monkeypatch, text, start):
    monkeypatch.chdir(tmp_path)
    with contextlib.suppress(pp.InputError):
        pp.Problem(start + text, {"x": (0, 1)}, (0, 1), start[6:] + text, "periodic", cells=3)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "inner",
    [
        "u^3/x",
        "sin(u)*exp(x*u)",
        "sech(u)^x",
        "sqrt(abs(u)^2 + 1)",
        "tan(u) - log(u_x)",
        *(f"u*{name}(u)" for name in FUNCTIONS),
    ],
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
