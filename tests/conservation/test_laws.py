"""Balance laws against closed forms, and the properties that every derivation must have."""

import contextlib

import numpy as np
import ordinary
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import cos, exp, pi, sin, sqrt
from scipy.special import erf

import pinnproj_fast as pp
from pinnproj_fast.conservation import analyse
from pinnproj_fast.problems import definition_of

CIRCLE, UNIT = {"x": (0, 2 * pi)}, {"x": (0, 1)}
TORUS = CIRCLE | {"y": (0, 2 * pi)}


def laws_of(problem):
    return analyse(definition_of(problem)).laws


def course(problem, t, pair=None, order=0):
    laws = laws_of(problem)
    pair = pair or (problem.fields[0], "linear")
    assert pair in laws.found, laws.missing[pair]
    real, *imag = (x(torch.tensor(t), order).numpy() for x in laws.found[pair].targets.values())
    return real + 1j * imag[0] if imag else real


@pytest.mark.parametrize(
    ("pde", "boundary", "expected"),
    [
        ("u_t + 6*u*u_x + u_xxx", "periodic", "linear quadratic"),
        ("u_t + u*u_x = 0.01*u_xx", "periodic", "linear"),
        ("u_t + u*u_x = u_xxt", "periodic", "linear"),
        ("u_t + sin(u)*u_x/9 + u_xxx", "periodic", "linear quadratic"),
        ("u_t = u_xx", "neumann", "linear"),
        ("u_t = u_xx", "dirichlet", ""),
        ("u_t = u_xx", "u_x + u = 0", ""),
        ("u_t = (exp(u)*u_x)_x", "exp(u)*u_x = 1", "linear"),
        ("u_t = ((1 + u^2)*u_x)_x", "(1 + u^2)*u_x = t", "linear"),
        ("u_t = u_xx/(2 + u) - u_x^2/(2 + u)^2", "neumann", "linear"),
        ("u_t = (u^3 - u - 0.01*u_xx)_xx", "u_x = 0; u_xxx = 0", "linear"),
        ("u_t = (u^3 - u - 0.01*u_xx)_xx", "neumann", ""),
        ("u_t = m_xx; m = u^3 - u - 0.01*u_xx", "u_x = 0; u_xxx = 0", "linear"),
        ("u_t = q_x; q = where(x < 1, 1, 2)*u_x", "neumann", "linear"),
        ("u_t = where(x < 1, 1, 2)*u_xx", "neumann", ""),
        ("u_t + sign(x - 1)*u_x", "u = 0", ""),
        ("u_t + u_x", "free", ""),
        ("u_t = u_xx + 1e-16*u^2", "periodic", ""),
        ("u_t = u_xx + 5*(u - u^3)", "periodic", ""),
        ("u_t = u_xx + max(u - 100, 0)", "periodic", ""),
        ("u_t = u_xx + u*exp(-((x - 1)/1e-3)^2)", "periodic", ""),
        ("u_t + (sin(x)*u)_x", "free", "linear"),
        ("u_t + (sin(x - t)*u)_x", "periodic", "linear"),
        ("u_t + sin(x)*u_x", "periodic", ""),
        ("u_t + (x*u)_x", "periodic", ""),
        ("(2 + sin(x))*u_t = u_xx", "periodic", ""),
        ("1j*u_t + 0.5*u_xx + abs(u)^2*u", "periodic", "quadratic"),
        ("1j*u_t + u_xx + u*log(1 + abs(u))", "neumann", "quadratic"),
        ("1j*u_t + u_xx + 1j*abs(u)*u", "periodic", ""),
        ("1j*u_t + 0.5*u_xx = x^2*u", "dirichlet", "quadratic"),
        (lambda x, u_t, u_xx: u_t - u_xx - np.sin(x), "periodic", "linear"),
        (lambda x, u_t, u_xx: u_t - u_xx - np.interp(x, [0, 7], [0, 0]), "periodic", ""),
        ("u_t = u_xx", ("neumann", lambda t: np.interp(t, [0, 1], [0, 0])), ""),
    ],
)
def test_only_what_has_a_law_is_chosen(pde, boundary, expected):
    found = laws_of(pp.Problem(pde, CIRCLE, (0, 1), "sin(x)", boundary)).found
    assert [integral for _, integral in found] == expected.split()


