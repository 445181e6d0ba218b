"""Advection and waves: fifth-order WENO differences with third-order SSP Runge-Kutta steps.

The weights are those of WENO-Z (Borges, Carmona, Costa and Don), which keep the order at extrema.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ._compiling import compiled

Array = NDArray[np.float64]

# Ghost nodes of the stencil, upwind and downwind.
_BEFORE, _AFTER = 3, 2
# The share of a node spacing that a step may cross, summed over the axes. WENO5 with this
# Runge-Kutta method is linearly stable to 1.43, and free of oscillations well below.
COURANT = 0.8
# Each stage is kept · (state at the step's start) + (1 − kept) · (an Euler step).
_KEPT = (0.0, 0.75, 1.0 / 3.0)


@compiled(inline="always", error_model="numpy", fastmath={"contract"})
def _face_value(a: float, b: float, c: float, d: float, e: float) -> float:
    """The value at the face between c and d, for a flow from a towards e."""
    tiny = 1e-40
    rough0 = 13 / 12 * (a - 2 * b + c) ** 2 + 0.25 * (a - 4 * b + 3 * c) ** 2 + tiny
    rough1 = 13 / 12 * (b - 2 * c + d) ** 2 + 0.25 * (b - d) ** 2 + tiny
    rough2 = 13 / 12 * (c - 2 * d + e) ** 2 + 0.25 * (3 * c - 4 * d + e) ** 2 + tiny
    contrast = abs(rough0 - rough2)
    # Over a common denominator, one division does for four.
    w0 = 0.1 * (rough0 + contrast) * rough1 * rough2
    w1 = 0.6 * (rough1 + contrast) * rough0 * rough2
    w2 = 0.3 * (rough2 + contrast) * rough0 * rough1
    blend = w0 * (2 * a - 7 * b + 11 * c) + w1 * (5 * c + 2 * d - b) + w2 * (2 * c + 5 * d - e)
    return blend / (6 * (w0 + w1 + w2))


@compiled(error_model="numpy", fastmath={"contract"})
def _faces(a: Array, b: Array, c: Array, d: Array, e: Array, out: Array) -> None:
    for i in range(out.size):
        out[i] = _face_value(a[i], b[i], c[i], d[i], e[i])


@compiled()
def _pad(line: Array, periodic: bool, out: Array) -> None:
    """Ghost nodes: zero gradient at the inflow, and a straight continuation at the outflow."""
    n = line.size
    for i in range(n):
        out[_BEFORE + i] = line[i]
    for k in range(_BEFORE):
        out[k] = line[n - _BEFORE + k] if periodic else line[0]
    for k in range(_AFTER):
        outflow = line[-1] + (k + 1) * (line[-1] - line[-2])
        out[_BEFORE + n + k] = line[k] if periodic else outflow


@compiled(fastmath={"contract"})
def _euler_step(u: Array, courant_rows: float, courant: float, periodic: bool, out: Array) -> None:
    rows, n = u.shape
    line, face = np.empty(n + _BEFORE + _AFTER), np.empty(n + 1)
    for i in range(rows):
        _pad(u[i], periodic, line)
        _faces(line, line[1:], line[2:], line[3:], line[4:], face)
        if not periodic:
            face[0] = face[1]  # Zero gradient: nothing changes the inflow node along this axis.
        for j in range(n):
            out[i, j] = u[i, j] - courant * (face[j + 1] - face[j])
    if courant_rows == 0:
        return
    padded = np.empty((_AFTER, n))
    for k in range(_AFTER):
        padded[k] = u[k] if periodic else u[-1] + (k + 1) * (u[-1] - u[-2])
    behind, ahead = np.empty(n), np.empty(n)
    for i in range(-1, rows):
        stencil = [
            padded[k - rows] if k >= rows else u[k if periodic else max(k, 0)]
            for k in range(i - 2, i + 3)
        ]
        _faces(stencil[0], stencil[1], stencil[2], stencil[3], stencil[4], ahead)
        if i >= (0 if periodic else 1):
            for j in range(n):
                out[i, j] -= courant_rows * (ahead[j] - behind[j])
        behind, ahead = ahead, behind


@compiled(fastmath={"contract"})
def _advance(u: Array, steps: int, courant_rows: float, courant: float, periodic: bool) -> None:
    stage, stepped = u.copy(), np.empty_like(u)
    for _ in range(steps):
        for kept in _KEPT:
            _euler_step(stage, courant_rows, courant, periodic, stepped)
            for i in range(u.shape[0]):
                for j in range(u.shape[1]):
                    stage[i, j] = kept * u[i, j] + (1 - kept) * stepped[i, j]
        u[:] = stage


def advect(
    initial: Array,
    speed: float,
    spacing: float,
    times: Array,
    *,
    periodic: bool = False,
    courant: float = COURANT,
    keep: slice = slice(None),
) -> Array:
    """Solves u_t + speed · (u_x [+ u_y]) = 0, for a positive speed, on evenly spaced nodes.

    Returns the nodes that ``keep`` picks along each axis, at each of ``times``.
    """
    u = np.array(initial, dtype=np.float64, order="C")
    kept = u[(keep,) * u.ndim]
    frames = [kept.copy()]
    for interval in np.diff(times):
        crossed = speed * interval / spacing
        steps = math.ceil(crossed * u.ndim / courant)
        _advance(np.atleast_2d(u), steps, crossed / steps * (u.ndim - 1), crossed / steps, periodic)
        frames.append(kept.copy())
    return np.stack(frames)


def wave(
    initial: Array,
    speed: float,
    spacing: float,
    times: Array,
    *,
    courant: float = COURANT,
    keep: slice = slice(None),
) -> Array:
    """Solves u_tt = speed² u_xx from rest, with u_x = 0 at the first and last nodes.

    Half of u travels each way, and a wall turns one half into the other. Laid end to end, the two
    are a single field that is advected around a ring.
    """
    ring = np.concatenate([initial, initial[-2:0:-1]])
    frames = advect(ring, speed, spacing, times, periodic=True, courant=courant)
    nodes = np.arange(initial.size)[keep]
    return (frames[:, nodes] + frames[:, -nodes]) / 2
