"""Crank-Nicolson steps for M u_t = A u + G u², and the two equations that take them."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from ._compiling import compiled

Array = NDArray[np.float64]
Rows = tuple[NDArray[np.uint32], NDArray[np.uint32], Array]  # Starts, columns and values.
Factors = tuple[Rows, Rows, Array]  # Strictly lower, strictly upper, and the pivots' inverses.

# A step may cross this share of a node spacing. The fixed-point iteration needs it below 1.
COURANT = 0.5
# Rannacher's start: backward Euler half-steps damp the short waves of an initial condition that
# misses its boundary conditions. Crank-Nicolson alone would keep them for ever.
_DAMPED_STEPS = 2
_MAX_ITERATIONS = 50
# Far below the truncation error of a step, and above the rounding of a solve.
_TOLERANCE = 1e-10


@compiled(inline="always")
def _row_dot(matrix: Rows, row: int, vector: Array) -> float:
    starts, columns, values = matrix
    total = 0.0
    for k in range(starts[row], starts[row + 1]):
        total += values[k] * vector[columns[k]]
    return total


@compiled(fastmath={"contract"})
def _solve_in_place(factors: Factors, vector: Array) -> None:
    lower, upper, inverse_pivots = factors
    for i in range(vector.size):
        vector[i] -= _row_dot(lower, i, vector)
    for i in range(vector.size - 1, -1, -1):
        vector[i] = (vector[i] - _row_dot(upper, i, vector)) * inverse_pivots[i]


@compiled(fastmath={"contract"})
def _advance(
    u: Array, change: Array, steps: int, damped: int, factors: Factors, mass: Rows, flux: Rows
) -> bool:
    """Each step solves for the state half a step on, and all but the damped ones extrapolate."""
    known, middle, square, improved = np.empty((4, u.size))
    for step in range(steps + damped):
        for i in range(u.size):
            known[i] = _row_dot(mass, i, u)
            middle[i] = u[i] + change[i]
        for _ in range(_MAX_ITERATIONS):
            for i in range(u.size):
                square[i] = middle[i] * middle[i]
            for i in range(u.size):
                improved[i] = known[i] + _row_dot(flux, i, square)
            _solve_in_place(factors, improved)
            moved, size = 0.0, 0.0
            for i in range(u.size):
                moved += abs(improved[i] - middle[i])
                size += abs(improved[i])
                middle[i] = improved[i]
            if flux[2].size == 0 or moved <= _TOLERANCE * size:
                break
        else:
            return False
        for i in range(u.size):
            change[i] = middle[i] - u[i]
            u[i] = middle[i] if step < 2 * damped else middle[i] + change[i]
    return True


def _rows(matrix: sparse.sparray) -> Rows:
    matrix = sparse.csr_array(matrix)
    # The corners of a periodic matrix leave a tail that decays into slow subnormal numbers.
    matrix.data[np.abs(matrix.data) < 1e-100] = 0
    matrix.eliminate_zeros()
    return matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data


def _integrate(
    initial: Array,
    mass: sparse.sparray,
    linear: sparse.sparray,
    flux: sparse.sparray,
    times: Array,
    longest_step: float,
    keep: slice,
) -> Array:
    """A row of zeros in ``mass`` makes that row of ``linear`` a boundary condition."""
    interval = (times[-1] - times[0]) / (len(times) - 1)
    if not np.allclose(np.diff(times), interval, rtol=1e-9, atol=0):
        raise ValueError("Crank-Nicolson factors its matrix once: give evenly spaced times.")
    steps = max(_DAMPED_STEPS, math.ceil(interval / longest_step))
    half = interval / steps / 2
    lu = splu(sparse.csc_array(mass - half * linear), permc_spec="NATURAL")
    factors = _rows(sparse.tril(lu.L, -1)), _rows(sparse.triu(lu.U, 1)), 1 / lu.U.diagonal()
    # The pivoting goes into the operators, and the state stays in the factors' column order.
    row_order, column_order = np.argsort(lu.perm_r), np.argsort(lu.perm_c)
    operators = [
        _rows(sparse.csr_array(m)[row_order][:, column_order]) for m in (mass, half * flux)
    ]
    u = np.asarray(initial, dtype=np.float64)[column_order]
    change = np.zeros_like(u)
    frames = [u[lu.perm_c[keep]]]
    for frame, time in enumerate(times[1:]):
        if not _advance(u, change, steps, 0 if frame else _DAMPED_STEPS, factors, *operators):
            raise ArithmeticError(f"The implicit step diverged before t = {time:g}: shorten it.")
        frames.append(u[lu.perm_c[keep]])
    return np.stack(frames)


def _stencil(weights: list[float], rows: NDArray[np.int64], nodes: int) -> sparse.csr_array:
    """Row r weighs the nodes from r − 1 on, around the ring if need be."""
    columns = (rows[:, None] - 1 + np.arange(len(weights))) % nodes
    entries = np.tile(weights, rows.size), (rows.repeat(len(weights)), columns.ravel())
    return sparse.csr_array(entries, shape=(nodes, nodes), dtype=np.float64)


def reaction_diffusion(
    initial: Array,
    diffusion: float,
    reaction: float,
    spacing: float,
    times: Array,
    *,
    longest_step: float,
    keep: slice = slice(None),
) -> Array:
    """Solves u_t = diffusion · u_xx + reaction · u, with u_x = 0 at the first and last nodes."""
    n = initial.size
    second = _stencil([1, -2, 1], np.arange(1, n - 1), n).tolil()
    second[0, [0, 1]] = second[-1, [-1, -2]] = [-2, 2]  # The nodes beyond mirror those within.
    identity = sparse.eye_array(n)
    linear = diffusion / spacing**2 * second + reaction * identity
    return _integrate(initial, identity, linear, 0 * identity, times, longest_step, keep)


def kdv(
    initial: Array,
    nonlinearity: float,
    dispersion: float,
    spacing: float,
    times: Array,
    *,
    periodic: bool = False,
    courant: float = COURANT,
    keep: slice = slice(None),
) -> Array:
    """Solves u_t + nonlinearity · u u_x + dispersion · u_xxx = 0, for a positive dispersion.

    Unless it is periodic, u_x = 0 at the first and last nodes and u_xx = 0 at the last.

    The equation is imposed midway between nodes, where u_xxx takes only four of them. That leaves
    exactly three rows for the three conditions. The h² errors of the three stencils are matched,
    so they cancel: the scheme is of fourth order in space and second in time.
    """
    n = initial.size
    rows = np.arange(n) if periodic else np.arange(1, n - 2)
    mass = _stencil([0, 0.5, 0.5], rows, n)
    third = _stencil([-1, 3, -3, 1], rows, n)
    flux = -nonlinearity / (2 * spacing) * (_stencil([0, -1, 1], rows, n) + third / 12)
    if not periodic:
        third = third.tolil()
        third[0, [0, 1, 2, 3]] = third[-1, [-1, -2, -3, -4]] = [-11, 18, -9, 2]
        third[-2, [-1, -2, -3, -4, -5]] = [35, -104, 114, -56, 11]
    linear = -dispersion / spacing**3 * third
    # Solitons grow to about twice the initial height.
    fastest = 2 * abs(nonlinearity) * np.abs(initial).max()
    longest_step = courant * spacing / max(fastest, np.finfo(float).eps)
    return _integrate(initial, mass, linear, flux, times, longest_step, keep)
