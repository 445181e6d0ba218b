"""Kinds of problem on which the verdict is judged. A seed draws the numbers of each.

Every answer comes from a closed form or from classical.py. It takes a row of times and a row of
places for each axis, and gives each field there.
"""

from collections.abc import Callable
from typing import NamedTuple

import classical
import numpy as np
import ordinary
from numpy import cos, cosh, exp, pi, sin, sqrt, tanh
from scipy import special
from scipy.linalg import expm

import pinnproj_fast as pp

UNIT = {"x": (0, 1)}
RING = {"x": (0, 2 * pi)}
KINDS = {}


class Case(NamedTuple):
    problem: pp.Problem
    answer: Callable


def kind(function):
    KINDS[function.__name__] = function
    return function


def draw(name, seed):
    """A problem of this kind, or the gallery's problem of this name."""
    if name not in KINDS:
        return Case(ordinary.problem_of(name), ordinary.CASES[name].answer)
    rng = np.random.default_rng([seed, *name.encode()])

    def between(low, high):
        return float(f"{exp(rng.uniform(np.log(low), np.log(high))):.3g}")

    return Case(*KINDS[name](between))


def axes_of(problem):
    """The frames and cell centres at which the true error is measured."""
    cells = {1: 1000, 2: 64, 3: 20}[len(problem.domain)]
    centres = (np.linspace(*span, 2 * cells + 1)[1::2] for span in problem.domain.values())
    return [np.linspace(*problem.time, 100), *centres]


def true_error(case, model, known=None):
    """The worst field's L2 error, relative to how much that field varies."""
    axes = axes_of(case.problem)
    found = model(*np.ix_(*axes), extrapolate=True).detach().numpy()
    found = np.moveaxis(found, -1, 0) if len(model.fields) > 1 else [found]
    known = case.answer(*axes) if known is None else known
    return max(
        float(np.linalg.norm(own - true) / np.linalg.norm(true - true.mean()))
        for own, true in zip(found, known, strict=True)
    )


def on_mesh(function):
    return lambda *axes: np.broadcast_arrays(*function(*np.ix_(*axes)))


@kind
def small_driven_field(between):
    k = between(1e-9, 1e-3)
    start = {"u": "sin(x)", "v": 0}
    problem = pp.Problem(f"u_t = u_xx; v_t = {k}*u", RING, (0, 1), start, "periodic")
    return problem, on_mesh(lambda t, x: [sin(x) * exp(-t), k * sin(x) * (1 - exp(-t))])


@kind
def dilute_chain(between):
    size = between(1e-9, 1e20)
    pde = "a_t = a_xx/pi^2 - a; b_t = b_xx/pi^2 + a - b; c_t = c_xx/pi^2 + b"
    start = {"a": f"{size}*(1 + 0.5*cos(pi*x))", "b": 0, "c": 0}

    def answer(t, x):
        shape = size * (1 + 0.5 * exp(-t) * cos(pi * x))
        return [shape * exp(-t), shape * t * exp(-t), shape * (1 - exp(-t) - t * exp(-t))]

    return pp.Problem(pde, UNIT, (0, 2), start, "neumann"), on_mesh(answer)


@kind
def cancelling_sources(between):
    k = 1 + between(1e-3, 3e-2)
    start = {"a": "sin(x)", "c": "sin(x)", "b": 0}
    problem = pp.Problem(f"a_t = -a; c_t = -{k}*c; b_t = a - c", RING, (0, 1), start, "periodic")

    def answer(t, x):
        return [sin(x) * y for y in (exp(-t), exp(-k * t), 1 - exp(-t) - (1 - exp(-k * t)) / k)]

    return problem, on_mesh(answer)


def _reacting(diffusivity, source, initial, span):
    def answer(t, x):
        given = lambda x, u, slope: diffusivity * slope, initial, span, t, x, 8000
        return [classical.finite_volumes(*given, source=source)]

    return answer


@kind
def fisher_front(between):
    d, end = between(0.4, 0.7), between(10, 15)
    pde = f"n_t = {d}*n_xx + n*(1 - n/1000)"
    start = "500*(1 + tanh(((x - 37.5)^2 - 400)/40))"
    return pp.Problem(pde, {"x": (0, 75)}, (0, end), start, "neumann"), _reacting(
        d,
        lambda x, n: n * (1 - n / 1000),
        lambda x: 500 * (1 + tanh(((x - 37.5) ** 2 - 400) / 40)),
        (0, 75),
    )


