"""What a round has reached: its losses, the noise, and the covariance of the fitted numbers."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from torch import Tensor

from ...grids import Array
from ...loss import Batch, Term
from ...optimizers import BorderedFactor, BorderedMatrix, largest_diagonal
from ...results import Misfit
from ..policy import Score
from ._round import Round

# The leverage is worked out for this many observations of a field, and the rest are taken alike.
_LEVERAGES = 256
_NEIGHBOURS = 20_000  # The most observations whose misfits are correlated with their neighbours'.
# With less damping, relative to the largest diagonal entry, the rounding of JᵀJ decides what the
# network can do.
_LEAST_DAMPING = 1e-14
_LEAST_NOISE = 1e-13  # Relative to how much the observations vary.


class Review(NamedTuple):
    """A round's measurements in full.

    Attributes:
        noise: the value for ``RoundAction.noise`` that the misfits suggest.
        information: the inverse covariance of the fitted numbers at that noise, without any prior.
        scaled_misfits: each over the noise that the round assumed, as real parts × observations.
    """

    score: Score
    misfits: Mapping[str, Misfit]
    noise: Mapping[str, float]
    information: Array
    covariance: Array
    scaled_misfits: Mapping[str, Array]


def review(
    posed: Round, batch: int, parameters: Array, errors: Mapping[str, Array] | None = None
) -> Review | None:
    """The review on this batch of points, or None if the loss is not finite.

    ``errors`` are the networks' own at each field's observations, shaped real parts × observations.
    With them, the misfits are those of the exact solution.
    """
    windows = posed.windows
    matrix = windows.linearise(batch, parameters).matrix
    assert isinstance(matrix, BorderedMatrix)
    if (factor := least_damped_factor(matrix)) is None:
        return None
    schur = factor.schur.cpu().numpy()
    sensitivities = matrix.corner.diagonal().cpu().numpy()
    penalty = posed.unit * posed.prior + 1e-13 * sensitivities + 1e-300
    solve = factor.solver(factor.schur.new_tensor(penalty + _shortfall(schur)))

    misfits = {}
    noise = {}
    scaled = {}
    for field, used in posed.noise.items():
        scaled[field], leverage = _misfits_and_leverage(posed, field, parameters, solve)
        scaled[field] -= errors[field] / used if errors else 0.0
        misfits[field], noise[field] = _misfit_and_noise(posed, field, scaled[field], leverage)
    physics = sum(float(gap @ gap) for gap in windows.gaps(batch, parameters))
    for k, objective in enumerate(windows.objectives):
        points = objective.batch(batch, without=["observed", "seam"])
        physics += float(windows.values(k, points, parameters).square().sum())
    misfit = math.sqrt(np.mean([(x.rms / x.variation) ** 2 for x in misfits.values()]))
    if not math.isfinite(physics + misfit):
        return None

    chi_square = sum(
        misfits[field].freedom * (noise[field] / posed.action.noise[field]) ** 2 for field in noise
    )
    unit = posed.unit * chi_square / sum(x.freedom for x in misfits.values())
    information = schur / unit
    covariance = inverse(information + np.diag(posed.prior), sensitivities / unit)
    score = Score(physics / len(windows.objectives), misfit)
    return Review(score, misfits, noise, information, covariance, scaled)


def least_damped_factor(matrix: BorderedMatrix) -> BorderedFactor | None:
    largest = largest_diagonal(matrix)
    damping = _LEAST_DAMPING
    while damping < 1:
        if (factor := BorderedFactor.of(matrix, damping * largest)) is not None:
            return factor
        damping *= 10
    return None


def _misfits_and_leverage(
    posed: Round, field: str, parameters: Array, solve: Callable[[Tensor], Tensor] | None
) -> tuple[Array, float]:
    """Each misfit over its noise, and the effective number of parameters fitted to this field."""
    used = posed.noise[field]
    scaled = np.zeros((posed.formulation.problem.fields.parts, used.size))
    leverage = 0.0
    for window, _, term, rows in (x for x in posed.observed if x.field == field):
        values = posed.windows.values(window, _only(posed, window, term), parameters)
        scaled[:, rows] = values.reshape(len(scaled), -1).cpu().numpy() / math.sqrt(posed.unit)
        count = math.ceil(rows.size * min(1.0, _LEVERAGES / used.size))
        jacobian = posed.windows.jacobian(window, _only(posed, window, term, count), parameters)
        leverage += float((jacobian * solve(jacobian)).sum()) * rows.size / count if solve else 0.0
    # Unknowns that the round holds are fitted between rounds.
    return scaled, leverage + len(posed.unknowns.each) / len(posed.noise) * posed.action.is_held


def _misfit_and_noise(
    posed: Round, field: str, scaled: Array, leverage: float
) -> tuple[Misfit, float]:
    """The misfit of one field, and its new entry for ``RoundAction.noise``."""
    problem = posed.formulation.problem
    observations = posed.setup.observations
    used = posed.noise[field]
    freedom = max(scaled.size - leverage, 0.05 * scaled.size)
    assumed = posed.action.noise[field]
    level = assumed * math.sqrt((scaled**2).sum() / freedom)
    is_stated = observations.has_noise(field)
    misfit = Misfit(
        count=used.size,
        rms=math.sqrt(np.mean((scaled * used) ** 2)),
        variation=observations.variation(field),
        noise=float(np.sqrt(np.mean(used**2))) / assumed * (1 if is_stated else level),
        is_stated=is_stated,
        ratio=level if is_stated else 1.0,
        freedom=freedom,
        fitted_share=1 - freedom / scaled.size,
        correlation=_correlation(observations.measured[field].points, scaled, problem.spans),
    )
    return misfit, max(level, 1.0 if is_stated else _LEAST_NOISE * misfit.variation)


def _only(posed: Round, window: int, term: Term, count: int | None = None) -> Batch:
    """A batch of this term's first points alone."""
    return Batch(rows[:count] for rows in posed.windows.objectives[window].batch_of([term], 0))


def _shortfall(matrix: Array) -> Array:
    """What the diagonal needs for the matrix to be positive, where rounding has left it short."""
    scales = np.abs(matrix.diagonal()) + 1e-300
    lowest = np.linalg.eigvalsh(matrix / np.sqrt(scales) / np.sqrt(scales)[:, None])[:1].sum()
    return scales * max(0.0, -2 * lowest)


def inverse(information: Array, sensitivities: Array) -> Array:
    """A direction that rounding cannot tell from a free one gets a variance without bound."""
    scales = np.maximum(information.diagonal(), 1e-3 * sensitivities).clip(1e-200) ** -0.5
    values, vectors = np.linalg.eigh(information * scales * scales[:, None])
    values = np.where(values > 1e-12, values, 1e-40)
    return (vectors / values) @ vectors.T * scales * scales[:, None]


def _correlation(points: Array, scaled: Array, spans: tuple[tuple[float, float], ...]) -> float:
    """The correlation of each misfit with that of the nearest other observation. Noise has none."""
    scaled = scaled[:, :_NEIGHBOURS]
    if scaled.shape[1] < 3:
        return 0.0
    unit = points[: scaled.shape[1]] / np.diff(spans)[:, 0]
    pairs = KDTree(unit).query(unit, 2)[1]
    nearest = np.where(pairs[:, 0] == np.arange(len(unit)), pairs[:, 1], pairs[:, 0])
    return float((scaled * scaled[:, nearest]).sum() / ((scaled**2).sum() or 1.0))
