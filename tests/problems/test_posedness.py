"""Equations that cannot be solved forward in time are named before training."""

import numpy as np
import pytest

import pinnproj_fast as pp
from pinnproj_fast.problems import definition_of, ill_posedness

UNIT, SQUARE = {"x": (0, 1)}, {"x": (0, 1), "y": (0, 1)}
FLOW = (
    "u_t + u*u_x + v*u_y + p_x = {0}*(u_xx + u_yy);"
    "v_t + u*v_x + v*v_y + p_y = {0}*(v_xx + v_yy); u_x + v_y"
)


def messages(pde, initial="2 + sin(2*pi*x)", domain=UNIT, time=(0, 1)):
    velocity = 0 if "_tt" in pde else None
    problem = pp.Problem(pde, domain, time, initial, "periodic", initial_velocity=velocity)
    return ill_posedness(definition_of(problem))


@pytest.mark.parametrize(
    ("pde", "options", "words"),
    [
        ("u_t + u_xx", {}, "backward sign"),
        ("1e12*u_t + 1e7*u_xx", {"domain": {"x": (0, 1e-3)}}, "backward sign"),
        ("u_t = u_xxxx + u_xx", {}, "backward sign"),
        ("u_t + u_xxx + 0.1*u_xx", {}, "backward sign"),
        ("u_t = (u*u_x)_x", {"initial": "sin(2*pi*x)"}, "backward sign"),
        ("u_t = u_xx - u_yy", {"domain": SQUARE}, "along y"),
        ("u_t = u_xx + 3*v_xx; v_t = v_xx + 3*u_xx", {"initial": {"u": 1, "v": 2}}, "backward"),
        (FLOW.format(-0.1), {"initial": {"u": 1, "v": 0}, "domain": SQUARE}, "backward sign"),
        ("u_t = u_xx + 2.1*u_xy + u_yy", {"domain": SQUARE}, "a diagonal of x and y"),
        ("u_t = u_xx - 3*u_xy + u_yy", {"domain": {"x": (0, 1), "y": (0, 50)}}, "a diagonal"),
        ("u_t = (x - 0.1)*u_xx", {}, "backward sign"),
        ("u_t = (0.9 - t)*u_xx", {}, "backward sign"),
        ("u_t = 1j*u_x", {}, "posed as a wave"),
        ("u_tt = u_x", {}, "posed as a wave"),
        ("u_tt = u_xxxx", {}, "signs of the highest"),
        ("u_tt + u_xx", {}, "posed as a wave"),
        ("u_t = v_x; v_t + u_x", {"initial": {"u": 1, "v": 2}}, "posed as a wave"),
    ],
)
def test_ill_posed(pde, options, words):
    (message,) = messages(pde, **options)
    assert words in message


@pytest.mark.parametrize(
    ("pde", "options"),
    [
        ("u_t = u_xx + 1e6*u", {}),
        ("u_t + u*u_x + u_xx + u_xxxx", {"domain": {"x": (0, 1000)}, "time": (0, 100)}),
        ("u_t = m_xx; m = u^3 - u - 1e-8*u_xx", {"initial": {"u": "0.1*sin(2*pi*x)"}}),
        ("u_t + 6*u*u_x + u_xxx", {}),
        ("1j*u_t + u_xx + abs(u)^2*u", {}),
        ("u_tt = u_xx + 20*u_t", {}),
        ("u_tt + u_xxxx", {}),
        ("u_t = u_xx + 2*u_xy + u_yy", {"domain": SQUARE}),
        ("u_t = (u_x^2 - 1e-3)*u_xx", {}),
        ("u_t = 1e-3*(T - 250)*u_xx; T_xx = T - 300", {"initial": {"u": "sin(2*pi*x)"}}),
        ("w_tt = ((N - 5)*w_x)_x; N_xx = N - 100", {"initial": {"w": "sin(2*pi*x)"}}),
        ("r_t + (r*u)_x; u_t + u*u_x", {"initial": {"r": 1, "u": "2 + sin(2*pi*x)"}}),
        ("u_t = (u*u_x)_x", {"initial": "max(sin(2*pi*x), 0) - 1e-9"}),
        (FLOW.format(0), {"initial": {"u": 1, "v": 2}, "domain": SQUARE}),
    ],
)
def test_well_posed(pde, options):
    assert not messages(pde, **options)


def test_any_linear_system_is_judged_by_its_diffusion_matrix():
    rng = np.random.default_rng(0)
    for matrix in rng.normal(size=(12, 2, 2)) + np.eye(2):
        pde = "; ".join(
            f"{field}_t = ({a})*u_xx + ({b})*v_xx + ({rng.normal()})*v_x"
            for field, (a, b) in zip("uv", matrix, strict=True)
        )
        is_backward = np.linalg.eigvals(matrix).real.min() < 0
        assert bool(messages(pde, {"u": 1, "v": 2})) == is_backward


def test_an_option_price_is_named_first_and_solved_by_the_advice():
    def train(sign):
        pde = f"{sign}u_t + 0.25*(10 - x)*u_x + 4.5*u_xx - 0.05*u"
        start, walls = "5*(1 + tanh((x - 13)/5))", "u(-50,t) = 0; u_x(50,t) = 0"
        return pp.train(pp.Problem(pde, {"x": (-50, 50)}, (0, 0.5), start, walls), tolerance=1e-3)

    with pytest.warns(RuntimeWarning, match="ill-posed"):
        assert train("").metrics["verdict"].startswith("Suspect. The problem is ill-posed")
    assert train("-").metrics["status"] == "solved"
