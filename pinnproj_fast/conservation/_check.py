"""Whether a trained solution contradicts the integrals that were forced on it.

A forced integral always has a perfect Error c. If the equation would change it, the residual has to
make up for that, so its mean stays away from zero. That mean, added up over time, is the drift that
was suppressed.
"""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..equations import Symbol, as_tensor
from ..grids import Array
from ..problems import Definition
from ._constraints import Constraints, target_values
from .symbolic import Integral

# Some of the trained solution's symbols, on the product of one row of points for each axis.
Sampler = Callable[[Collection[Symbol], list[Array]], Mapping[Symbol, Any]]

_FRAMES, _MOST_POINTS = 33, 2_000_000
_DRIFT, _MISMATCH = 5e-3, 1e-2  # Of the integral's size.
# An untrained residual changes sign and mostly cancels. So a drift counts only if it is this
# fraction of what the residual's absolute value would give.
_ONE_SIDED = 0.2


class Contradiction(NamedTuple):
    share: float  # Of the integral's size.
    message: str


def contradictions(
    problem: Definition, constraints: Constraints, sample: Sampler
) -> dict[Integral, Contradiction]:
    pairs = [pair for pair in constraints.sources if pair[0] in problem.evolving]
    if not pairs:
        return {}
    # The midpoint rule leaves out the first instant. The residual is singular there if a wall's
    # condition differs from the initial one, and would pass for a drift.
    edges, equation, found = _times(problem), problem.equation, {}
    times, steps = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    plain, at = equation.vocabulary.plain, torch.tensor(problem.grid.points(times)).unbind(1)
    known = sample(
        {*equation.symbols, *(plain(f) for f, _ in pairs)}, [times, *problem.grid.coords]
    )
    rows, shape = equation.linearise(known, at), (times.size, *problem.grid.shape)
    for pair in pairs:
        field, symbol = pair[0], problem.fields.symbol(*pair)
        u = as_tensor(known[plain(field)], at[0]).numpy().reshape(shape)
        size = _sums(problem, np.abs(_density(pair, u, u - u.mean()))).max()
        # A constant field varies by its errors alone.
        size = max(size, 1e-3 * _sums(problem, np.abs(_density(pair, u, u))).max())
        if (
            pair in constraints.unproven
            and not any(u.field == field for u in problem.open_starts)
            and _start_mismatch(problem, constraints, pair) > _MISMATCH * size
        ):
            found[pair] = Contradiction(
                np.inf,
                f"The target for {symbol} contradicts the initial condition, which gives it "
                "another value or slope. Correct the target, or do not conserve that integral.",
            )
            continue
        density = _density(pair, u, _imbalance(rows, equation.leading(field)).reshape(shape))
        drift, most = _sums(problem, density), _sums(problem, np.abs(density))
        for _ in range(equation.order_in_time(field)):
            drift, most = (np.cumsum(x * steps) - x * steps / 2 for x in (drift, most))
        if (gap := np.abs(drift).max()) > max(_DRIFT * size, _ONE_SIDED * most.max()):
            remedy = (
                f"Forcing it makes the solution wrong. Do not conserve {symbol}, or give its true "
                f"course with --{pair[1]}."
                if pair in constraints.unproven
                else "Either the network is not accurate enough, or the target is false. Try a "
                f"wider network or a lower --stall-tolerance, and then not conserving {symbol}."
            )
            found[pair] = Contradiction(
                float(gap / size),
                f"The solution contradicts the balance of {symbol}: by the equation, it would "
                f"stray from its target by about {gap:.2g}, or {gap / size:.1%} of its size. "
                + remedy,
            )
    return found


def _times(problem: Definition) -> Array:
    stretch = problem.features.stretches[0]
    count = int(
        np.clip(
            _MOST_POINTS / np.prod(problem.grid.shape), 5, _FRAMES * (1 + len(stretch.features))
        )
    )
    if stretch.features:
        return stretch.from_unit(np.linspace(0, 1, count))
    return problem.times[np.unique(np.linspace(0, problem.times.size - 1, count).astype(int))]


def _imbalance(rows: list[tuple[Tensor, dict[Symbol, Tensor]]], leading: Symbol) -> np.ndarray:
    """A field's highest time derivative, less what its equation says that this should be."""
    own = [(residual, slopes) for residual, slopes in rows if leading in slopes]
    if not own:
        return np.zeros(len(rows[0][0]))
    residual, slopes = min(own, key=lambda row: sum(u.derivative[0] > 0 for u in row[1]))
    return (residual / slopes[leading]).nan_to_num(0, 0, 0).numpy()


def _start_mismatch(problem: Definition, constraints: Constraints, pair: Integral) -> float:
    fields, (first, last) = problem.fields, problem.time
    label, step = fields.label(*pair), 1e-6 * (last - first)
    start, later = target_values(fields, constraints.targets, first + np.array([0, step]))[label]
    mismatch = abs(fields.integrals(problem.grid, problem.initial[None])[label][0] - start)
    if pair[0] in problem.velocities:
        initial = dict(fields.each(problem.initial[None]))[pair[0]]
        slope = _sums(problem, _density(pair, initial, problem.velocities[pair[0]][None]))[0]
        mismatch += abs(slope * step - (later - start)) / step * (last - first)
    return float(mismatch)


def _density(pair: Integral, u: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """What a rate of change of the field adds to the integral."""
    return rate if pair[1] == "linear" else 2 * (u.conj() * rate).real


def _sums(problem: Definition, frames: np.ndarray) -> np.ndarray:
    return problem.grid.integrals(frames)["linear"]
