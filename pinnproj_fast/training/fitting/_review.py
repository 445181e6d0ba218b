"""What a round has reached: its losses, the noise, and the covariance of the fitted numbers."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ...grids import Array
from ...loss import Batch, Term
from ...optimizers import BorderedFactor, BorderedMatrix, Stop, largest_diagonal
from ...results import Misfit
from ._round import Round
from ._state import Score

_LEVERAGES = 256  # Observations of a field whose leverage is worked out. The rest are taken alike.
_NEIGHBOURS = 20_000
# Of the largest diagonal entry. Below this, the rounding of JᵀJ decides what the network can do.
_LEAST_DAMPING = 1e-14
_LEAST_NOISE = 1e-13  # Of how much the observations vary.


class Review(NamedTuple):
    """Attributes:
    noise: as in ``FitState``, from the misfits.
    information: the inverse covariance of the fitted numbers at that noise, without any prior.
    """

    score: Score
    misfits: Mapping[str, Misfit]
    noise: Mapping[str, float]
    information: Array
    covariance: Array


def review(posed: Round, index: int, parameters: Array) -> Review:
    """On the batch ``index``, which the latest step has not been fitted to."""
    windows, observations = posed.windows, posed.setup.observations
    matrix = windows.linearise(index, parameters).matrix
    assert isinstance(matrix, BorderedMatrix)
    largest, factor, level = largest_diagonal(matrix), None, _LEAST_DAMPING
    while factor is None and level < 1:
        factor, level = BorderedFactor.of(matrix, level * largest), level * 10
    if factor is None:
        raise Stop("not_finite")
    schur = factor.schur.cpu().numpy()
    penalty = posed.unit * posed.prior + 1e-13 * matrix.corner.diagonal().cpu().numpy() + 1e-300
    solve = factor.solver(factor.schur.new_tensor(penalty + _shortfall(schur)))

    misfits, noise, chi_square, freedom = {}, {}, 0.0, 0.0
    for field, used in posed.noise.items():
        measured, parts = observations.measured[field], posed.formulation.problem.fields.parts
        scaled, leverage = np.zeros((parts, used.size)), 0.0
        for each in (x for x in posed.observed if x.field == field):
            values = windows.values(each.window, _only(posed, each.window, each.term), parameters)
            scaled[:, each.rows] = values.reshape(parts, -1).cpu().numpy() / math.sqrt(posed.unit)
            count = math.ceil(each.rows.size * min(1.0, _LEVERAGES / used.size))
            batch = _only(posed, each.window, each.term, count)
            rows = windows.jacobian(each.window, batch, parameters)
            leverage += float((rows * solve(rows)).sum()) * each.rows.size / count if solve else 0.0
        left = max(scaled.size - leverage, 0.05 * scaled.size)
        ratio = math.sqrt((scaled**2).sum() / left)
        level, is_stated = posed.state.noise[field] * ratio, observations.has_noise(field)
        noise[field] = max(
            level, 1.0 if is_stated else _LEAST_NOISE * observations.variation(field)
        )
        chi_square += left * (noise[field] / posed.state.noise[field]) ** 2
        freedom += left
        misfits[field] = Misfit(
            count=used.size,
            rms=math.sqrt(np.mean((scaled * used) ** 2)),
            variation=observations.variation(field),
            noise=float(np.sqrt(np.mean(used**2)))
            / posed.state.noise[field]
            * (1 if is_stated else level),
            is_stated=is_stated,
            ratio=level if is_stated else 1.0,
            freedom=left,
            fitted_share=1 - left / scaled.size,
            correlation=_correlation(measured.points, scaled, posed.formulation.problem.spans),
        )
    physics = sum(float(x @ x) for x in windows.gaps(index, parameters))
    for k, objective in enumerate(windows.objectives):
        batch = objective.batch(index, without=["observed", "seam"])
        physics += float(windows.values(k, batch, parameters).square().sum())
    misfit = math.sqrt(np.mean([(x.rms / x.variation) ** 2 for x in misfits.values()]))
    if not math.isfinite(physics + misfit):
        raise Stop("not_finite")
    information = schur / (posed.unit * chi_square / freedom)
    covariance = _inverse(
        information + np.diag(posed.prior),
        matrix.corner.diagonal().cpu().numpy() / (posed.unit * chi_square / freedom),
    )
    score = Score(physics / len(windows.objectives), misfit)
    return Review(score, misfits, noise, information, covariance)


def _only(posed: Round, window: int, term: Term, count: int | None = None) -> Batch:
    terms = posed.windows.objectives[window].terms
    return Batch(range(len(x.points) * (x is term))[:count] for x in terms)


def _shortfall(matrix: Array) -> Array:
    """What the diagonal needs for the matrix to be positive, where rounding has left it short."""
    scales = np.abs(matrix.diagonal()) + 1e-300
    lowest = np.linalg.eigvalsh(matrix / np.sqrt(scales) / np.sqrt(scales)[:, None])[:1].sum()
    return scales * max(0.0, -2 * lowest)


def _inverse(information: Array, sensitivities: Array) -> Array:
    """A direction that rounding cannot tell from a free one gets a variance without bound."""
    scales = np.maximum(information.diagonal(), 1e-3 * sensitivities).clip(1e-200) ** -0.5
    values, vectors = np.linalg.eigh(information * scales * scales[:, None])
    values = np.where(values > 1e-12, values, 1e-40)
    return (vectors / values) @ vectors.T * scales * scales[:, None]


def _correlation(points: Array, scaled: Array, spans: tuple[tuple[float, float], ...]) -> float:
    """Between each misfit and that of the nearest other observation. Noise has none."""
    scaled = scaled[:, :_NEIGHBOURS]
    if scaled.shape[1] < 3:
        return 0.0
    unit = points[: scaled.shape[1]] / np.diff(spans)[:, 0]
    pairs = KDTree(unit).query(unit, 2)[1]
    nearest = np.where(pairs[:, 0] == np.arange(len(unit)), pairs[:, 1], pairs[:, 0])
    return float((scaled * scaled[:, nearest]).sum() / ((scaled**2).sum() or 1.0))
