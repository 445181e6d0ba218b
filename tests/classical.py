"""Classical solvers in one dimension. They share no code with the package."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.sparse import diags


def finite_volumes(
    flux, initial, span, t, x, cells=2000, weight=np.ones_like, walls=(None, None), source=None
):
    """u_t = (weight · flux(x, u, u_x))_x / weight + source(x, u).

    A wall is a fixed value, or None if it is closed.
    """
    edges = np.linspace(*span, cells + 1)
    centres = (edges[1:] + edges[:-1]) / 2
    gaps = np.diff([span[0], *centres, span[1]])
    is_open = np.array([walls[0] is not None, *[True] * (cells - 1), walls[1] is not None])

    def rate(_, u):
        padded = np.concatenate([[walls[0] or 0], u, [walls[1] or 0]])
        fluxes = flux(edges, (padded[1:] + padded[:-1]) / 2, np.diff(padded) / gaps)
        change = np.diff(weight(edges) * fluxes * is_open) / (weight(centres) * np.diff(edges))
        return change + source(centres, u) if source else change

    start, pattern = initial(centres), diags([1.0] * 3, [-1, 0, 1], (cells, cells))
    options = {"rtol": 1e-8, "atol": 1e-10 * np.abs(start).max(), "jac_sparsity": pattern}
    frames = solve_ivp(rate, (t[0], t[-1]), start, "BDF", t, **options).y.T
    return np.array([np.interp(x, centres, frame) for frame in frames])


def fourier(rate, initial, period, t, x, modes=256, method="DOP853"):
    """Periodic fields u with u_t = rate(u, d), where d differentiates. It gives fields × t × x."""
    grid, k = np.arange(modes) * period / modes, 2 * np.pi / period * np.arange(modes // 2 + 1)

    def d(u):
        return np.fft.irfft(1j * k * np.fft.rfft(u))

    start = np.array(initial(grid))
    frames = solve_ivp(
        lambda _, u: np.ravel(rate(u.reshape(start.shape), d)),
        *((t[0], t[-1]), start.ravel(), method, t),
        rtol=1e-10,
        atol=1e-12,
    ).y
    spectra = np.fft.rfft(frames.reshape(*start.shape, -1), axis=1) / modes
    waves = np.exp(1j * np.outer(k, x)) * np.where(k > 0, 2, 1)[:, None]
    return np.einsum("fkt,kx->ftx", spectra, waves).real


def cosine_modes(function, length, count):
    """Wavenumbers, and the coefficients of the function's cosine series."""
    unit, weights = np.polynomial.legendre.leggauss(count + 200)
    x, k = (unit + 1) / 2 * length, np.arange(count) * np.pi / length
    return k, np.cos(np.outer(k, x)) @ (weights * function(x)) * np.where(k > 0, 1, 0.5)


def rusanov(flux, speed, initial, span, t, x, cells=4000):
    """Conservation laws of first order, until the waves reach the ends. It gives fields × t × x."""
    centres, h = span[0] + (np.arange(cells) + 0.5) * np.ptp(span) / cells, np.ptp(span) / cells
    u, frames, now = np.array(initial(centres)), [], t[0]
    for then in t:
        while now < then:
            padded = np.pad(u, [(0, 0), (1, 1)], "edge")
            f, a = np.array(flux(*padded)), speed(*padded)
            faces = f[:, 1:] + f[:, :-1] - np.maximum(a[1:], a[:-1]) * np.diff(padded)
            step = min(0.9 * h / a.max(), then - now)
            u, now = u - step / (2 * h) * np.diff(faces), now + step
        frames.append([np.interp(x, centres, field) for field in u])
    return np.moveaxis(frames, 0, 1)


def nernst_planck(initial, permittivity, t, x, cells=400):
    """Ions p and n, and the potential, between blocking and grounded walls at 0 and 1."""
    h = 1 / cells
    centres = (np.arange(cells) + 0.5) * h
    second = diags([1.0, -2.0, 1.0], [-1, 0, 1], (cells, cells)).toarray()
    second[0, 0] = second[-1, -1] = -3
    potential = np.linalg.inv(-permittivity * second / h**2)

    def rate(_, both):
        ions = both.reshape(2, cells, -1)
        field = np.diff(potential @ (ions[0] - ions[1]), axis=0) * np.array([1, -1])[:, None, None]
        fluxes = np.diff(ions, axis=1) + (ions[:, 1:] + ions[:, :-1]) / 2 * field
        return np.diff(np.pad(fluxes, [(0, 0), (1, 1), (0, 0)]), axis=1).reshape(both.shape) / h**2

    options = {"rtol": 1e-9, "atol": 1e-11, "vectorized": True}
    found = solve_ivp(rate, (t[0], t[-1]), np.ravel(initial(centres)), "BDF", t, **options)
    p, n = found.y.reshape(2, cells, -1)
    return [CubicSpline(centres, u)(x).T for u in (p, n, potential @ (p - n))]