@kind
def growth_in_one_part(between):
    rate, width = between(6, 10), between(0.2, 0.4)
    pde = f"u_t = 0.01*u_xx + {rate}*((1 - 3*x)*u - u^2)"
    return pp.Problem(pde, UNIT, (0, 3), f"exp(-((1-x)/{width})^2)", "neumann"), _reacting(
        0.01,
        lambda x, u: rate * ((1 - 3 * x) * u - u**2),
        lambda x: exp(-(((1 - x) / width) ** 2)),
        (0, 1),
    )


@kind
def negative_damping(between):
    size, end = between(1e-5, 1e-3), between(0.8, 1.3)
    pde = "u_tt = 20*u_xx + 20*u_t + 20*pi^2*sin(pi*x)"
    given = pde, UNIT, (0, end), f"(1 + {size})*sin(pi*x)", "dirichlet"
    w = sqrt(20 * pi**2 - 100)
    return pp.Problem(*given, initial_velocity=0), on_mesh(
        lambda t, x: [sin(pi * x) * (1 + size * exp(10 * t) * (cos(w * t) - 10 * sin(w * t) / w))]
    )


@kind
def adsorption(between):
    """In sine modes, each pair of amplitudes and the wall's value obey a linear equation."""
    rate, rise = between(4, 12), between(10, 30)
    pde = f"c_t/100 - 0.5*c_xx + q_t; q_t = {rate}*(c - q)"
    walls = f"c(0,t) = 1 - exp(-{rise}*t); c_x(1,t) = 0"

    def answer(t, x):
        k = (np.arange(600) + 0.5) * pi
        # The state is c, q, and the two parts of the wall's value: 1 and exp(-rise t).
        matrices = np.zeros((k.size, 4, 4))
        matrices[:, 1, :2] = rate, -rate
        matrices[:, 0] = -100 * matrices[:, 1]
        matrices[:, 0, 0] -= 50 * k**2
        matrices[:, 0, 2:] = 100 * k[:, None] * [1, -1]
        matrices[:, 3, 3] = -rise
        states = np.array([expm(matrices * now)[:, :2, 2:].sum(-1) for now in t])
        # Taking the wall's own values out of the series makes it converge fast.
        c = 1 - exp(-rise * t)
        q = 1 - (rate * exp(-rise * t) - rise * exp(-rate * t)) / (rate - rise)
        return [
            wall[:, None] + (states[..., j] - 2 * wall[:, None] / k) @ sin(np.outer(k, x))
            for j, wall in enumerate((c, q))
        ]

    return pp.Problem(pde, UNIT, (0, 1), {"c": 0, "q": 0}, walls), answer


@kind
def warm_wall(between):
    d = between(0.02, 0.2)
    problem = pp.Problem(f"u_t = {d}*u_xx", {"x": (0, 5)}, (0, 1), 1, "u(0,t) = 0; u_x(5,t) = 0")
    return problem, on_mesh(lambda t, x: [special.erf(x / sqrt(4 * d * t + 1e-30))])


@kind
def advection(between):
    c = between(5, 40)
    problem = pp.Problem(f"u_t + {c}*u_x", RING, (0, 1), "exp(sin(x))", "periodic")
    return problem, on_mesh(lambda t, x: [exp(sin(x - c * t))])


@kind
def string(between):
    c, a = between(0.7, 2), between(0.1, 0.5)
    given = f"u_tt = {c}^2*u_xx", UNIT, (0, 1), f"sin(pi*x) + {a}*sin(3*pi*x)", "dirichlet"
    return pp.Problem(*given, initial_velocity=0), on_mesh(
        lambda t, x: [sin(pi * x) * cos(pi * c * t) + a * sin(3 * pi * x) * cos(3 * pi * c * t)]
    )


def _on_ring(pde, start, end, rate, initial, modes=256, method="DOP853"):
    def answer(t, x):
        return classical.fourier(rate, initial, 2 * pi, t, x, modes, method)

    return pp.Problem(pde, RING, (0, end), start, "periodic"), answer


@kind
def burgers(between):
    nu, drift = between(0.03, 0.1), between(0.1, 1)
    return _on_ring(
        *(f"u_t + u*u_x = {nu}*u_xx", f"{drift} + sin(x)", 2),
        *(lambda u, d: d(nu * d(u) - u**2 / 2), lambda x: [drift + sin(x)], 768),
    )


@kind
def allen_cahn(between):
    d, rate = between(0.02, 0.1), between(2, 5)
    return _on_ring(
        *(f"u_t = {d}*u_xx + {rate}*(u - u^3)", "0.05*(cos(x) + 0.5*sin(2*x))", 2),
        lambda u, dx: d * dx(dx(u)) + rate * (u - u**3),
        lambda x: [0.05 * (cos(x) + 0.5 * sin(2 * x))],
    )


