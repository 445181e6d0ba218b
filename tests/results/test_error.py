"""The solve for the error, on exact solutions to which a known error has been added."""

from typing import NamedTuple

import numpy as np
import pytest
import torch
from numpy import pi
from stand_ins import sampler_of
from torch import cos, cosh, exp, sin

import pinnproj_fast as pp
from pinnproj_fast.problems import definition_of
from pinnproj_fast.results import estimate_error
from pinnproj_fast.results.error import _mesh

MARGIN = 1.1
UNIT = {"x": (0, 1)}
SQUARE = {"x": (0, 1), "y": (0, 1)}
TORUS = {"x": (0, 2 * pi), "y": (0, 2 * pi)}
NAVIER_STOKES = (
    "u_t + u*u_x + v*u_y + p_x = 0.1*(u_xx + u_yy); v_t + u*v_x + v*v_y + p_y = 0.1*(v_xx + v_yy); "
    "u_x + v_y"
)


class Window(NamedTuple):
    """What the estimate reads of a network."""

    spans: tuple
    size: int = 500


def estimate_for(problem, solution, windows=()):
    return estimate_error(definition_of(problem), sampler_of(problem, solution), windows)


def vortex(t, x, y):
    decay = exp(-0.2 * t)
    pressure = -(cos(2 * x) + cos(2 * y)) / 4 * decay**2
    return [-cos(x) * sin(y) * decay, sin(x) * cos(y) * decay, pressure]


EXACT = {
    "a wall that cools": (
        lambda: pp.Problem(
            "u_t = u_xx", UNIT, (0, 1), "cos(x)", "u_x(0,t) = 0; u_x(1,t) + tan(1)*u(1,t) = 0"
        ),
        lambda t, x: [exp(-t) * cos(x)],
    ),
    "a wall with a heat capacity": (
        lambda: pp.Problem(
            "u_t = u_xx", UNIT, (0, 1), "cos(x)", {"x-": "neumann", "x+": "tan(1)*u_t = u_x"}
        ),
        lambda t, x: [exp(-t) * cos(x)],
    ),
    "an outflow": (
        lambda: pp.Problem("u_t + u_x", UNIT, (0, 1), "sin(3*x)", "u(0,t) = -sin(3*t)"),
        lambda t, x: [sin(3 * (x - t))],
    ),
    "a beam": (
        lambda: pp.Problem(
            "w_tt + w_xxxx", UNIT, (0, 0.5), "sin(pi*x)", "w = 0; w_xx = 0", initial_velocity=0
        ),
        lambda t, x: [sin(pi * x) * cos(pi**2 * t)],
    ),
    "a sphere": (
        lambda: pp.Problem(
            "u_t = (r^2*u_r)_r/r^2", {"r": (0, 1)}, (0, 0.1), "r^2", "u_r(1,t) = 2", weight="r^2"
        ),
        lambda t, r: [r**2 + 6 * t],
    ),
    "a mixed derivative": (
        lambda: pp.Problem("u_t - u_xxt + u_x", {"x": (0, 2 * pi)}, (0, 5), "sin(x)", "periodic"),
        lambda t, x: [sin(x - t / 2)],
    ),
    "a soliton": (
        lambda: pp.Problem(
            "u_t + 6*u*u_x + u_xxx", {"x": (-20, 20)}, (0, 1), "2*sech(x)^2", "periodic"
        ),
        lambda t, x: [2 / cosh(x - 4 * t) ** 2],
    ),
    "a complex field": (
        lambda: pp.Problem(
            "1j*u_t + u_xx/2 + abs(u)^2*u", {"x": (-20, 20)}, (0, 2), "sech(x)", "dirichlet"
        ),
        lambda t, x: [exp(0.5j * t) / cosh(x)],
    ),
    "a flux as a field": (
        lambda: pp.Problem("T_t = q_x; q = 0.1*T_x", UNIT, (0, 1), "sin(pi*x)", "T = 0"),
        lambda t, x: [exp(-0.1 * pi**2 * t) * y for y in (sin(pi * x), 0.1 * pi * cos(pi * x))],
    ),
    "a pressure": (
        lambda: pp.Problem(
            NAVIER_STOKES, TORUS, (0, 1), {"u": "-cos(x)*sin(y)", "v": "sin(x)*cos(y)"}, "periodic"
        ),
        vortex,
    ),
    "a pressure between walls": (
        lambda: pp.Problem(
            *(
                NAVIER_STOKES,
                {"x": (0, 2), "y": (0, 2)},
                (0, 1),
                {"u": "-cos(x)*sin(y)", "v": "sin(x)*cos(y)"},
            ),
            "u = -cos(x)*sin(y)*exp(-0.2*t); v = sin(x)*cos(y)*exp(-0.2*t)",
        ),
        vortex,
    ),
    "a cube": (
        lambda: pp.Problem(
            "u_t = u_xx + u_yy + u_zz", SQUARE | {"z": (0, 1)}, (0, 0.1), "cos(pi*x)", "neumann"
        ),
        lambda t, x, y, z: [cos(pi * x) * exp(-(pi**2) * t)],
    ),
}


