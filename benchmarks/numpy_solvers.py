"""The solvers' time stepping in vectorised NumPy and SciPy, to stand in for the Numba loops."""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pinnproj_fast.solvers import _crank_nicolson, _weno

face_value = _weno._face_value.py_func  # The same formula, on whole arrays.


def flux_differences(u, periodic):
    """Along the first axis."""
    if periodic:
        padded = np.concatenate([u[-3:], u, u[:2]])
    else:
        padded = np.concatenate([u[[0, 0, 0]], u, [2 * u[-1] - u[-2], 3 * u[-1] - 2 * u[-2]]])
    differences = np.diff(face_value(*(padded[k : k + len(u) + 1] for k in range(5))), axis=0)
    if not periodic:
        differences[0] = 0
    return differences


def advance_weno(u, steps, courant_rows, courant, periodic):
    state = u if courant_rows else u[0]
    for _ in range(steps):
        stage = state
        for kept in _weno._KEPT:
            stepped = stage - courant * flux_differences(stage.T, periodic).T
            if courant_rows:
                stepped -= courant_rows * flux_differences(stage, periodic)
            stage = kept * state + (1 - kept) * stepped
        state = stage
    u[:] = state


def integrate_crank_nicolson(initial, mass, linear, flux, times, longest_step, keep):
    interval, damped = times[1] - times[0], _crank_nicolson._DAMPED_STEPS
    steps = max(damped, math.ceil(interval / longest_step))
    half = interval / steps / 2
    solve = splu(sparse.csc_array(mass - half * linear), permc_spec="NATURAL").solve
    mass, flux = sparse.csr_array(mass), sparse.csr_array(half * flux)
    flux.eliminate_zeros()
    u, change, frames = initial, 0, [initial[keep]]
    for _ in times[1:]:
        for step in range(steps + damped):
            known, middle = mass @ u, u + change
            while True:
                earlier, middle = middle, solve(known + flux @ middle**2 if flux.nnz else known)
                allowed = _crank_nicolson._TOLERANCE * abs(middle).sum()
                if not flux.nnz or abs(middle - earlier).sum() <= allowed:
                    break
            change = middle - u
            u = middle if step < 2 * damped else middle + change
        damped = 0
        frames.append(u[keep])
    return np.stack(frames)
