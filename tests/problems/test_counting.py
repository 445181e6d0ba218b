import pytest

import pinnproj_fast as pp
from pinnproj_fast.conservation import analyse
from pinnproj_fast.problems import count_conditions, definition_of

UNIT, SQUARE = {"x": (0, 1)}, {"x": (0, 1), "y": (0, 1)}
WATER = "h_t + (h*u)_x; (h*u)_t + (h*u^2 + h^2/2)_x"
FLOW = "u_t + u*u_x + v*u_y + p_x = u_xx + u_yy; v_t + u*v_x + v*v_y + p_y = v_xx + v_yy; u_x + v_y"


def defined(pde, initial="sin(3*x)", boundary="free", domain=UNIT):
    velocity = 0 if "_tt" in pde else None
    return definition_of(
        pp.Problem(pde, domain, (0, 1), initial, boundary, initial_velocity=velocity)
    )


@pytest.mark.parametrize(
    ("pde", "initial", "needed"),
    [
        ("u_t = u_xx", "x", [1, 1]),
        ("u_t + 2*u_x", "x", [1, 0]),
        ("u_t = 2*u_x + 50*u", "x", [0, 1]),
        ("u_t + u*u_x", "1 - 2*x", [1, 1]),
        ("u_t + u*u_x", "2*x - 1", [0, 0]),
        ("u_t + u_xxx", "x", [1, 2]),
        ("u_tt = u_xx", "x", [1, 1]),
        ("u_tt + u_xxxx", "x", [2, 2]),
        ("1j*u_t + u_xx", "x", [1, 1]),
        ("u_t = x*(1 - x)*u_xx", "x", [0, 0]),
        ("u_t = u_xx + u_x/x", "x", [1]),
        ("u_t = -u", "x", [0, 0]),
        ("u_t = m_xx; m = u^3 - u - 0.01*u_xx", "x", [2, 2]),
        (WATER, {"h": 1, "u": 0.5}, [1, 1]),
        (WATER, {"h": 1, "u": 2}, [2, 0]),
    ],
)
def test_each_side_needs_what_the_textbooks_say(pde, initial, needed):
    assert [count.least for count in count_conditions(defined(pde, initial)).counts] == needed


def test_a_flow_needs_its_velocity_and_no_pressure():
    counting = count_conditions(defined(FLOW, {"u": 0, "v": 0}, "dirichlet", SQUARE))
    assert [count[1:] for count in counting.counts] == [(2, 2, 2)] * 4
    assert not counting.lacking


@pytest.mark.parametrize(
    ("pde", "initial", "boundary", "cause"),
    [
        ("u_tt + u_xxxx", "x", "dirichlet", "x- has 1, and an equation of order 4 in x needs 2"),
        ("u_tt + u_xxxx", "x", "dirichlet; 2*u = 0", "x- has 1"),
        ("u_t = (u^3 - u - 0.01*u_xx)_xx", "x", "neumann", "x- has 1"),
        ("u_t + u_x", "x", "u(1,t) = 1 - t", "x- has none, and it is an inflow"),
        ("u_t + u_x", "exp(-99*(x - 0.5)^2)", "dirichlet", "x+ is an outflow"),
        ("u_t = u_xx; v_t = v_xx", {"u": 0, "v": 0}, "u = 0; u_x = 0", "v has none on the side x-"),
        ("u_t = u_xx + w_x; w_xx = u", "x", "u = 0", "the axis x has 2"),
    ],
)
def test_a_wrong_count_is_known_before_training(pde, initial, boundary, cause):
    assert cause in analyse(defined(pde, initial, boundary)).warnings[0]


def test_a_condition_too_many_is_harmless_if_it_agrees():
    found = analyse(defined("u_t + u_x", "sin(3*x)", "dirichlet=sin(3*(x - t))"))
    assert not found.warnings
    assert "x+ has 1, and it is an outflow" in found.counting.surplus[0]


def test_a_shock_is_foreseen():
    assert analyse(defined("u_t + u*u_x", "sin(2*pi*x)", "periodic")).forecast.shock_time == (
        pytest.approx(0.15915, rel=1e-3)
    )
    assert (
        analyse(defined("u_t + u*u_x + 7*u", "sin(2*pi*x)", "periodic")).forecast.shock_time is None
    )
