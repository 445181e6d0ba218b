import contextlib
import re

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import pinnproj_fast as pp
from pinnproj_fast.equations._complex import as_tensor
from pinnproj_fast.equations._equation import Equation
from pinnproj_fast.equations._expression import evaluate
from pinnproj_fast.equations._functions import FUNCTIONS
from pinnproj_fast.equations._parser import parse
from pinnproj_fast.equations._symbols import Symbol, Vocabulary

IN_X, LINE, PLANE = (
    Vocabulary(("x",)),
    Vocabulary(("t", "x"), ("u",)),
    Vocabulary((*"txy",), ("u",)),
)


def value_of(text, x, names=IN_X):
    x = torch.as_tensor(x, dtype=torch.float64)
    return as_tensor(evaluate(parse(text, "formula", names), {"x": x}), x).numpy()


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
    assert value_of(text, 3.0) == pytest.approx(value, rel=1e-14)


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("where(x < 0.5, 1, 0.125)", lambda x: np.where(x < 0.5, 1, 0.125)),
        ("where(x > 0, sqrt(x), -x)", lambda x: np.where(x > 0, np.sqrt(abs(x)), -x)),
        (
            "(-0.5 <= x < 0.5) + 2*(x == 0) + 4*(x != 0.5)",
            lambda x: (x >= -0.5) * (x < 0.5) + 2 * (x == 0) + 4 * (x != 0.5),
        ),
        (
            "where((x > 0) & ~(x >= 0.5) | (x < -0.5), 1, 0)",
            lambda x: (x > 0) & (x < 0.5) | (x < -0.5),
        ),
        ("x > 0 and not x > 0.5 or x < -0.5", lambda x: (x > 0) & (x <= 0.5) | (x < -0.5)),
        ("Heaviside(x) + np.heaviside(x, 1)", lambda x: np.heaviside(x, 0.5) + np.heaviside(x, 1)),
        (
            "sign(x) + max(x, 0.25, -x) - min(x, 0)",
            lambda x: np.sign(x) + np.maximum(abs(x), 0.25) - np.minimum(x, 0),
        ),
        ("clip(x, -0.3, 0.6)", lambda x: np.clip(x, -0.3, 0.6)),
        ("erf(x) + 3*erfc(20*x)", lambda x: special.erf(x) + 3 * special.erfc(20 * x)),
        (
            "arcsin(x) + 2*acos(x) + arctan(x)",
            lambda x: np.arcsin(x) + 2 * np.arccos(x) + np.arctan(x),
        ),
        (
            "arctan2(x, -1) + atanh(x) + asinh(x)",
            lambda x: np.arctan2(x, -1) + np.arctanh(x) + np.arcsinh(x),
        ),
        ("ln(2 + x) + log10(2 + x)", lambda x: np.log(2 + x) + np.log10(2 + x)),
        ("|x − 1|² · π", lambda x: (x - 1) ** 2 * np.pi),
    ],
)
def test_functions_are_numpys(text, function):
    x = np.arange(-3, 4) / 4
    np.testing.assert_allclose(value_of(text, x), function(x), rtol=1e-14)


def test_a_constant_may_have_any_name():
    names = Vocabulary(("x",), (), {"lambda": 2.0, "c_v": 3.0, "ρ": 5.0, "max": 7.0, "True": 1.0})
    assert value_of("lambda*c_v + ρ*max(x, max)*True", 1.0, names) == 41


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("du/dt = d2u/dx2", "u_t = u_xx"),
        ("∂u/∂t + d^3u/dx^3", "u_t + u_xxx"),
        ("1j*u_t + |u|^2*u", "1j*u_t + abs(u)^2*u"),
        ("(u^2)_t + (x*u)_xx", "2*u*u_t + 2*u_x + x*u_xx"),
    ],
)
def test_notation_from_paper(typed, meant):
    first, second = Equation(typed, LINE), Equation(meant, LINE)
    assert first.symbols == second.symbols
    known = {u: torch.tensor([0.3 + k]).double() for k, u in enumerate(first.symbols)}
    at = [torch.tensor([0.7]).double()] * 2
    torch.testing.assert_close(
        *(as_tensor(x.residuals(known, at)[0], at[0]) for x in (first, second))
    )


