"""Whether a trained solution contradicts the integrals that were forced on it.

A forced integral always has a perfect Error c. If the equation would change it, the residual has to
make up for that, so its mean stays away from zero. That mean, added up over time, is the drift that
was suppressed.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from scipy.integrate import cumulative_trapezoid
from torch import Tensor

from ..problems import (
    Array,
    Constraints,
    Integral,
    Problem,
    Unknown,
    densities,
    imbalances,
    target_values,
)
from ._engine import Engine
from ._loss import Moments, Raw
from ._terms import Term

_FRAMES = 33
_DRIFT, _MISMATCH = 5e-3, 1e-2  # Of the integral's size.
_ONE_SIDED = 0.2  # Of the drift, were the residual of one sign. Below this it is lack of training.


def contradictions(
    problem: Problem, constraints: Constraints, engine: Engine, parameters: Array, u: np.ndarray
) -> Iterator[str]:
    """``u`` is the prediction on the problem's grid."""
    frames = np.unique(np.linspace(0, problem._times.size - 1, _FRAMES).astype(int))
    times, fields = problem._times[frames], problem._fields
    points = torch.tensor(problem._grid.points(times))
    for pair in constraints.unproven:
        field, symbol = pair[0], fields.symbol(*pair)
        values = dict(fields.each(u[frames]))[field]
        size = _sums(problem, np.abs(_density(pair, values, values - values.mean()))).max()
        if _start_mismatch(problem, constraints, pair) > _MISMATCH * size:
            yield (
                f"The target for {symbol} contradicts the initial condition, which gives it "
                "another value or slope. Correct the target, or do not conserve that integral."
            )
            continue
        rates = engine.probe(parameters, points, partial(_imbalance, engine, field)).numpy()
        density = _density(pair, values, rates.reshape(values.shape))
        drift, most = _sums(problem, density), _sums(problem, np.abs(density))
        drift = drift if pair[1] == "linear" else drift.real
        for _ in range(problem._equation.order_in_time(field)):
            drift, most = (cumulative_trapezoid(x, times, initial=0) for x in (drift, most))
        if (gap := np.abs(drift).max()) > max(_DRIFT * size, _ONE_SIDED * most.max()):
            yield (
                f"The solution contradicts the balance of {symbol}: by the equation, it would "
                f"stray from its target by about {gap:.2g}, or {gap / size:.1%} of its size. "
                f"Forcing it makes the solution wrong. Do not conserve {symbol}, or give its true "
                f"course with --{pair[1]}."
            )


def _imbalance(engine: Engine, field: str, term: Term, raw: Raw, moments: Moments | None) -> Tensor:
    assert term.equation is not None
    known = engine.loss.unknowns(term, raw, moments)
    return imbalances(term.equation, field, known, term.points.unbind(1))


def _start_mismatch(problem: Problem, constraints: Constraints, pair: Integral) -> float:
    fields, (first, last) = problem._fields, problem.time
    label, step = fields.label(*pair), 1e-6 * (last - first)
    start, later = target_values(fields, constraints.targets, first + np.array([0, step]))[label]
    mismatch = abs(fields.integrals(problem._grid, problem._initial[None])[label][0] - start)
    if pair[0] in problem._velocities:
        initial = dict(fields.each(problem._initial[None]))[pair[0]]
        slope = _sums(problem, _density(pair, initial, problem._velocities[pair[0]][None]))[0]
        slope = slope if pair[1] == "linear" else slope.real
        mismatch += abs(slope * step - (later - start)) / step * (last - first)
    return float(mismatch)


def _density(pair: Integral, u: np.ndarray, rate: np.ndarray) -> np.ndarray:
    known = {Unknown(pair[0], (0,)): torch.tensor(u)}
    return densities(pair[0], torch.tensor(rate), known, [torch.zeros(u.shape).double()])[
        pair[1]
    ].numpy()


def _sums(problem: Problem, frames: np.ndarray) -> np.ndarray:
    return problem._grid.integrals(frames)["linear"]
