"""Each piece of advice names the true cause: a run that follows it is solved."""

import re

import ordinary
import pytest
import verdict_cases

import pinnproj_fast as pp

UNIT = {"x": (0, 1)}
SMALL = {"collocation_points": 300, "data_points": 96, "hidden_layers": 2, "width": 14}
SMALL |= {"stall_window": 200, "resample_every": 100, "stall_tolerance": 0.9, "preset": "accurate"}
LOOSE = {"tolerance": 5e-3}
WATER = "h_t + (h*u)_x = {0}*h_xx; (h*u)_t + (h*u^2 + 4.905*h^2)_x = {0}*u_xx"


def ring(pde, end):
    return pp.Problem(pde, UNIT, (0, end), "sin(2*pi*x)", "periodic")


def gallery(name):
    return ordinary.problem_of(name)


def warmed():
    return pp.Problem("u_t = u_xx", UNIT, (0, 1), 0, "u(0,t) = sin(3*t); u(1,t) = 0")


def unstable(end):
    given = verdict_cases.draw("negative_damping", 1).problem
    return pp.Problem(
        given.pde, UNIT, (0, end), "1.0001*sin(pi*x)", "dirichlet", initial_velocity=0
    )


def drifting(right):
    return pp.Problem("u_t + u_x", UNIT, (0, 1), "sin(3*x)", {"left": "-sin(3*t)", "right": right})


# Each has the run, what its verdict must say, and the run that follows the advice.
ADVICE = {
    "a high tolerance": (
        lambda: (ring("u_t + 5*u_x", 1), {"tolerance": 0.3}),
        "Lower --tolerance to 0.01",
        lambda: (ring("u_t + 5*u_x", 1), {"tolerance": 0.01}),
    ),
    "few points": (
        lambda: (gallery("fisher"), SMALL | {"collocation_points": 12, "resample_every": 0}),
        "Raise collocation_points",
        lambda: (gallery("fisher"), SMALL | {"resample_every": 0}),
    ),
    "a long time": (
        lambda: (ring("u_t + 20*u_x", 1), SMALL),
        "Try a shorter time",
        lambda: (ring("u_t + 20*u_x", 0.03), SMALL),
    ),
    "a narrow network": (
        lambda: (
            ring("u_t + 2*u_x", 1),
            {"width": 2, "windows": 1, "optimizer": "levenberg-marquardt"},
        ),
        "a wider network",
        lambda: (
            ring("u_t + 2*u_x", 1),
            {"width": 10, "windows": 1, "optimizer": "levenberg-marquardt"},
        ),
    ),
    "a light initial condition": (
        lambda: (gallery("decay_chain"), SMALL | {"condition_weight": 1e-7}),
        "initial condition is not met.*--condition-weight",
        lambda: (gallery("decay_chain"), SMALL),
    ),
    "a light wall": (
        lambda: (warmed(), SMALL | {"condition_weight": 1e-7}),
        "condition at x- is not met.*--condition-weight",
        lambda: (warmed(), SMALL),
    ),
    "a shock, ended before": (
        lambda: (gallery("shock"), SMALL),
        "A shock forms at t = 0.159.*End the run before that",
        lambda: (ring("u_t + u*u_x", 0.12), LOOSE),
    ),
    "a shock, smoothed": (
        lambda: (gallery("shock"), SMALL),
        "add a little diffusion",
        lambda: (ring("u_t + u*u_x = 0.01*u_xx", 0.5), LOOSE),
    ),
    "a jump that travels": (
        lambda: (gallery("dam_break"), SMALL),
        "has a jump at x = 0,.*tanh.*diffusion",
        lambda: (
            pp.Problem(
                *(WATER.format(0.5), {"x": (-10, 10)}, (0, 1)),
                *({"h": "1.5 - 0.5*tanh(x/0.3)", "u": 0}, "u = 0; h_x = 0"),
            ),
            LOOSE,
        ),
    ),
    "an instability": (
        lambda: (unstable(1.3), SMALL),
        "Small errors grow.*End the run sooner",
        lambda: (unstable(0.1), LOOSE),
    ),
    "a condition at an outflow": (
        lambda: (drifting(2), SMALL),
        r"--boundary x\+:free",
        lambda: (drifting("free"), SMALL),
    ),
    "a constraint's mean": (
        lambda: (
            pp.Problem("n_t = 0.1*n_xx; f_xx = n", UNIT, (0, 1), "1 + cos(pi*x)", "neumann"),
            SMALL,
        ),
        "Subtract the mean from its source",
        lambda: (
            pp.Problem("n_t = 0.1*n_xx; f_xx = n - 1", UNIT, (0, 1), "1 + cos(pi*x)", "neumann"),
            LOOSE,
        ),
    ),
}


@pytest.mark.parametrize("name", ADVICE)
def test_following_the_advice_solves_the_problem(name):
    before, advice, after = ADVICE[name]
    problem, options = before()
    with pytest.warns(RuntimeWarning) as caught:
        pp.train(problem, **options)
    assert re.search(advice, str(caught[0].message))
    problem, options = after()
    assert pp.train(problem, **options).metrics["status"] == "solved"


@pytest.mark.parametrize("name", ["two_materials", "shock_tube", "porous_medium"])
def test_a_jump_is_not_blamed_on_too_few_points(name):
    with pytest.warns(RuntimeWarning):
        metrics = pp.train(gallery(name), **SMALL).metrics
    assert not any("overfits" in message for message in metrics["warnings"])