@kind
def turing(between):
    b, size = between(2.5, 3.2), between(0.01, 0.1)
    pde = f"u_t = 0.1*u_xx + 2 - {b + 1}*u + u^2*v; v_t = v_xx + {b}*u - u^2*v"

    def rate(both, d):
        u, v = both
        return [0.1 * d(d(u)) + 2 - (b + 1) * u + u**2 * v, d(d(v)) + b * u - u**2 * v]

    start = {"u": f"2 + {size}*cos(2*x)", "v": b / 2}
    return _on_ring(pde, start, 6, rate, lambda x: [2 + size * cos(2 * x), b / 2 + 0 * x], 64)


@kind
def kuramoto_sivashinsky(between):
    nu = between(0.08, 0.15)
    return _on_ring(
        *(f"u_t + u*u_x + u_xx + {nu}*u_xxxx", "cos(x)*(1 + sin(x))", between(1, 2)),
        lambda u, d: -d(u**2 / 2 + d(u + nu * d(d(u)))),
        *(lambda x: [cos(x) * (1 + sin(x))], 64, "Radau"),
    )


@kind
def soliton(between):
    end = between(1, 4)
    given = "u_t + 6*u*u_x + u_xxx", {"x": (-15, 15)}, (0, end), "2*sech(x)^2", "periodic"
    return pp.Problem(*given), on_mesh(lambda t, x: [2 / cosh((x - 4 * t + 15) % 30 - 15) ** 2])


@kind
def bright_soliton(between):
    v = between(0.3, 1.5)
    pde = "1j*u_t + 0.5*u_xx + abs(u)^2*u"
    problem = pp.Problem(pde, {"x": (-20, 20)}, (0, 2), f"sech(x)*exp({v}*1j*x)", "dirichlet")
    return problem, on_mesh(lambda t, x: [exp(1j * (v * x + (1 - v**2) * t / 2)) / cosh(x - v * t)])


@kind
def plate(between):
    d = between(0.02, 0.2)
    start = "sin(pi*x)*cos(pi*y) + 0.5*sin(2*pi*x)"
    walls = {"x": "dirichlet", "y": "neumann"}
    problem = pp.Problem(f"u_t = {d}*(u_xx + u_yy)", UNIT | {"y": (0, 1)}, (0, 1), start, walls)

    def answer(t, x, y):
        decay = exp(-2 * d * pi**2 * t)
        return [sin(pi * x) * cos(pi * y) * decay + 0.5 * sin(2 * pi * x) * decay**2]

    return problem, on_mesh(answer)


@kind
def oblique_front(between):
    """Fisher's exact travelling wave, at an angle to the walls."""
    angle = between(0.3, 1.2)
    front = f"1/(1 + exp({cos(angle)}*x + {sin(angle)}*y - 5*t))^2"
    given = "u_t = u_xx + u_yy + 6*u*(1 - u)", {"x": (-3, 5), "y": (-3, 5)}, (0, 1)
    problem = pp.Problem(*given, front.replace("5*t", "0"), f"dirichlet={front}")
    return problem, on_mesh(
        lambda t, x, y: [1 / (1 + exp(cos(angle) * x + sin(angle) * y - 5 * t)) ** 2]
    )


@kind
def drift_in_a_plane(between):
    c = between(1, 4)
    given = f"u_t + {c}*u_x + u_y", RING | {"y": (0, 2 * pi)}, (0, 2), "exp(sin(x))*cos(y)"
    return pp.Problem(*given, "periodic"), on_mesh(
        lambda t, x, y: [exp(sin(x - c * t)) * cos(y - t)]
    )


@kind
def membrane(between):
    end = between(0.5, 1.5)
    given = "u_tt = u_xx + u_yy", UNIT | {"y": (0, 1)}, (0, end), "sin(pi*x)*sin(2*pi*y)"
    return pp.Problem(*given, "dirichlet", initial_velocity=0), on_mesh(
        lambda t, x, y: [sin(pi * x) * sin(2 * pi * y) * cos(sqrt(5) * pi * t)]
    )


@kind
def cube(between):
    d = between(0.02, 0.1)
    domain = dict.fromkeys("xyz", (0, 1))
    start = "cos(pi*x)*cos(pi*y)*cos(pi*z)"
    problem = pp.Problem(f"u_t = {d}*(u_xx + u_yy + u_zz)", domain, (0, 1), start, "neumann")
    return problem, on_mesh(
        lambda t, x, y, z: [cos(pi * x) * cos(pi * y) * cos(pi * z) * exp(-3 * d * pi**2 * t)]
    )
