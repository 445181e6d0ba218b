"""Fits whose true unknowns and solutions are known in closed form, or from a published file."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy import cos, exp, pi, sin
from public_files import public_file
from scipy.optimize import curve_fit
from scipy.signal import lfilter
from scipy.special import erfc

import pinnproj_fast as pp


class Case(NamedTuple):
    problem: pp.Problem
    truth: dict
    answer: Callable | None = None  # The first field.

    def errors(self, result):
        """Of each constant: relative, and in standard errors."""
        found = {}
        for name, true in self.truth.items():
            each = result.metrics["unknowns"][name]
            miss = abs(each["value"] - true)
            found[name] = miss / abs(true), miss / (each["standard_error"] or np.inf)
        return found

    def field_error(self, result):
        """Beside how much the field varies, over the whole domain."""
        problem = self.problem
        places = (np.linspace(*x, 101 // len(problem.domain) ** 2) for x in problem.domain.values())
        mesh = np.ix_(np.linspace(*problem.time, 41), *places)
        true, found = self.answer(*mesh), result.model(*mesh).detach().numpy()
        found = found[..., 0] if len(problem.fields) > 1 else found
        return np.linalg.norm(found - true) / np.linalg.norm(true - true.mean())


def noisy(columns, level, seed=0, field="u"):
    """The level is a fraction of the values' standard deviation."""
    u, rng = columns[field], np.random.default_rng([seed, 1])
    draws = rng.normal(size=u.size) + (1j * rng.normal(size=u.size) if np.iscomplexobj(u) else 0)
    return columns | {field: u + level * u.std() * draws}


def scattered(answer, count, seed=0, field="u", **spans):
    rng = np.random.default_rng(seed)
    columns = {axis: rng.uniform(*span, count) for axis, span in spans.items()}
    return columns | {field: answer(*columns.values())}


def logged(answer, times, places):
    t, x = (axis.ravel() for axis in np.meshgrid(times, places))
    return {"t": t, "x": x, "u": answer(t, x)}


def of_file(name, pde, boundary, truth, count, level, seed, off):
    solution = pp.load_solution(public_file(f"raissi/{name}"))
    guesses = {key: x * off ** (-1) ** (k + 1) for k, (key, x) in enumerate(truth.items())}
    columns = noisy(solution.sample(count, seed), level, seed)
    given = {"observations": columns, "unknowns": guesses}
    return Case(pp.Problem.from_solution(solution, pde, boundary, **given), truth)


def burgers(level=0.0, seed=0, off=30):
    pde, truth = "u_t + a*u*u_x = nu*u_xx", {"a": 1, "nu": 0.01 / pi}
    return of_file("burgers_shock.mat", pde, "dirichlet", truth, 2000, level, seed, off)


def kdv(level=0.01, seed=0, off=30):
    pde, truth = "u_t + a*u*u_x + b*u_xxx", {"a": 1, "b": 0.0025}
    return of_file("KdV.mat", pde, "periodic", truth, 500, level, seed, off)


def soliton(level=0.01, seed=0, count=150, time=2.0, is_known=False):
    def answer(t, x):
        return 2 / np.cosh((x - 4 * t + 14) % 20 - 10) ** 2

    truth, spans = {"a": 6, "b": 1}, {"t": (0, time), "x": (-10, 10)}
    problem = pp.Problem(
        "u_t + a*u*u_x + b*u_xxx",
        {"x": spans["x"]},
        spans["t"],
        boundary="periodic",
        observations=noisy(scattered(answer, count, seed, **spans), level, seed),
        **{"constants": truth} if is_known else {"unknowns": {"a": 3, "b": 0.5}},
    )
    return Case(problem, {} if is_known else truth, answer)


def decay(level=0.02, seed=0, count=200, draw=None, **more):
    """``draw`` seeds the noise alone."""

    def answer(t, x):
        return exp(-0.7 * t) * (2 + exp(-0.1 * pi**2 * t) * cos(pi * x))

    columns = scattered(answer, count, seed, t=(0, 2), x=(0, 1))
    given = {
        "boundary": "neumann",
        "unknowns": {"D": 0.1 / 30, "k": 0.7 * 30},
        "observations": noisy(columns, level, seed if draw is None else draw),
    }
    problem = pp.Problem("u_t = D*u_xx - k*u", {"x": (0, 1)}, (0, 2), **given | more)
    return Case(problem, {"D": 0.1, "k": 0.7}, answer)


def gel(level=0.02):
    """Five sensors in SI units, and no condition at all."""

    def answer(t, x):
        modes = (
            a * exp(-1e-3 * (k * pi) ** 2 * t) * sin(1e3 * k * pi * x) for k, a in ((1, 10), (2, 4))
        )
        return 20 + sum(modes)

    columns = logged(answer, np.linspace(0, 150, 31), np.array([0.15, 0.3, 0.5, 0.7, 0.85]) / 1e3)
    given = {"observations": noisy(columns, level), "unknowns": {"D": 3e-8}}
    return Case(pp.Problem("u_t = D*u_xx", {"x": (0, 1e-3)}, **given), {"D": 1e-9}, answer)


