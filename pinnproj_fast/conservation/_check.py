"""Whether a trained solution contradicts the integrals that were forced on it.

A forced integral always has a perfect Error c. If the equation would change it, the residual has to
make up for that, so its mean stays away from zero. That mean, added up over time, is the drift that
was suppressed.
"""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from scipy.integrate import cumulative_trapezoid
from torch import Tensor

from ..equations import Symbol
from ..problems import Definition
from ._constraints import Constraints, Integral, target_values
from ._laws import densities

# The trained model's ``imbalances`` for one field, at rows of (t, x, …).
Imbalance = Callable[[str, Tensor], Tensor]

_FRAMES = 33
_DRIFT, _MISMATCH = 5e-3, 1e-2  # Of the integral's size.
# An untrained residual changes sign and mostly cancels. So a drift counts only if it is this
# fraction of what the residual's absolute value would give.
_ONE_SIDED = 0.2


def contradictions(
    problem: Definition, constraints: Constraints, u: np.ndarray, imbalance: Imbalance
) -> Iterator[str]:
    """``u`` is the prediction on the problem's grid."""
    frames = np.unique(np.linspace(0, problem.times.size - 1, _FRAMES).astype(int))
    times, fields = problem.times[frames], problem.fields
    points = torch.tensor(problem.grid.points(times))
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
        rates = imbalance(field, points).numpy()
        density = _density(pair, values, rates.reshape(values.shape))
        drift, most = _sums(problem, density), _sums(problem, np.abs(density))
        drift = drift if pair[1] == "linear" else drift.real
        for _ in range(problem.equation.order_in_time(field)):
            drift, most = (cumulative_trapezoid(x, times, initial=0) for x in (drift, most))
        if (gap := np.abs(drift).max()) > max(_DRIFT * size, _ONE_SIDED * most.max()):
            yield (
                f"The solution contradicts the balance of {symbol}: by the equation, it would "
                f"stray from its target by about {gap:.2g}, or {gap / size:.1%} of its size. "
                f"Forcing it makes the solution wrong. Do not conserve {symbol}, or give its true "
                f"course with --{pair[1]}."
            )


def _start_mismatch(problem: Definition, constraints: Constraints, pair: Integral) -> float:
    fields, (first, last) = problem.fields, problem.time
    label, step = fields.label(*pair), 1e-6 * (last - first)
    start, later = target_values(fields, constraints.targets, first + np.array([0, step]))[label]
    mismatch = abs(fields.integrals(problem.grid, problem.initial[None])[label][0] - start)
    if pair[0] in problem.velocities:
        initial = dict(fields.each(problem.initial[None]))[pair[0]]
        slope = _sums(problem, _density(pair, initial, problem.velocities[pair[0]][None]))[0]
        slope = slope if pair[1] == "linear" else slope.real
        mismatch += abs(slope * step - (later - start)) / step * (last - first)
    return float(mismatch)


def _density(pair: Integral, u: np.ndarray, rate: np.ndarray) -> np.ndarray:
    known = {Symbol(pair[0], (0,)): torch.tensor(u)}
    return densities(pair[0], torch.tensor(rate), known, [torch.zeros(u.shape).double()])[
        pair[1]
    ].numpy()


def _sums(problem: Definition, frames: np.ndarray) -> np.ndarray:
    return problem.grid.integrals(frames)["linear"]
