"""Whether the equation can be solved forward in time at all.

Freeze its coefficients, and try ripples exp(s t + i k x). If Re s grows without bound as they get
finer, no solution depends continuously on the initial values (Hadamard; Petrovsky, 1938). A
residual can then be tiny while the answer means nothing, so no check after training would tell.
"""

from collections.abc import Iterator
from itertools import combinations, product

import numpy as np
from scipy.stats import qmc

from ..grids import Array
from ._definition import Definition
from ._frozen import MAX_FROZEN_FIELDS, Rows, frozen_rows, roots_along

_SAMPLES = 32
# Wavenumbers times the axis's length. They are so high that any term which damps fine ripples,
# as the fourth derivative in Cahn-Hilliard does, has taken over.
_FINE, _FINER = 1e7, 1e8
_EXPLOSIVE = 100.0  # The least growth rate that counts, times the duration.
# Noise in a field near zero can turn a coefficient's sign. So values below this share of the
# field's largest count as zero, and the growth must show at this share of the points.
_NOISE, _LEAST_SHARE = 1e-3, 0.25


def ill_posedness(problem: Definition) -> list[str]:
    """A message that names the fault, or none. The coefficients are those of the initial values."""
    if len(problem.fields.names) > MAX_FROZEN_FIELDS:
        return []
    low, high = np.array(problem.spans).T
    points = low + qmc.Sobol(low.size, rng=0).random(_SAMPLES) * (high - low)
    sizes = {field: np.abs(values).max() for field, values in problem.fields.each(problem.initial)}

    def state(field: str, points: Array) -> np.ndarray:
        values = problem.initial_at(field, points)
        return np.where(np.abs(values) < _NOISE * sizes[field], 0, values)

    def other_state(field: str, points: Array) -> np.ndarray:
        values = state(field, points)
        return values if field in problem.evolving else 1.7 * values + 0.6

    # The gradients, and the fields that have no time derivative, are not known before training.
    rows = frozen_rows(problem, points, state)
    if not _share_highest_terms(rows, frozen_rows(problem, points, other_state, gradient=0.7)):
        return []
    # Noise cannot turn the sign of a coefficient that depends on no field.
    is_given = _share_highest_terms(
        rows, frozen_rows(problem, points, lambda f, at: state(f, at) + 0.37)
    )
    least_share = 1 / _SAMPLES if is_given else _LEAST_SHARE
    signs = (1, -1)[: problem.fields.parts]  # A complex equation may tell the two apart.
    for (name, wavenumbers), sign in product(_directions(problem), signs):
        direction = sign * wavenumbers
        fine = _growths(problem, rows, _FINE * direction)
        if (fine > _EXPLOSIVE).mean() < least_share:
            continue
        finer = _growths(problem, rows, _FINER * direction)
        is_unbounded = (fine > _EXPLOSIVE) & (finer > 2 * fine)
        if is_unbounded.mean() >= least_share:
            is_diffusive = np.median(finer[is_unbounded] / fine[is_unbounded]) > 50
            return [_message(name, bool(is_diffusive), problem)]
    return []


def _share_highest_terms(rows: Rows, others: Rows) -> bool:
    """Whether each equation's derivatives in space of the highest order have the same slopes."""
    for row, other in zip(rows, others, strict=True):
        orders = {u: sum(u.derivative[1:]) for u in {*row, *other}}
        for u in (u for u, order in orders.items() if order == max(orders.values()) > 0):
            if u not in row or u not in other or not row[u].allclose(other[u], 1e-9, 0, True):
                return False
    return True


def _directions(problem: Definition) -> Iterator[tuple[str, Array]]:
    """Each axis, and each diagonal of two, as wavenumbers of about one over the domain's length."""
    names = problem.axes[1:]
    units = np.diag([np.pi / (high - low) for low, high in problem.spans[1:]])
    yield from zip(names, units, strict=True)
    for (i, j), sign in product(combinations(range(len(names)), 2), (1, -1)):
        diagonal = units[i] + sign * units[j]
        # The diagonal of the domain, and that at 45° if it is another.
        at_45_degrees = np.sign(diagonal) * np.abs(diagonal).max()
        for direction in dict.fromkeys(map(tuple, (diagonal, at_45_degrees))):
            yield f"a diagonal of {names[i]} and {names[j]}", np.array(direction)


def _growths(problem: Definition, rows: Rows, wavenumbers: Array) -> Array:
    return np.array([_growth(problem, rows, point, wavenumbers) for point in range(_SAMPLES)])


def _growth(problem: Definition, rows: Rows, point: int, wavenumbers: Array) -> float:
    """The largest Re s of a ripple, times the duration."""
    if not all(bool(slope[point].isfinite()) for row in rows for slope in row.values()):
        return 0.0
    rates = [1 / (problem.time[1] - problem.time[0]), *(1j * wavenumbers)]
    roots = roots_along(0, problem, rows, point, rates)
    if roots is None or not roots.size:
        return 0.0
    # Rounding moves a root that is repeated n times by the n-th root of its own size.
    rounding = 10 * np.finfo(float).eps ** (1 / roots.size) * np.abs(roots).max()
    return float(np.where(roots.real > rounding, roots.real, 0).max())


def _message(direction: str, is_diffusive: bool, problem: Definition) -> str:
    start = f"The problem is ill-posed: the finer a ripple along {direction}, the faster it grows"
    if is_diffusive and problem.equation.time_order > 1:
        return f"{start}. Check the signs of the highest derivatives in space."
    if is_diffusive:
        remedy = "last time, as an option's are, give them with --final (final= in Python)"
        remedy = "first time, give them with --initial" if problem.is_backward else remedy
        return (
            f"{start}, as in diffusion with the backward sign. Check that term's sign. If the "
            f"known values are those of the {remedy}."
        )
    return (
        f"{start}, as in an elliptic equation that is posed as a wave. Check the signs: a wave has "
        "u_tt = c^2*u_xx. A steady problem has no time, and cannot be solved here."
    )
