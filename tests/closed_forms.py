"""Exact solutions of the built-in problems, on arrays of times and coordinates."""

import numpy as np


def pulse(x, width=1.0):
    return np.exp(-(((x - 1) / width) ** 2))


def advection1d(t, x):
    return pulse(np.maximum(x - 0.25 * t[:, None], 0), 0.25)


def advection2d(t, x, y):
    along_x, along_y = (pulse(np.maximum(axis - 0.25 * t[:, None], 0)) for axis in (x, y))
    return along_x[:, :, None] * along_y[:, None, :]


def wave(t, x):
    def even_extension(x):
        return pulse(np.abs((x + 2) % 4 - 2))

    return (even_extension(x - 0.25 * t[:, None]) + even_extension(x + 0.25 * t[:, None])) / 2


def reaction_diffusion(t, x):
    nodes, weights = np.polynomial.legendre.leggauss(600)
    k = np.arange(200) * np.pi / 2
    amplitudes = np.cos(np.outer(k, nodes + 1)) @ (weights * pulse(nodes + 1, 0.5))
    amplitudes[0] /= 2
    u = (amplitudes * np.exp(np.outer(t, 0.5 - 0.1 * k**2))) @ np.cos(np.outer(k, x))
    u[t == 0] = pulse(x, 0.5)  # The series converges slowly there, and only there.
    return u


EXACT = {
    "advection1d": advection1d,
    "advection2d": advection2d,
    "wave": wave,
    "reaction-diffusion": reaction_diffusion,
}