def test_laws_that_need_a_constraint_or_a_weight():
    vorticity = "w_t + s_y*w_x - s_x*w_y; s_xx + s_yy + w"
    assert len(laws_of(pp.Problem(vorticity, TORUS, (0, 1), "sin(x)", "periodic")).found) == 2
    for pde in ("u_t = u_xx + 2*u_x/(1 + x)", "(1 + x)^2*u_t = ((1 + x)^2*u_x)_x"):
        for weight, count in (("(x + 1)^2", 1), ("1 + x", 0), (None, 0)):
            problem = pp.Problem(pde, UNIT, (0, 1), "x", "neumann", weight=weight)
            assert len(laws_of(problem).found) == count


@pytest.mark.parametrize(
    ("name", "gain"),
    [
        ("fokker_planck", lambda t, c: 0 * t),
        ("laser_pulse", lambda t, c: 500 * 0.01 * pi * erf(2) * 0.35 / 2 * erf(t / 0.35)),
        ("sphere", lambda t, c: 1e-6 * 25e-12 * t),
        ("small_flux", lambda t, c: 1e-10 * t),
        ("reaction_diffusion", lambda t, c: c * np.expm1(t / 2)),
        ("telegraph", lambda t, c: 2 * pi * (1 - exp(-t))),
    ],
)
def test_the_model_keeps_the_balance_from_no_data(name, gain):
    problem = ordinary.problem_of(name)
    grid, t = definition_of(problem).grid, problem.time[1] * np.linspace(0, 1, 30) ** 3
    model = pp.train(problem, max_evaluations=2, collocation_points=20, hidden_layers=1).model
    found = model(t[:, None], *grid.coords).detach().numpy() @ grid.weight
    start = definition_of(problem).initial @ grid.weight
    expected = start + gain(t, start)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12 * abs(expected).max())


@pytest.mark.parametrize(
    ("source", "exact"),
    [
        ("-1e4*u", lambda t: exp(-1e4 * t)),
        ("u*cos(40*t)", lambda t: exp(sin(40 * t) / 40)),
        ("-3*(u - 2*x)+ t", lambda t: 8 / 9 + t / 3 + exp(-3 * t) / 9),
        ("1j*u", lambda t: exp(1j * t)),
        (
            "where((t > 0.3) & (t < 0.31) & (x < 1/3), 300, 0)",
            lambda t: 1 + np.clip(100 * t - 30, 0, 1),
        ),
        ("exp(-((x - 0.3 - 0.4*t)/0.01)^2)", lambda t: 1 + 0.01 * sqrt(pi) * t),
    ],
)
def test_growth_and_sources_are_integrated_to_rounding(source, exact):
    problem = pp.Problem(f"u_t = u_xx + {source}", UNIT, (0, 1), 1, "neumann")
    t = np.append(np.linspace(0, 1, 201), 1e-4)
    np.testing.assert_allclose(course(problem, t), exact(t), rtol=0, atol=1e-12)


def test_a_chain_a_square_and_a_plane():
    t = np.linspace(0, 1, 9)
    found = course(ordinary.problem_of("decay_chain"), t, ("b", "linear"))
    np.testing.assert_allclose(found, 1.5 / 1.1 * (exp(-0.4 * t) - exp(-1.5 * t)), atol=1e-14)
    damped = pp.Problem("u_t + u_x + u", CIRCLE, (0, 1), "sin(x)", "periodic")
    np.testing.assert_allclose(course(damped, t, ("u", "quadratic"), 1), -2 * pi * exp(-2 * t))
    sides = {"x-": "neumann=y^2*cos(t)", "x+": "neumann", "y": "neumann=x"}
    plate = pp.Problem("u_t = 3*(u_xx + u_yy)", UNIT | {"y": (0, 2)}, (0, 1), 0, sides)
    np.testing.assert_allclose(course(plate, t), 8 * sin(t) + 3 * t, atol=1e-13)
    np.testing.assert_allclose(course(plate, t, order=1), 8 * cos(t) + 3, atol=1e-11)


FACTORS = ["u", "u^2", "u_x", "sin(u)", "exp(u_x)", "cos(x)", "1/(2 + u^2)", "(1 + t)"]
PRODUCTS = st.lists(st.sampled_from(FACTORS), min_size=1, max_size=3).map("*".join)
FLUXES = st.lists(st.tuples(st.floats(0.1, 9), PRODUCTS), min_size=1, max_size=3).map(
    lambda terms: " + ".join(f"{number}*{product}" for number, product in terms) + " - u_x/7"
)