def heated_end(places=(0.02, 0.05, 0.1, 0.15), guess=4e-7):
    """The wall's temperature disagrees with the initial one."""

    def answer(t, x):
        return 20 + 60 * erfc(x / 2 / np.sqrt(1.2e-5 * np.maximum(t, 1e-9)))

    columns = noisy(logged(answer, np.arange(0, 601, 10.0), places), 0.01)
    conditions = "20", {"x-": 80, "x+": 20}
    given = {"observations": columns, "unknowns": {"D": guess}}
    problem = pp.Problem("u_t = D*u_xx", {"x": (0, 0.5)}, (0, 600), *conditions, **given)
    return Case(problem, {"D": 1.2e-5})


def flux():
    def answer(t, x):
        depth = 2 * np.sqrt(1.2e-5 * np.maximum(t, 1e-9))
        return 20 + 400 * (depth / pi**0.5 * exp(-((x / depth) ** 2)) - x * erfc(x / depth))

    columns = noisy(logged(answer, np.arange(0, 601, 10.0), [0.02, 0.08]), 0.01)
    conditions = "20", {"x-": "-u_x = q", "x+": "neumann"}
    given = {"observations": columns, "unknowns": {"D": 3.6e-4, "q": 13}}
    problem = pp.Problem("u_t = D*u_xx", {"x": (0, 0.5)}, (0, 600), *conditions, **given)
    return Case(problem, {"D": 1.2e-5, "q": 400})


def soil(days=10):
    rate = 2 * pi / 86400
    depth = np.sqrt(2 * 5e-7 / rate)

    def answer(t, x):
        return 285 + 8 * exp(-x / depth) * sin(rate * t - x / depth)

    columns = logged(answer, np.arange(0, days * 86400 + 1, 1800.0), [0.02, 0.05, 0.1, 0.2, 0.3])
    given = {"observations": noisy(columns, 0.03), "unknowns": {"D": 1.5e-5}}
    return Case(pp.Problem("u_t = D*u_xx", {"x": (0.02, 0.3)}, **given), {"D": 5e-7}, answer)


def string():
    def answer(t, x):
        first, second = (np.sqrt((2 * k * pi) ** 2 - 0.01) * t for k in (1, 2))
        return exp(-0.1 * t) * (cos(first) * sin(pi * x) + 0.4 * sin(second) * sin(2 * pi * x))

    columns = noisy(scattered(answer, 400, t=(0, 2), x=(0, 1)), 0.02)
    given = {"observations": columns, "unknowns": {"c": 0.7, "g": 0.6}, "boundary": "dirichlet"}
    problem = pp.Problem("u_tt + g*u_t = c^2*u_xx", {"x": (0, 1)}, (0, 2), **given)
    return Case(problem, {"c": 2, "g": 0.2}, answer)


def source():
    """Unknowns in the initial condition and in the source."""

    def answer(t, x):
        return 1 + 0.8 * t + 3 * exp(-0.2 * pi**2 * t) * cos(pi * x)

    columns = noisy(scattered(answer, 60, t=(0, 1), x=(0, 1)), 0.02)
    given = {"observations": columns, "unknowns": {"D": 6, "q": 0.03, "A": 90}}
    conditions = "1 + A*cos(pi*x)", "neumann"
    problem = pp.Problem("u_t = D*u_xx + q", {"x": (0, 1)}, (0, 1), *conditions, **given)
    return Case(problem, {"D": 0.2, "q": 0.8, "A": 3}, answer)


def unseen_velocity():
    def answer(t, x):
        return cos(2 * pi * x) * cos(3 * pi * t)

    columns = noisy(scattered(answer, 300, field="h", t=(0, 1), x=(0, 1)), 0.02, field="h")
    given = {"observations": columns, "unknowns": {"g": 20}}
    conditions = {"v": "0"}, "periodic"
    problem = pp.Problem("h_t + v_x; v_t + g*h_x", {"x": (0, 1)}, (0, 1), *conditions, **given)
    return Case(problem, {"g": 2.25}, answer)


def plume():
    def answer(t, x, y):
        return exp(-((x - 0.3 + 0.4 * t - 0.4) ** 2 + (y - 0.5) ** 2) / (0.08 * (t + 0.5))) / (
            t + 0.5
        )

    spans = {"x": (0, 1), "y": (0, 1)}
    columns = noisy(scattered(answer, 1500, t=(0, 1), **spans), 0.02)
    given = {"observations": columns, "unknowns": {"D": 0.2, "v": (1, -5, 5)}}
    problem = pp.Problem("u_t + v*u_x = D*(u_xx + u_yy)", spans, (0, 1), **given)
    return Case(problem, {"D": 0.02, "v": -0.4}, answer)


def bright_soliton():
    def answer(t, x):
        return exp(0.5j * t) / np.cosh(x)

    columns = noisy(scattered(answer, 300, t=(0, 2), x=(-12, 12)), 0.02)
    given = {"observations": columns, "unknowns": {"a": 2, "b": 0.2}, "boundary": "periodic"}
    problem = pp.Problem("1j*u_t + a*u_xx + b*abs(u)^2*u", {"x": (-12, 12)}, (0, 2), **given)
    return Case(problem, {"a": 0.5, "b": 1}, answer)


