"""The problems in examples/problems, each with an answer that does not come from the package.

An answer takes a row of times and a row of places for each axis, and gives each field there.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import classical
import numpy as np
from numpy import cos, exp, pi, sin, sqrt
from scipy import special
from scipy.optimize import brentq

import pinnproj_fast as pp

FOLDER = Path(__file__).parents[1] / "examples" / "problems"


class Case(NamedTuple):
    answer: Callable
    laws: str  # The labels of the integrals that have a true law.
    goal: float | None  # For the error. None if the solution is not smooth, and may be suspect.


CASES = {}


def case(laws="", goal=1e-2):
    def register(answer):
        CASES[answer.__name__] = Case(answer, laws, goal)
        return answer

    return register


def problem_of(name):
    return pp.Problem.from_toml(FOLDER / f"{name}.toml")


def error_of(name, model, problem):
    """The worst field's relative L2 error. It is relative to the variation, not to the level."""
    # In one dimension, no point falls on a jump, where the answer has no one value.
    count = 400 if len(problem.domain) == 1 else 101
    axes = [
        np.linspace(*problem.time, 41),
        *(np.linspace(*x, count) for x in problem.domain.values()),
    ]
    found = model(*np.ix_(*axes)).detach().numpy()
    found = np.moveaxis(found, -1, 0) if len(model.fields) > 1 else [found]
    return max(
        np.linalg.norm(own - known) / np.linalg.norm(known - known.mean())
        for own, known in zip(found, CASES[name].answer(*axes), strict=True)
    )


@case()
def rod(t, x):
    return [100 * exp(-0.6 / 4.2e6 * pi**2 * t[:, None]) * sin(pi * x)]


@case()
def heated_wall(t, x):
    return [20 + 80 * special.erfc(x / sqrt(0.04 * (1 + t[:, None])))]


@case("linear")
def laser_pulse(t, x):
    k, modes = classical.cosine_modes(lambda x: 500 * exp(-(((x - 0.02) / 0.01) ** 2)), 0.04, 20)
    half, t = 5e-5 * k**2 * 0.35 / 2, t[:, None] / 0.35
    rise = exp(half**2 - 2 * half * t) * (special.erfc(half - t) - special.erfc(half))
    heat = sqrt(pi) / 2 * 0.35 * rise
    return [1000 + (heat * modes) @ cos(np.outer(k, x))]


@case("linear")
def small_flux(t, x):
    n, t, x = np.arange(1, 4000), t[:, None] / 1e4, x / 1000
    rest = (2 / (n * pi) ** 2 * exp(-((n * pi) ** 2) * t)) @ cos(np.outer(n * pi, x))
    return [1e-9 * (1 + t + x**2 / 2 - x + 1 / 3 - rest)]


@case("linear")
def narrow_density(t, x):
    variance = 1e-4 + t[:, None]
    return [
        sum(exp(-((x - c) ** 2) / (2 * variance)) for c in (-10, 0, 10)) / sqrt(2 * pi * variance)
    ]


@case(goal=None)
def two_materials(t, x):
    def conductivity(x):  # The face between the two has the harmonic mean.
        return np.where(np.isclose(x, 0.5), 2 / (1 / 1.14 + 100), np.where(x < 0.5, 1.14, 0.01))

    def flux(x, u, slope):
        return conductivity(x) * slope

    fine = np.linspace(0.00025, 0.99975, 2000)
    u = classical.finite_volumes(flux, lambda x: x, (0, 1), t, fine, walls=(0, 1))
    faces = (fine[1:] + fine[:-1]) / 2
    q = conductivity(faces) * np.diff(u) / np.diff(fine)
    return [
        np.array([np.interp(x, *pair) for pair in rows])
        for rows in ([(fine, row) for row in u], [(faces, row) for row in q])
    ]


@case("linear")
def fokker_planck(t, x):
    def flux(x, p, slope):
        return 0.125 * slope - (0.3 * x - 0.5 * x**3) * p

    def initial(x):
        return exp(-((x - 0.3) ** 2) / 0.18) / sqrt(0.18 * pi)

    return [classical.finite_volumes(flux, initial, (-2, 2), t, x, 4000)]


