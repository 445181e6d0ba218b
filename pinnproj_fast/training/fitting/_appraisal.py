"""The fitted numbers as the exact equations would give them, and their covariance.

A round's own matrix holds information that is not in the observations: from the penalty on open
conditions, and from what a small network cannot represent. Here the networks only tell how the
observed values respond to each number, once the open conditions have made up for all that they can.
Those responses are then fitted to the misfits of the exact solution, by linear least squares.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...grids import Array
from ...loss import Batch
from ...optimizers import BorderedFactor, BorderedMatrix
from ._drift import drift_of, sensor_levels, varied_sample
from ._review import Review, inverse, least_damped_factor
from ._round import Round

# The observations' weight in a fit that has all its initial and boundary conditions. It is so low
# that the networks follow the equations alone.
_NO_WEIGHT = 1e-7
_MOST_WEIGHT = 1e-2  # A higher weight would bend the equations toward the observations.
_SPOILING = 0.15  # A share of the size of the equations' terms.
_ROWS_AT_ONCE = 4096


class Appraisal(NamedTuple):
    """``step`` leads from the present numbers to the best ones."""

    review: Review
    step: Array


class _Responses(NamedTuple):
    """How one field's observed values respond, each divided by its noise."""

    by_number: Array  # real parts × observations × numbers
    absorbed: Array  # How far the networks follow a change in the real parts of some observations.


def appraise(posed: Round, parameters: Array, reviewed: Review) -> Appraisal | None:
    """The review with the covariance that the observations alone give, or None if not finite."""
    setup = posed.setup
    action = posed.action_at(parameters)
    weight = _NO_WEIGHT if setup.is_closed else min(action.weight, _MOST_WEIGHT)
    action = replace(action, noise=reviewed.noise, weight=weight)
    bare = Round(setup, action, posed.engine.twin(), is_final=True, has_roughness=False)
    matrix = bare.windows.linearise(0, bare.start).matrix
    assert isinstance(matrix, BorderedMatrix)
    if (factor := least_damped_factor(matrix)) is None:
        return None
    samples = {field: varied_sample(at) for field, at in bare.points.items()}
    responses = {field: _responses(bare, factor, field, rows) for field, rows in samples.items()}
    designs = {field: x.by_number.reshape(-1, bare.prior.size) for field, x in responses.items()}
    misses = {
        field: x * posed.action.noise[field] / reviewed.noise[field]
        for field, x in reviewed.scaled_misfits.items()
    }
    information = np.sum([x.T @ x for x in designs.values()], axis=0)
    if not np.isfinite(information).all():
        return None
    sensitivities = matrix.corner.diagonal().cpu().numpy() / posed.unit
    covariance = inverse(information + np.diag(bare.prior), sensitivities)
    # An unknown that has no natural size has no effect on the observations if its error would
    # move the equations by a good part of their terms.
    spoils = sensitivities * posed.unit * covariance.diagonal() > _SPOILING**2 * len(action.pieces)
    for unknown, part in bare.unknowns.slices.items():
        if unknown.is_unbounded and not unknown.bases and spoils[part.start]:
            information[part] = information[:, part] = 0
            for design in designs.values():
                design[:, part] = 0
            covariance = inverse(information + np.diag(bare.prior), sensitivities)
    gradient = sum(designs[field].T @ x.ravel() for field, x in misses.items())
    step = -covariance @ (gradient + bare.prior * bare.windows.split(bare.start)[1])

    misfits = dict(reviewed.misfits)
    excess = np.zeros_like(covariance)
    for field, (by_number, absorbed) in responses.items():
        rows = samples[field]
        fitted = by_number[0, rows] @ covariance @ by_number[0, rows].T
        levels = sensor_levels(bare.points[field], misses[field][0])
        drift = drift_of(bare.points[field], misses[field][0], rows, absorbed + fitted, levels)
        for real_part in by_number:
            scaled = real_part * levels[:, None]
            excess += drift.covariance_of(scaled) if drift else scaled.T @ scaled
            excess -= real_part.T @ real_part
        misfits[field] = replace(misfits[field], is_drifting=bool(drift and drift.is_rough))
    values, vectors = np.linalg.eigh(excess) if excess.any() else (np.zeros(len(excess)), excess)
    added = covariance @ vectors * np.sqrt(values.clip(min=0))
    covariance = covariance + added @ added.T
    return Appraisal(
        reviewed._replace(misfits=misfits, information=information, covariance=covariance), step
    )


def _responses(bare: Round, factor: BorderedFactor, field: str, sample: np.ndarray) -> _Responses:
    count = bare.noise[field].size
    parts = bare.formulation.problem.fields.parts
    directions = factor.directions()
    by_number = np.zeros((parts, count, bare.prior.size))
    columns = directions.new_zeros(len(directions), sample.size)
    for window, _, term, rows in (x for x in bare.observed if x.field == field):
        whole = bare.windows.objectives[window].batch_of([term], 0)
        for start in range(0, rows.size, _ROWS_AT_ONCE):
            some = slice(start, start + _ROWS_AT_ONCE)
            jacobian = bare.windows.jacobian(window, Batch(x[some] for x in whole), bare.start)
            response = (jacobian.T @ directions).cpu().numpy()
            by_number[:, rows[some]] = response.reshape(parts, rows[some].size, -1)
            _, places, own = np.intersect1d(sample, rows[some], return_indices=True)
            columns[:, places] = jacobian[:, own]
    halves = factor.half_solve(columns)
    return _Responses(by_number / bare.unit**0.5, (halves.T @ halves).cpu().numpy())
