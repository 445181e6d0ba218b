"""Narrow features, the cells that they need, and jumps inside brackets."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pinnproj_fast as pp
from pinnproj_fast.problems import Stretch, definition_of
from pinnproj_fast.problems._stretch import Feature

UNIT = {"x": (0, 1)}


def mass_of(initial, domain=UNIT, **more):
    found = definition_of(pp.Problem("u_t = u_xx", domain, (0, 1), initial, "neumann", **more))
    return (found.initial * found.grid.weight).sum()


@settings(max_examples=10)
@given(st.floats(0.2, 0.8), st.floats(-4, -1.5))
def test_the_default_cells_find_any_pulse(centre, exponent):
    width = 10**exponent
    assert mass_of(f"exp(-((x - {centre})/{width})^2)") == pytest.approx(np.pi**0.5 * width, 2e-4)
    assert mass_of(f"abs(x - {centre}) < {10 * width / 2}") == pytest.approx(10 * width, 2e-4)


def test_in_a_plane_and_with_a_weight():
    square = {"x": (-10, 10), "y": (-10, 10)}
    assert mass_of("exp(-(x^2 + (y - 1)^2)/0.02)", square) == pytest.approx(0.02 * np.pi, 1e-3)
    assert mass_of("x^2 + y^2 < 4", square) == pytest.approx(4 * np.pi, 1.5e-3)
    assert mass_of("x < 0.41", weight="x^2") == pytest.approx(0.41**3 / 3, 1e-4)
    assert mass_of(lambda x: 1.0 if 0.3 < x < 0.301 else 0.0) == pytest.approx(1e-3, 2e-4)


def test_too_few_cells_of_ones_own_enforce_no_false_mass():
    problem = pp.Problem(
        "u_t = u_xx", {"x": (-5, 5)}, (0, 1), "exp(-x^2/2e-4)", "neumann", cells=256
    )
    with pytest.warns(RuntimeWarning, match="cells miss"):
        metrics = pp.train(problem, max_evaluations=1, collocation_points=10).metrics
    assert (metrics["conserve"], metrics["status"]) == (None, "suspect")


@pytest.mark.parametrize(
    "pulse",
    [
        "exp(-((t - 0.37)/1e-7)^2)",
        "sin(t)*1e-3 + 1e9*sech((t - 0.37)*1e7)",
        "1/(1 + 1e14*(t - 0.37)^2)",
        "heaviside(t - 0.37) - heaviside(t - 0.3700001)",
        "exp(1e14*(cos(t - 0.37) - 1))",
    ],
)
def test_a_short_pulse_is_found(pulse):
    problem = pp.Problem(f"u_t = u_xx + x*({pulse})", UNIT, (0, 1), 0, "neumann")
    (feature,) = definition_of(problem).features.stretches[0].features
    assert feature.centre == pytest.approx(0.37, abs=1e-4)
    assert 1e-8 < feature.width < 1e-4


def test_an_ordinary_problem_keeps_even_points_and_the_usual_cells():
    problem = pp.Problem("u_t = u_xx + u_x/x + sin(9*t)", UNIT, (0, 1), "sech(9*x - 4)^2", "free")
    assert not definition_of(problem).features.are_narrow
    assert definition_of(problem).grid.shape == (256,)


def test_a_stretch_has_its_inverse_and_its_slope():
    stretch, unit = Stretch((2, 5), (Feature(3, 1e-4), Feature(5, 0.1))), np.linspace(0, 1, 2001)
    x = stretch.from_unit(unit)
    np.testing.assert_allclose(stretch.to_unit(x), unit, atol=1e-11)
    np.testing.assert_allclose(stretch.density(x)[1:-1], 3 / np.gradient(x, unit)[1:-1], rtol=1e-3)


@pytest.mark.parametrize(
    ("flux", "place"),
    [
        ("(0.575-0.565*abs(x-0.5)/(x-0.5))*u_x", "x = 0.5"),
        ("where(x < 0.31, 1, 1.01)*u_x", "x = 0.31"),
        ("(2 + sqrt((x-0.7)^2)/(x-0.7))*u_x", "x = 0.7"),
        ("(1 + ((x-0.5)^2 + (t-0.9)^2 < 1e-3))*u_x", "x = 0.4"),
        ("(abs(x - 0.25)*u)_x", "x = 0.25"),
        ("where(u > 0, 1, 2)*u_x", "threshold"),
    ],
)
def test_a_jump_in_a_bracket_is_refused_with_the_text_to_type(flux, place):
    with pytest.raises(pp.InputError, match=re.escape(place)) as refusal:
        pp.Problem(f"u_t = ({flux})_x", UNIT, (0, 1), "x", "dirichlet")
    (remedy,) = re.findall("add the equation '(.*)'", str(refusal.value))
    assert pp.Problem(["u_t = q_x", remedy], UNIT, (0, 1), "x", "dirichlet").fields == ("u", "q")


@pytest.mark.parametrize(
    "flux",
    [
        "where(x < 0.5, x, 1 - x)*u_x",
        "(1 + (x > 2))*u_x",
        "(1 + (t > 0.5))*u_x",
        "u_x/x",
        "max(u, 0)*u_x",
    ],
)
def test_a_bracket_without_a_jump_along_its_axis_is_taken(flux):
    assert pp.Problem(f"u_t = ({flux})_x", UNIT, (0, 1), "x", "dirichlet").fields == ("u",)


@pytest.mark.parametrize(
    ("pde", "boundary", "walls"),
    [
        ("T_t = T_xx", "T(0,t) = 100; T(1,t) = 20", [0]),
        ("T_t = T_xx", "dirichlet", [0, 1]),
        ("T_t = T_xx", "dirichlet=20 + t", []),
        ("T_t = T_xx", "neumann=1", []),
        ("T_t + T_x", "T(0,t) = 100", []),
    ],
)
def test_a_wall_that_starts_at_another_value_is_a_feature(pde, boundary, walls):
    t, x = definition_of(pp.Problem(pde, UNIT, (0, 1), 20, boundary)).features.stretches
    assert [feature.centre for feature in x.features] == walls
    assert len(t.features) == bool(walls)
