"""Constraints that have no solution, laws at degenerate walls, and what cannot be solved at all."""

import pytest
from click.testing import CliRunner
from numpy import pi

import pinnproj_fast as pp
from pinnproj_fast.cli import main
from pinnproj_fast.conservation import analyse
from pinnproj_fast.problems import definition_of

UNIT = {"x": (0, 1)}
TORUS = {"x": (0, 2 * pi), "y": (0, 2 * pi)}
VORTICITY = "w_t + psi_y*w_x - psi_x*w_y = 0.1*(w_xx + w_yy); psi_xx + psi_yy = -w"
FLOW = "u_t + p_x = u_xx + u_yy; v_t + p_y = v_xx + v_yy; u_x + v_y"
CHARGE = "n_t = n_xx; 1e-12*phi_xx = 1e-12*n"


def analysis_of(pde, domain, initial, boundary):
    return analyse(definition_of(pp.Problem(pde, domain, (0, 1), initial, boundary)))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ((VORTICITY, TORUS, "sin(x)*sin(y)", "periodic"), None),
        ((VORTICITY, TORUS, "0.1 + sin(x)*sin(y)", "periodic"), "is 3.95 at t = 0"),
        ((VORTICITY, TORUS, "0.1 + sin(x)*sin(y)", "dirichlet"), None),
        ((CHARGE, UNIT, "1 + cos(pi*x)", "neumann"), "must be zero"),
        ((CHARGE, UNIT, "1 + cos(pi*x)", {"n": "neumann", "phi": "neumann=0.5"}), None),
        ((FLOW, TORUS, {"u": "sin(y)", "v": "cos(x)"}, "periodic"), None),
        ((FLOW, TORUS, {"u": 0, "v": 0}, "u = 0; v = 0"), None),
        ((FLOW, TORUS, {"u": "sin(x)", "v": 0}, "periodic"), "initial values do not meet it"),
        (
            (
                FLOW,
                TORUS,
                {"u": 0, "v": 0},
                {"x-": "u = t; v = 0", "x+": "u = 0; v = 0", "y": "u = 0; v = 0"},
            ),
            "at t = 1",
        ),
        (("u_t = q_x; q = u_x", UNIT, "x", "u = x"), None),
    ],
)
def test_a_constraint_without_a_solution_is_named_before_training(given, message):
    warnings = analysis_of(*given).warnings
    assert [message in x and "no solution" in x for x in warnings] == [True] * bool(message)


@pytest.mark.parametrize(
    ("pde", "boundary", "has_law"),
    [
        ("u_t = (u*u_x)_x", "dirichlet", False),
        ("u_t = (u^3)_xx", "dirichlet", False),
        ("u_t = u*u_xx + u_x^2", "dirichlet", False),
        ("u_t = ((u - 1)^2*u_x)_x", "dirichlet=1", False),
        ("u_t = q_x; q = u*u_x", "u = 0", False),
        ("u_t + (u^3*u_xxx)_x", "u = 0; u_x = 0", False),
        ("u_t = (u*u_x)_x", "neumann", True),
        ("u_t = (u*u_x)_x", "u*u_x = 0", True),
        ("u_t = (u_x^3)_x", "neumann", True),
        ("u_t = (x*(1 - x)*u_x)_x", "free", True),
    ],
)
def test_a_wall_at_which_the_leading_coefficient_vanishes_gives_no_law(pde, boundary, has_law):
    laws = analysis_of(pde, UNIT, {"u": "sin(pi*x)^2"}, boundary).laws
    assert (("u", "linear") in laws.found) == has_law
    assert has_law or "vanish" in laws.missing["u", "linear"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--pde u_xx+u_yy=1 --domain x=0:1,y=0:1 --boundary dirichlet", "steady problems"),
        ("--pde u_rr=1 --domain r=0:1 --time 0:1 --initial 0 --boundary dirichlet", "steady"),
        ("--pde u_t=-u --initial 1 --time 0:1", "Ordinary differential"),
        ("--pde u_t=u_rr --initial 1 --time 0:1", "needs --domain"),
        ("--pde u_t=k*u_xx --unknown k(u)=1 --domain x=0:1 --observations log.csv", "a + b*u^2"),
    ],
)
def test_a_limit_of_the_package_is_named(flags, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "log.csv").write_text("t,x,u\n0,0,1\n1,1,2\n")
    done = CliRunner().invoke(main, ["train", *flags.split()])
    assert (done.exit_code, message in done.output) == (2, True)