def with_error(problem, exact, seed):
    """It adds random waves, which miss the equation and every condition."""
    spans = np.array([problem.time, *problem.domain.values()])
    rng = np.random.default_rng(seed)
    waves = rng.integers(1, 3, (len(problem.fields), 2, len(spans)))
    phases = rng.uniform(0, 2 * pi, waves.shape)

    def wrong(*axes):
        angles = [
            2 * pi * (x - low) / (high - low) for x, (low, high) in zip(axes, spans, strict=True)
        ]
        fields = []
        for u, *own in zip(exact(*axes), waves, phases, strict=True):
            for counts, shifts in zip(*own, strict=True):
                factors = [sin(n * x + b) for n, x, b in zip(counts, angles, shifts, strict=True)]
                u = u + 1e-5 * torch.stack(factors).prod(0)
            fields.append(u)
        return fields if len(fields) > 1 else fields[0]

    return wrong


def errors_on_grid(problem, exact, wrong, coords):
    """Shaped fields × points; and each field's standard deviation."""
    points = torch.cartesian_prod(*map(torch.tensor, coords)).T
    true = torch.stack(exact(*points))
    found = wrong(*points)
    return (torch.stack(found if len(true) > 1 else [found]) - true).numpy(), true.std(1).numpy()


def true_error(problem, exact, wrong):
    count = {1: 400, 2: 40, 3: 16}[len(problem.domain)]
    coords = [
        np.linspace(*x, 2 * count + 1)[1::2] for x in (problem.time, *problem.domain.values())
    ]
    errors, sizes = errors_on_grid(problem, exact, wrong, coords)
    return (np.sqrt((np.abs(errors) ** 2).mean(1)) / sizes).max()


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("name", EXACT)
def test_the_error_is_found_for_any_system_and_any_walls(name, seed):
    make, exact = EXACT[name]
    problem = make()
    wrong = with_error(problem, exact, seed)
    assert 0.95 < estimate_for(problem, wrong).total / true_error(problem, exact, wrong) < 2


@pytest.mark.parametrize("name", ["a wall that cools", "a complex field", "a cube"])
def test_the_map_is_the_solution_less_the_true_one(name):
    make, exact = EXACT[name]
    problem = make()
    wrong = with_error(problem, exact, 0)
    coords, values = estimate_for(problem, wrong).map
    (true,), _ = errors_on_grid(problem, exact, wrong, coords)
    found = values.reshape(true.size, -1) @ np.array([1, 1j])[: values.shape[-1]]
    assert np.linalg.norm(found - true) < 0.2 * np.linalg.norm(true)


def wave(t, x):
    return sin(2 * pi * (x - 20 * t))


def advection():
    return pp.Problem("u_t + 20*u_x", UNIT, (0, 1), "sin(2*pi*x)", "periodic")


@pytest.mark.parametrize(
    ("wrong", "error", "cause"),
    [
        (wave, 0, "residual"),
        (lambda t, x: wave(t, x) * (1 - 0.03 * t), 0.03 / 3**0.5, "residual"),
        (lambda t, x: wave(t, x) * 1.02, 0.02, "initial"),
        (lambda t, x: wave(t, x) * (0.95 - 0.05 * torch.tanh(1e5 * (t - 0.0123))), 0.1, "residual"),
    ],
    ids=["exact", "slow decay", "initial", "hidden layer"],
)
def test_a_known_fault_is_found_with_its_cause(wrong, error, cause):
    estimate = estimate_for(advection(), wrong, [Window(((0, 1),), 1000)])
    assert (estimate.total, estimate.parts[cause]) == pytest.approx(
        (MARGIN * error, error), rel=0.05, abs=1e-12
    )


def test_a_jump_between_windows_is_counted_and_blamed():
    windows = [Window((span,)) for span in ((0, 0.3), (0.3, 0.6), (0.6, 1))]
    estimate = estimate_for(advection(), lambda t, x: wave(t, x) * (1 + 0.05 * (t >= 0.3)), windows)
    assert estimate.total == pytest.approx(MARGIN * 0.05 * 0.7**0.5, rel=0.03)
    assert estimate.blame == pytest.approx((0, 1, 0), abs=1e-6)
    assert estimate.last_time_within(0.01) == pytest.approx(0.3)


