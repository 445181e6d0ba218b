"""Predicts shocks and conflicts at outflows from the characteristics, before any training.

Only a single real equation of first order is analysed.
"""

from typing import NamedTuple

import numpy as np
import torch

from ..equations import as_tensor, partial_derivative, symbols_in
from ..grids import Array, Grid
from ._boundary import Side
from ._definition import Definition
from ._formulas import values_at

_STEPS = 64  # Midpoint steps with which a characteristic is followed over the whole time.
_MOST_PATHS = {1: 4096, 2: 96, 3: 24}  # Characteristics on each axis, by the number of axes.
# A mismatch at an outflow is a conflict if it exceeds this fraction of the initial values' range.
_CONFLICT = 1e-2


class Forecast(NamedTuple):
    shock_time: float | None = None  # When characteristics first cross.
    # Outflow sides where the characteristics arrive with a value that differs from the condition's.
    conflicts: tuple[Side, ...] = ()


def follow_characteristics(problem: Definition) -> Forecast:
    equation = problem.equation
    expressions = problem.equation.expressions()
    if problem.fields.outputs > 1 or not expressions or max(map(sum, equation.derivatives)) > 1:
        return Forecast()
    u = equation.vocabulary.plain(problem.fields.names[0])
    speeds = [partial_derivative(expressions[0], u.along(k)) for k in range(len(problem.axes))]
    reads = {symbol for speed in speeds for symbol in symbols_in(speed)}
    if reads - {u} or not (reads or problem.boundary.conditions):
        return Forecast()
    leaves = [*problem.axes, u, *(u.along(k) for k in range(len(speeds)))]
    low, high = np.array(problem.spans).T[..., None]
    periodic = problem.boundary.periodic

    def rates(state: Array) -> Array:
        """The time derivative of ``state``, whose rows are t, x, … and u."""
        inside = np.where(np.c_[periodic], low + (state[:-1] - low) % (high - low), state[:-1])
        columns = [*inside.clip(low, high), state[-1], *[0.0] * len(speeds)]
        *along, rest = (values_at(x, leaves, columns) for x in (*speeds, expressions[0]))  # type: ignore[arg-type]
        return np.nan_to_num(np.stack([*along, -rest]) / along[0], posinf=0, neginf=0)

    steps = [-(-x.size // _MOST_PATHS[problem.dimensions]) for x in problem.grid.coords]
    starts = tuple(x[::step] for x, step in zip(problem.grid.coords, steps, strict=True))
    points = Grid(starts, starts).points(problem.times[:1])
    state = np.vstack([points.T, problem.initial_at(u.field, points)])
    allowed = _CONFLICT * (np.ptp(state[-1]) or np.abs(state[-1]).max())
    is_inside = np.ones(len(points), bool)
    conflicts = dict[Side, None]()
    step = (problem.time[1] - problem.time[0]) / _STEPS
    volumes = np.ones(len(points))
    with np.errstate(all="ignore"):
        for _ in range(_STEPS):
            before = state
            state = state + step * rates(state + step / 2 * rates(state))
            for side in problem.boundary.walls:
                wall = problem.spans[side.axis][side.end]
                leaving = is_inside & ((state[side.axis] > wall) == side.end)
                fraction = (wall - before[side.axis]) / (state - before)[side.axis]
                exits = (before + fraction * (state - before))[:, leaving]
                if leaving.any() and _mismatch(problem, side, exits) > allowed > 0:
                    conflicts[side] = None
                is_inside &= ~leaving
            earlier = volumes
            volumes = _volumes(state[1:-1], starts)
            if reads and (crossed := is_inside & (volumes <= 0)).any():
                fraction = (earlier / (earlier - volumes))[crossed].min()
                return Forecast(float(before[0, 0] + fraction * step), tuple(conflicts))
    return Forecast(None, tuple(conflicts))


def _volumes(places: Array, starts: tuple[Array, ...]) -> Array:
    """How much the flow has stretched each small volume."""
    frames = places.reshape(len(starts), *(x.size for x in starts))
    slopes = [[np.gradient(x, start, axis=k) for k, start in enumerate(starts)] for x in frames]
    return np.linalg.det(np.moveaxis(np.array(slopes), (0, 1), (-2, -1))).ravel()


def _mismatch(problem: Definition, side: Side, exits: Array) -> float:
    """How far the arriving values are from those that the side's conditions set."""
    *at, u = torch.tensor(exits)
    gaps = [
        as_tensor(residual / slopes[symbol], u).abs().nan_to_num(0, 0).max()
        for condition in problem.boundary.on(side)
        if not any((symbol := condition.symbols[-1]).derivative)
        for residual, slopes in condition.linearise({symbol: u}, at)
        if slopes
    ]
    return float(max(gaps, default=0))
