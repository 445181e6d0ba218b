"""A classical solver: Fourier modes in space, and ETDRK4 in time (Kassam and Trefethen, 2005)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.fft import fft, fftfreq, ifft


class Periodic(NamedTuple):
    """u_t = linear(∂ₓ) u + nonlinear, where that is given in Fourier space from u and ∂ₓ = ik."""

    span: tuple[float, float]
    initial: Callable
    linear: Callable
    nonlinear: Callable
    modes: int
    steps_a_frame: int


def _advection(speed):
    return lambda u, d: -speed / 2 * d * fft(u * u)


PROBLEMS = {
    # The solution is odd about both walls, so it is also periodic.
    "burgers_shock.mat": Periodic(
        (-1, 1), lambda x: -np.sin(np.pi * x), lambda d: 0.01 / np.pi * d**2, _advection(1), 2048, 8
    ),
    "KdV.mat": Periodic(
        (-1, 1), lambda x: np.cos(np.pi * x), lambda d: -0.0025 * d**3, _advection(1), 256, 8
    ),
    "NLS.mat": Periodic(
        (-5, 5),
        lambda x: 2 / np.cosh(x),
        lambda d: 0.5j * d**2,
        lambda u, d: 1j * fft(abs(u) ** 2 * u),
        256,
        4,
    ),
    "Kuramoto-Sivashinsky": Periodic(
        (0, 2 * np.pi),
        lambda x: np.cos(x) * (1 + np.sin(x)),
        lambda d: -100 / 16**2 * d**2 - 100 / 16**4 * d**4,
        _advection(100 / 16),
        512,
        200,
    ),
    "soliton": Periodic(
        (-10, 10), lambda x: 2 / np.cosh(x) ** 2, lambda d: -(d**3), _advection(6), 128, 16
    ),
}


def solve(problem, t, x):
    """At the evenly spaced times t, and any places x."""
    (low, high), modes = problem.span, problem.modes
    d = 2j * np.pi * fftfreq(modes, (high - low) / modes)
    h = (t[1] - t[0]) / problem.steps_a_frame
    whole, half = np.exp(h * problem.linear(d)), np.exp(h * problem.linear(d) / 2)
    # Means over a circle give the weights without the cancellation of their formulas near zero.
    z = h * problem.linear(d)[:, None] + np.exp(2j * np.pi * (np.arange(32) + 0.5) / 32)
    e = np.exp(z)
    to_middle = h * ((np.exp(z / 2) - 1) / z).mean(1)
    first = h * ((-4 - z + e * (4 - 3 * z + z * z)) / z**3).mean(1)
    middle = h * ((2 + z + e * (z - 2)) / z**3).mean(1)
    last = h * ((-4 - 3 * z - z * z + e * (4 - z)) / z**3).mean(1)

    def rate(spectrum):
        return problem.nonlinear(ifft(spectrum), d)

    frames = [fft(problem.initial(np.linspace(low, high, modes, endpoint=False)))]
    for _ in t[1:]:
        v = frames[-1]
        for _ in range(problem.steps_a_frame):
            at_v = rate(v)
            at_a = rate(a := half * v + to_middle * at_v)
            at_b = rate(half * v + to_middle * at_a)
            at_c = rate(half * a + to_middle * (2 * at_b - at_v))
            v = whole * v + first * at_v + 2 * middle * (at_a + at_b) + last * at_c
        frames.append(v)
    return np.array(frames) @ np.exp(np.outer(d, x - low)) / modes