@case("linear")
def reaction_diffusion(t, x):
    k, modes = classical.cosine_modes(lambda x: exp(-(((x - 1) / 0.5) ** 2)), 2, 1000)
    return [(modes * exp((0.5 - 0.1 * k**2) * t[:, None])) @ cos(np.outer(k, x))]


def _insulated_sphere(initial, t, r):
    """In units of the radius and of the time that diffusion takes across it."""
    return classical.finite_volumes(
        lambda r, c, slope: slope, initial, (0, 1), t, r, weight=np.square
    )


@case("linear")
def sphere(t, r):
    t, r = t / 2500, r / 5e-6
    rest = _insulated_sphere(lambda r: 1000 * (1 + cos(pi * r)), t, r)
    return [rest + 500 * (r**2 / 2 + 3 * t[:, None])]


@case("linear", None)
def loaded_core(t, r):
    return [_insulated_sphere(lambda r: 1.0 * (r < 0.4), t / 2500, r / 5e-6)]


@case()
def cylinder(t, r):
    j0, j1, zeros = special.j0, special.j1, special.jn_zeros(0, 100)
    k = np.array([brentq(lambda k: k * j1(k) - 2 * j0(k), max(0, z - 2.5), z) for z in zeros])
    modes = (j1(k) / (2 * k) + special.jv(2, k) / k**2) / ((j0(k) ** 2 + j1(k) ** 2) / 2)
    return [(modes * exp(-(k**2) * t[:, None])) @ j0(np.outer(k, r))]


@case("linear_a linear_b")
def decay_chain(t, x):
    t = t[:, None]
    shape = 1 + exp(-0.05 * pi**2 * t) * cos(pi * x)
    return [exp(-1.5 * t) * shape, 1.5 / 1.1 * (exp(-0.4 * t) - exp(-1.5 * t)) * shape]


@case()
def fisher(t, x):
    return [1 / (1 + exp(x - 5 * t[:, None])) ** 2]


@case(goal=None)
def black_scholes(t, s):
    t, s = np.maximum(t[:, None], 1e-20), np.maximum(s, 1e-20)
    d = (np.log(s / 100) + 0.07 * t) / (0.2 * sqrt(t))
    return [s * special.ndtr(d) - 100 * exp(-0.05 * t) * special.ndtr(d - 0.2 * sqrt(t))]


@case(goal=None)
def porous_medium(t, x):
    u = classical.finite_volumes(
        lambda x, u, slope: u * slope, lambda x: sin(pi * x), (0, 1), t, x, walls=(0, 0)
    )
    return [u * (x > 0) * (x < 1)]


@case("linear_c", 1e-4)
def cahn_hilliard(t, x):
    def rate(c, d):
        return d(d(c**3 - c - 0.01 * d(d(c))))

    def solved(x):  # Mirrored in its walls, it is periodic.
        return classical.fourier(rate, lambda x: [0.2 + 0.3 * cos(pi * x)], 2, t, x, 96, "Radau")[0]

    before, c, after = np.split(solved(np.concatenate([x - 1e-4, x, x + 1e-4])), 3, axis=1)
    return [c, c**3 - c - 0.01 * (before - 2 * c + after) / 1e-8]


@case("linear_p linear_n", 1e-4)
def nernst_planck(t, x):
    def initial(x):
        return 1 + 0.2 * cos(2 * pi * x) + np.array([0.03 * cos(pi * x), 0.27 * cos(3 * pi * x)])

    coarse, fine = (np.array(classical.nernst_planck(initial, 0.1, t, x, n)) for n in (200, 400))
    return (4 * fine - coarse) / 3  # Richardson's extrapolation.


@case("linear_p linear_n", None)
def charged_cell(t, x):
    def initial(x):
        return [1 + 0.3 * sin(pi * x) ** 2 * cos(pi * x), 1 + 0.2 * cos(2 * pi * x)]

    return classical.nernst_planck(initial, 0.1, t, x)


def _gas_flux(rho, m, energy):
    p = 0.4 * (energy - m**2 / rho / 2)
    return m, m**2 / rho + p, (energy + p) * m / rho


