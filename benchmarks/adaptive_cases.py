"""The problems on which the adaptive preset is judged, each with an answer from elsewhere."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import ordinary
import spectral_peer
from numpy import cos, exp, pi, sin
from public_files import public_file

import pinnproj_fast as pp


class Case(NamedTuple):
    problem: Callable
    answer: Callable  # From a row of times and a row of places for each axis, to the fields.


def typed(pde, domain, time, initial, boundary, answer, **more):
    return Case(lambda: pp.Problem(pde, domain, (0, time), initial, boundary, **more), answer)


def spectral(name):
    def answer(t, x):
        return [spectral_peer.solve(spectral_peer.PROBLEMS[name], t, x).real]

    return answer


def on_mesh(function):
    return lambda *axes: [function(*np.ix_(*axes))]


def soliton(laps):
    """Its tails are below 1e-12 at the ends, and it takes 7.5 for a lap."""
    answer = on_mesh(lambda t, x: 2 / np.cosh((x - 4 * t + 15) % 30 - 15) ** 2)
    pde = "u_t + 6*u*u_x + u_xxx"
    return typed(pde, {"x": (-15, 15)}, 7.5 * laps, "2*sech(x)^2", "periodic", answer)


def advection(time):
    answer = on_mesh(lambda t, x: sin(x - 80 * t))
    return typed("u_t + 80*u_x", RING, time, "sin(x)", "periodic", answer)


def from_gallery(name):
    return Case(lambda: ordinary.problem_of(name), ordinary.CASES[name].answer)


RING, TORUS = {"x": (0, 2 * pi)}, {"x": (0, 2 * pi), "y": (0, 2 * pi)}
FILES = ("KdV.mat", "burgers_shock.mat", "NLS.mat")
CASES = {
    "advection": advection(1),
    "wave": typed(
        "u_tt = 4*u_xx",
        {"x": (0, 1)},
        1,
        "sin(pi*x) + 0.5*sin(4*pi*x)",
        "dirichlet",
        on_mesh(
            lambda t, x: sin(pi * x) * cos(2 * pi * t) + 0.5 * sin(4 * pi * x) * cos(8 * pi * t)
        ),
        initial_velocity=0,
    ),
    "KdV.mat": typed(
        "u_t + u*u_x + 0.0025*u_xxx", {"x": (-1, 1)}, 1, "cos(pi*x)", "periodic", None
    ),
    "burgers_shock.mat": typed(
        "u_t + u*u_x = 0.01/pi*u_xx", {"x": (-1, 1)}, 0.99, "-sin(pi*x)", "dirichlet", None
    ),
    "NLS.mat": typed(
        "1j*u_t + 0.5*u_xx + abs(u)^2*u", {"x": (-5, 5)}, pi / 2, "2*sech(x)", "periodic", None
    ),
    "Kuramoto-Sivashinsky": typed(
        "u_t + 100/16*u*u_x + 100/16^2*u_xx + 100/16^4*u_xxxx",
        RING,
        1,
        "cos(x)*(1 + sin(x))",
        "periodic",
        spectral("Kuramoto-Sivashinsky"),
    ),
    "advection in 2D": typed(
        "u_t + u_x + u_y",
        TORUS,
        8 * pi,
        "exp(sin(x))*cos(y)",
        "periodic",
        on_mesh(lambda t, x, y: exp(sin(x - t)) * cos(y - t)),
    ),
    "soliton": soliton(0.25),
    "heat in 2D": typed(
        "u_t = 0.1*(u_xx + u_yy)",
        {"x": (0, 1), "y": (0, 1)},
        1,
        "sin(pi*x)*sin(pi*y)",
        "dirichlet",
        on_mesh(lambda t, x, y: sin(pi * x) * sin(pi * y) * exp(-0.2 * pi**2 * t)),
    ),
    **{name: from_gallery(name) for name in ordinary.CASES},
}


@cache
def known_solution(case_or_name):
    """The axes, and the fields on their product along a last axis."""
    if case_or_name in FILES:
        solution = pp.load_solution(public_file(f"raissi/{case_or_name}"))
        return [solution.t, *solution.coords], solution.u[..., None]
    case = CASES.get(case_or_name, case_or_name)
    problem = case.problem()
    counts = (101, 400) if len(problem.domain) == 1 else (41, 33)
    axes = [np.linspace(*problem.time, counts[0])]
    axes += [np.linspace(*span, counts[1]) for span in problem.domain.values()]
    return axes, np.stack(np.broadcast_arrays(*case.answer(*axes)), axis=-1)


def errors_over_time(case_or_name, model):
    """The relative L2 error at each time. Its root mean square is Error u."""
    axes, known = known_solution(case_or_name)
    found = model(*np.ix_(*axes)).detach().numpy().reshape(known.shape)
    squares = (np.abs(found - known) ** 2).reshape(len(known), -1).mean(1)
    return np.sqrt(squares / np.mean(np.abs(known) ** 2))


def error_of(case_or_name, model):
    return float(np.sqrt(np.mean(errors_over_time(case_or_name, model) ** 2)))
