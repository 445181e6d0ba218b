"""Whether the equation can be solved forward in time at all.

Freeze its coefficients, and try ripples exp(s t + i k x). If Re s grows without bound as they get
finer, no solution depends continuously on the initial values (Hadamard; Petrovsky, 1938). A
residual can then be tiny while the answer means nothing, so no check after training would tell.
"""

import numpy as np
from scipy.stats import qmc

from ..grids import Array
from ._definition import Definition
from ._frozen import MAX_FROZEN_FIELDS, Rows, frozen_rows, roots_along

_SAMPLES = 16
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

    rows = frozen_rows(problem, points, state)
    for axis in range(1, low.size):
        fine, finer = (
            np.array([_growth(problem, rows, point, axis, k) for point in range(_SAMPLES)])
            for k in (_FINE, _FINER)
        )
        is_unbounded = (fine > _EXPLOSIVE) & (finer > 5 * fine)
        if is_unbounded.mean() >= _LEAST_SHARE:
            is_diffusive = np.median(finer[is_unbounded] / fine[is_unbounded]) > 50
            return [_message(problem.axes[axis], bool(is_diffusive))]
    return []


def _growth(problem: Definition, rows: Rows, point: int, axis: int, wavenumber: float) -> float:
    """The largest Re s, times the duration, of a ripple along this axis."""
    if not all(bool(slope[point].isfinite()) for row in rows for slope in row.values()):
        return 0.0
    duration, *lengths = (high - low for low, high in problem.spans)
    rates = [1 / duration, *(1j * np.pi / length for length in lengths)]
    rates[axis] *= wavenumber
    roots = roots_along(0, problem, rows, point, rates)
    if roots is None or not roots.size:
        return 0.0
    # Rounding moves a root that is repeated n times by the n-th root of its own size.
    rounding = 10 * np.finfo(float).eps ** (1 / roots.size) * np.abs(roots).max()
    return float(np.where(roots.real > rounding, roots.real, 0).max())


def _message(axis: str, is_diffusive: bool) -> str:
    start = f"The problem is ill-posed: the finer a ripple along {axis}, the faster it grows"
    if is_diffusive:
        return (
            f"{start}, as in diffusion with the backward sign. Check that term's sign. If the "
            "known values are those of the last time, as an option's are, count time back from "
            "there, which turns the sign of each first derivative in time."
        )
    return (
        f"{start}, as in an elliptic equation that is posed as a wave. Check the signs: a wave has "
        f"u_tt = c^2*u_{axis * 2}. A steady problem has no time, and cannot be solved here."
    )