def _gas_fields(rho, m, energy):
    return [rho, m / rho, energy, 0.4 * (energy - m**2 / rho / 2)]


@case("linear_rho linear_E", 1e-4)
def euler(t, x):
    def initial(x):
        rho, u = 1 + 0.2 * sin(2 * pi * x), 0.1 * cos(2 * pi * x)
        return rho, rho * u, rho / 0.4 + rho * u**2 / 2

    return _gas_fields(
        *classical.fourier(lambda u, d: -d(np.array(_gas_flux(*u))), initial, 1, t, x)
    )


def _water_flux(h, q):
    return q, q**2 / h + 4.905 * h**2


@case("linear_h")
def sloshing(t, x):
    def initial(x):
        return 1 + 0.1 * cos(pi * x / 10), 0 * x

    h, q = classical.fourier(lambda u, d: -d(np.array(_water_flux(*u))), initial, 20, t, x)
    return [h, q / h]


@case("linear_u linear_v linear_p", 1e-3)
def taylor_green(t, x, y):
    t, x, y = np.ix_(t, x, y)
    decay = exp(-0.2 * t)
    return [
        -cos(x) * sin(y) * decay,
        sin(x) * cos(y) * decay,
        -(cos(2 * x) + cos(2 * y)) / 4 * decay**2,
    ]


@case()
def narrow_pulse(t, x, y):
    unit, weights = np.polynomial.legendre.leggauss(400)
    k = 15 * (unit + 1)  # The Hankel transform of the pulse is 0.09 exp(−0.045 k²).
    spectrum = 15 * weights * k * 0.09 * exp(-0.045 * k**2) * cos(np.outer(t, k))
    return [np.tensordot(spectrum, special.j0(np.multiply.outer(k, np.hypot(*np.ix_(x, y)))), 1)]


@case()
def beam(t, x):
    n, mass, drive = np.arange(1, 200, 2), 7850 * 4e-4, 20 * pi
    own, t = sqrt(2e3 / 3 / mass) * (2 * n * pi) ** 2, t[:, None]
    modes = (
        2e5 / (n * pi * mass) / (own**2 - drive**2) * (sin(drive * t) - drive / own * sin(own * t))
    )
    return [modes @ sin(np.outer(2 * n * pi, x))]


@case("linear")
def telegraph(t, x):
    t, rate = t[:, None], sqrt(3.75)
    return [1 - exp(-t) + exp(-t / 2) * (cos(rate * t) + sin(rate * t) / (2 * rate)) * cos(2 * x)]


@case("quadratic")
def oscillator(t, x):
    t = t[:, None]
    return [exp(-((x - cos(t)) ** 2) / 2 - 1j * (t / 2 + x * sin(t) - sin(2 * t) / 4))]


@case()
def outflow(t, x):
    return [exp(-(((x - t[:, None] - 0.5) / 0.1) ** 2))]


@case("linear", None)
def shock(t, x):
    feet = np.linspace(0, 0.5, 100_001)

    def frame(t):  # The shock stands at one half, and swallows what reaches it.
        places = feet + t * sin(2 * pi * feet)
        end = np.argmax(places >= 0.5) + 1
        return np.sign(0.5 - x) * np.interp(
            0.5 - abs(x - 0.5), places[:end], sin(2 * pi * feet[:end])
        )

    return [np.array([frame(now) for now in t])]


@case("linear_h", None)
def dam_break(t, x):
    def speed(h, q):
        return abs(q / h) + sqrt(9.81 * h)

    h, q = classical.rusanov(_water_flux, speed, lambda x: [1.0 + (x < 0), 0 * x], (-10, 10), t, x)
    return [h, q / h]


@case("linear_rho linear_E", None)
def shock_tube(t, x):
    def speed(*gas):
        rho, u, _, p = _gas_fields(*gas)
        return abs(u) + sqrt(1.4 * p / rho)

    def initial(x):
        return np.where(x < 0.5, 1, 0.125), 0 * x, np.where(x < 0.5, 2.5, 0.25)

    return _gas_fields(*classical.rusanov(_gas_flux, speed, initial, (0, 1), t, x))