@pytest.mark.parametrize(
    ("typed", "remedy"),
    [
        ("i*u_t + u_xx", "type '1j*u_t + u_xx'"),
        ("u_t + 6u u_x = 1e-3u_xx", "type 'u_t + 6*u*u_x = 1e-3*u_xx'"),
        ("u_t = 2(u + 1)", "type 'u_t = 2*(u + 1)'"),
        ("u_t = D*u_xx", "--constant D=…"),
        ("u_t = nu*u_xx", "--constant nu=…"),
        ("u_t = laplacian(u)", "Type '(u_xx + u_yy)'"),
        ("u_t = ∇²u", "Type '(u_xx + u_yy)'"),
        ("u_t = diff(u, x, 2)", "Type 'u_xx'"),
        ("u_t = e^u", "type exp(…)"),
        ("u_t = H(x - 1)", "type 'heaviside(x - 1)'"),
        ("u_t = gamma(u)", "The functions are"),
        ("u_t = u_zz", "Add the axis"),
        ("u_t = where(x > 0 & x < 1, 1, 0)", "Bracket each one"),
        ("u_t = erf(1j*u)", "takes real values"),
    ],
)
def test_a_refusal_says_what_to_type(typed, remedy):
    with pytest.raises(pp.InputError, match=re.escape(remedy)) as refusal:
        Equation(typed, PLANE)
    assert "Did you mean" not in str(refusal.value)


def test_the_linear_part_holds_only_what_is_added_up():
    equation = Equation("2*(u_t - u_yx/4) + u*u_x + u_x + x*u_y = -u_xxx*3", PLANE)
    assert equation.linear_part == {(1, 0, 0): 2, (0, 1, 1): -0.5, (0, 3, 0): 3}
    assert (1, 1) not in Equation("u_xt + u_tx**2", LINE).linear_part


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
        Equation(text, LINE)


def test_a_typo_is_pointed_at():
    with pytest.raises(pp.InputError, match="Did you mean 'u_xx'") as refusal:
        Equation("u_t + u^2 = 3^2*uxx", LINE)
    _, text, pointer = str(refusal.value).splitlines()
    assert text[pointer.index("^") :] == "uxx"


@settings(max_examples=500)
@given(
    st.lists(
        st.sampled_from([*"ux2.()+-*/^=, e_'[é\0", "u_t", "sin(", "1j", "not ", ")_x", *"<|&λ"]),
        max_size=9,
    )
)
def test_text_is_either_read_or_refused(pieces):
    try:
        equation = Equation("".join(pieces), LINE)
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
        "where(x < 0.5, u^2, x*u)",
        *(
            f"u*{name}({'u, x'[: 3 * f.arity - 2]})"
            for name, f in FUNCTIONS.items()
            if name != "acosh"
        ),
        "acosh(u + 1)",
    ],
)
def test_the_derivative_of_a_bracket_is_autograds(inner):
    x = torch.linspace(0.2, 0.85, 5, dtype=torch.float64).requires_grad_()
    known = {Symbol("u", (0, k)): u for k, u in enumerate([x**3 + 0.3, 3 * x**2, 6 * x])} | {"x": x}
    value, slope = (evaluate(parse(f, "formula", LINE), known) for f in (inner, f"({inner})_x"))
    torch.testing.assert_close(slope, torch.autograd.grad(value.sum(), x)[0])


@pytest.mark.parametrize(
    "name", ["sin", "cos", "exp", "log", "sqrt", "tanh", "cosh", "abs", "conj"]
)
def test_complex_arithmetic_is_numpys(name):
    x = torch.linspace(-1, 2, 7, dtype=torch.float64)
    found = value_of(f"{name}(x + 0.5j)^3 / (2 - 1j*x) + 2^(1j*x)", x)
    z = x.numpy()
    expected = getattr(np, name)(z + 0.5j) ** 3 / (2 - 1j * z) + 2 ** (1j * z)
    np.testing.assert_allclose(found, expected, rtol=1e-13)


def test_a_long_sum_is_not_deep():
    signs, x = np.random.default_rng(0).choice([-1, 1], 300), np.linspace(0, 1, 7)
    text = "".join(f"{'+-'[int(s < 0)]}sin({k}*x)" for k, s in enumerate(signs))
    np.testing.assert_allclose(
        value_of(text, x), np.sin(np.outer(x, range(300))) @ signs, atol=1e-12
    )