@pytest.mark.parametrize(
    "pde", ["a_t = 6*b; b_t = 6*a", "a_t = 6*b; b_t = c; c = 6*a", "a_tt = -36*b; b_tt = -36*a"]
)
def test_an_instability_between_fields_is_followed(pde):
    """The true solution starts 1e-4 away from this one, which decays, and then grows away."""
    start = {"a": "1.0001*sin(2*pi*x)", "b": f"-{1.0001 if 'tt' in pde else 0.9999}*sin(2*pi*x)"}
    velocity = {"a": "-6*sin(2*pi*x)", "b": "6*sin(2*pi*x)"} if "tt" in pde else None
    problem = pp.Problem(pde, UNIT, (0, 1), start, "periodic", initial_velocity=velocity)

    def decaying(t, x):
        a = exp(-6 * t) * sin(2 * pi * x)
        return a, -a, 6 * a

    error = 1e-4 * np.exp(6) / (2 if velocity else 1)
    assert estimate_for(problem, decaying).total == pytest.approx(MARGIN * error, rel=0.1)


@pytest.mark.parametrize("rate", [30, 300, 1e4])
def test_a_solution_that_rests_where_it_is_unstable_is_wholly_wrong(rate):
    """An implicit step that is too long would damp this growth."""
    problem = pp.Problem(
        f"u_t = {rate}*where(x < 0.2, 1, -1)*(u - x)", UNIT, (0, 1), "x + 1e-9", "free"
    )
    assert estimate_for(problem, lambda t, x: x).total > 0.5


@pytest.mark.parametrize(("level", "error"), [(0, 1e-4), (300, 1e-4 / 300)])
def test_a_constant_field_is_judged_by_its_size(level, error):
    problem = pp.Problem(
        "u_t = u_xx; v_t = v_xx", UNIT, (0, 1), {"u": "cos(pi*x)", "v": level}, "neumann"
    )
    estimate = estimate_for(
        problem, lambda t, x: [cos(pi * x) * exp(-(pi**2) * t), level + 1e-4 * cos(pi * x)]
    )
    assert estimate.total == pytest.approx(MARGIN * error / 2**0.5, rel=0.05)


@pytest.mark.parametrize("name", [x for x in EXACT if x != "a cube"])
def test_without_a_solve_the_estimate_assumes_the_worst(name, monkeypatch):
    monkeypatch.setattr(_mesh, "_MOST_WORK_EVER", 0)
    make, exact = EXACT[name]
    problem = make()
    wrong = with_error(problem, exact, 0)
    estimate = estimate_for(problem, wrong)
    assert estimate.map is None
    assert true_error(problem, exact, wrong) < estimate.total < np.inf


def test_a_small_variation_on_a_high_level_is_not_taken_for_a_constant():
    problem = pp.Problem("T_t = 1e-4*sin(x)", {"x": (0, 2 * pi)}, (0, 1), 300, "periodic")
    estimate = estimate_for(problem, lambda t, x: 300 + 0.5e-4 * t * sin(x))
    assert estimate.total == pytest.approx(MARGIN * 0.5, rel=0.05)


@pytest.mark.parametrize("wavenumber", [130, 200, 3000])
@pytest.mark.parametrize("has_wall", [False, True])
def test_a_dropped_ripple_counts_unless_the_equation_damps_it(wavenumber, has_wall):
    def total(pde, exact):
        start = "sin(x)" if has_wall else f"sin(x) + 0.02*sin({wavenumber}*x)"
        wall = f"u(0,t) = -sin(t) - 0.02*sin({wavenumber}*t)" if has_wall else "periodic"
        return estimate_for(pp.Problem(pde, {"x": (0, 2 * pi)}, (0, 6), start, wall), exact).total

    error = 0.02 / (1 + has_wall) ** 0.5  # From the wall, the ripple fills half of the whole.
    assert 0.99 * error < total("u_t + u_x", lambda t, x: sin(x - t)) < 2 * error
    if not has_wall:
        assert total("u_t + u_x = 0.1*u_xx", lambda t, x: sin(x - t) * exp(-0.1 * t)) < 0.005


def test_an_error_that_explodes_does_not_lengthen_the_time_that_is_trusted():
    problem = pp.Problem(
        "u_t = where(x < 0.5, 1, -1)*u", UNIT, (0, 20), "1e-6 + max(x - 0.5, 0)^3", "free"
    )
    estimate = estimate_for(problem, lambda t, x: (x - 0.5).clamp(min=0) ** 3 * exp(-t))
    # The solution varies by 0.005, and its error is 7e-7 exp(t).
    assert estimate.last_time_within(0.01) == pytest.approx(np.log(5e-5 / 7e-7), abs=0.7)


def test_equations_that_repeat_each_other_give_no_solve_and_no_failure():
    problem = pp.Problem(
        "a_t + b_t = 0; 2*a_t + 2*b_t = 0", UNIT, (0, 1), {"a": "x", "b": "x"}, "free"
    )
    estimate = estimate_for(problem, lambda t, x: [x + t, x - 1.1 * t])
    assert estimate.total > 0.01