def laps(time=10.0, count=2000):
    """A lap takes 0.63."""

    def answer(t, x):
        return exp(-0.01 * t) * sin(x - 10 * t) + 0.5 * exp(-0.04 * t) * cos(2 * (x - 10 * t))

    columns = noisy(scattered(answer, count, t=(0, time), x=(0, 2 * pi)), 0.02)
    given = {"observations": columns, "unknowns": {"c": 3, "D": 0.03}, "boundary": "periodic"}
    problem = pp.Problem("u_t + c*u_x = D*u_xx", {"x": (0, 2 * pi)}, (0, time), **given)
    return Case(problem, {"c": 10, "D": 0.01}, answer)


def conductivity(level=0.01, count=600):
    """With k = (1 + x)², s = log(1 + x) gives modes in closed form. Returns the case, and k."""

    def answer(t, x):
        waves, s = pi / np.log(2) * np.array([1, 2]), np.log1p(x)
        return sum(exp(-0.02 * (n * n + 0.25) * t) * sin(n * s) for n in waves) / np.sqrt(1 + x)

    columns = noisy(scattered(answer, count, t=(0, 2), x=(0, 1)), level)
    given = {"observations": columns, "unknowns": {"k(x)": 1}, "boundary": "dirichlet"}
    problem = pp.Problem("u_t = (k(x)*u_x)_x", {"x": (0, 1)}, (0, 2), **given)
    return Case(problem, {}, answer), lambda x: 0.02 * (1 + x) ** 2


TRACERS = {
    "a step": "v*c - D*c_x = v",
    "a short pulse": "c - D/v*c_x = where(t < 6, 1, 0)",
    "a smooth pulse": "v*c - D*c_x = v*exp(-((t-40)/10)^2)",
}


def outlet(name, t, v, dispersion):
    """The concentration at the end of a closed column of length 0.1, by its Laplace transform."""

    def transfer(s):
        root = np.sqrt(1 + 4 * dispersion * s / v**2)
        half = 0.1 * v / dispersion / 2
        echo = (1 - root) ** 2 * exp(-2 * half * root)
        return 4 * root * exp(half * (1 - root)) / ((1 + root) ** 2 - echo)

    # The inverse is a sum along a line to the right of all poles, as a Fourier series.
    s = 0.004 + 2j * pi * np.arange(3000) / 6000
    inlet = {
        "a step": 1 / s,
        "a short pulse": (1 - exp(-6 * s)) / s,
        "a smooth pulse": 10 * pi**0.5 * exp(25 * s**2 - 40 * s),
    }[name]
    terms = transfer(s) * inlet * np.where(s.imag, 2, 1) / 6000
    return (exp(np.outer(t, s)) @ terms).real


def tracer(name, seed=0, left=None, guesses=(4e-4, 1e-6)):
    """A column's outlet is read every 5 s. Returns the case, and its closed form's own fit."""
    t = np.arange(0, 481, 5.0)
    columns = noisy({"t": t, "c": outlet(name, t, 5e-4, 2e-6)}, 0.01, seed, "c")
    problem = pp.Problem(
        *("c_t + v*c_x = D*c_xx", {"x": (0, 0.1)}, (0, 480), 0),
        {"left": left or TRACERS[name], "right": "neumann"},
        observations=columns,
        sensors={"c": 0.1},
        unknowns=dict(zip("vD", guesses, strict=True)),
    )
    best, covariance = curve_fit(partial(outlet, name), t, columns["c"], [5e-4, 2e-6])
    errors = np.sqrt(covariance.diagonal())
    return Case(problem, {"v": 5e-4, "D": 2e-6}), dict(
        zip("vD", zip(best, errors, strict=True), strict=True)
    )


def drifting(columns, size, correlation, seed):
    """Adds noise in which each reading of a sensor correlates so with the one before."""
    sensors = np.unique(columns["x"]).size
    draws = np.random.default_rng([seed, 2]).normal(size=(sensors, columns["x"].size // sensors))
    draws[:, 1:] *= np.sqrt(1 - correlation**2)
    return columns | {"u": columns["u"] + size * lfilter([1], [1, -correlation], draws).ravel()}


def open_rod(places=(0.02, 0.05, 0.1, 0.15), correlation=0.0, seed=0, **more):
    """The README's rod, with noise of 0.2 K and by default with no condition."""

    def answer(t, x):
        return 20 + 60 * erfc(x / 2 / np.sqrt(1.17e-5 * np.maximum(t, 1e-9)))

    columns = drifting(logged(answer, np.arange(0, 601, 10.0), places), 0.2, correlation, seed)
    given = {"observations": columns, "unknowns": {"D": 1e-6}}
    return Case(pp.Problem("u_t = D*u_xx", {"x": (0, 0.5)}, **given | more), {"D": 1.17e-5})