@settings(max_examples=15)
@given(FLUXES, st.booleans(), st.floats(0.1, 0.9), st.floats(-8, -2))
def test_a_random_flux_conserves_and_a_pulse_adds_its_area(flux, has_walls, when, exponent):
    width, boundary = 10**exponent, f"{flux} = 0" if has_walls else "periodic"
    pulse = f"exp(-((t - {when})/{width})^2)/{width}"
    for source, area in (("0", 0), (pulse, 2 * pi**1.5), (f"{pulse}*u^2", None)):
        problem = pp.Problem(f"u_t + ({flux})_x = {source}", CIRCLE, (0, 1), "1 + sin(x)", boundary)
        law = laws_of(problem).found.get(("u", "linear"))
        assert (law and law.is_constant) == (None if area is None else not area)
        if area is not None:
            end = law.targets["linear"](torch.ones(1).double()).item()
            assert end == pytest.approx(2 * pi + area, rel=1e-12 + 1e-15 / width)


SCALES = st.sampled_from([1e-9, 1.0, 1e9])
IN_ANY_UNITS = [
    (
        "T*u_t + X*((0.3*x/X - 0.5*(x/X)^3)*u)_x = 0.125*X^2*u_xx",
        "(0.3*x/X - 0.5*(x/X)^3)*u = 0.125*X*u_x",
    ),
    ("T*u_t = X^2*u_xx + U*exp(-(t/T/0.01)^2)*x/X", "neumann=1e-3*U/X"),
    ("T*u_t + X*u*u_x/U + X^3*u_xxx + u/2", "periodic"),
    ("T*u_t + X*u*u_x/U", "periodic"),
    ("T*u_t = X^2*u_xx + 1e-9*u^2/U", "neumann"),
    ("T*u_t + X^4*u_xxxx", "neumann"),
    ("T*u_t + X*u_x", "dirichlet"),
]


@settings(max_examples=25)
@given(st.sampled_from(IN_ANY_UNITS), SCALES, SCALES, SCALES)
def test_units_change_no_law_and_no_count(case, x, t, u):
    def facts(x, t, u):
        given = case[0], {"x": (0, "X")}, (0, "T"), "U*(1 + sin(2*pi*x/X))", case[1]
        found = analyse(definition_of(pp.Problem(*given, constants={"X": x, "T": t, "U": u})))
        ends = {
            pair: law.targets[pair[1]](torch.tensor([t], dtype=torch.float64)).item()
            / x
            / u ** (1 + (pair[1] != "linear"))
            for pair, law in found.laws.found.items()
        }
        return ends, found.counting.counts, found.warnings

    found, expected = facts(x, t, u), facts(1.0, 1.0, 1.0)
    assert found[0] == pytest.approx(expected[0], rel=1e-11)
    assert found[1:] == expected[1:]


LEAVES = st.sampled_from(["u", "u_x", "u_xx", "u_t", "v", "x", "t", "0", "2", "0.5", "1e200", "1j"])
SHAPES = [
    *(f"({{}} {sign} {{}})" for sign in "+-*/^<"),
    *(f"{name}({{}})" for name in ("sin", "exp", "log", "abs", "sqrt", "sign", "erf", "conj")),
    *("({})_x", "({})_t", "({})^9", "max({}, {})", "where({} > 0, {}, 1)"),
]
FORMULAS = st.recursive(
    LEAVES,
    lambda parts: st.builds(str.format, st.sampled_from(SHAPES), parts, parts),
    max_leaves=10,
)


@settings(max_examples=150)
@given(FORMULAS, st.one_of(st.sampled_from(["periodic", "neumann", "dirichlet"]), FORMULAS))
def test_any_formula_is_analysed_or_refused(formula, boundary):
    with contextlib.suppress(pp.InputError):
        laws = laws_of(pp.Problem(f"u_t = {formula}", UNIT, (0, 1), "x", boundary))
        assert len(laws.found) + len(laws.missing) == 2


def test_the_symbolic_work_has_a_limit():
    factors = "*".join(f"(u + {k}*u_x + x*u_xx + sin(u + {k}))^8" for k in range(9))
    laws = laws_of(pp.Problem(f"u_t = {factors}", UNIT, (0, 1), "x", "periodic"))
    assert "over 300,000 steps" in laws.missing["u", "linear"]
