"""Steps a solution's error through time, driven by all that the solution misses.

Each cause has a set of its own, and those sets add up to the error. With several windows, one more
set starts from zero in each, and so tells how much error that window adds.
"""

from collections.abc import Iterator, Sequence
from functools import partial, reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...galerkin import STAGE_TIMES, STAGE_WEIGHTS, Region, Row, Space, Splines, Stepper
from ...grids import Array
from ...problems import FRAMES, Definition
from ._mesh import Mesh, volume_element
from ._misses import Misses

CAUSES = ("residual", "initial", "boundary")
_POINTS_AT_ONCE = 150_000
_COSTLY = 2e6  # A factorisation with more multiplications is kept for as long as it serves.


class Frames(NamedTuple):
    """The solution and its error at some times, in each output's natural units."""

    times: Array
    end: float  # The time at which their step ends.
    weights: Array  # The times' shares of the whole duration.
    window: int
    values: Array  # times × outputs × points…
    errors: Array  # sets × times × outputs × points…
    coefficients: Array  # The whole error in splines: times × outputs × splines….


class _Step(NamedTuple):
    times: Array
    end: float
    length: float
    values: Array
    equations: list[Row]
    conditions: list[tuple[Region, Row]]


class March:
    """``starts`` are the first times of the windows, each of which is an edge of the steps.

    Attributes:
        weights: each inner point's share of the domain, without any volume element.
        wall_misses: how far the conditions of each side have been missed so far.
        wall_squares: the mean square of each output's miss, on the walls that set its value.
    """

    def __init__(
        self, problem: Definition, misses: Misses, mesh: Mesh, starts: Sequence[float]
    ) -> None:
        self._problem = problem
        self._misses = misses
        self._times, *edges = mesh.edges
        self._starts = starts
        pairs = zip(edges, problem.boundary.periodic[1:], strict=True)
        axes = [Splines(x, mesh.degree, wraps) for x, wraps in pairs]
        self.space = Space(axes, partial(volume_element, problem))
        self._points = self.space.inside.points
        self._stepper = Stepper(self.space, problem.fields.outputs, mesh.work > _COSTLY)
        self._walls = {x: self.space.wall(x.axis - 1, x.end) for x in problem.boundary.walls}
        self.weights = reduce(np.multiply.outer, [x.weights / x.weights.sum() for x in axes])
        self.wall_misses = dict.fromkeys(self._walls, 0.0)
        self.wall_squares = np.zeros(problem.fields.outputs)
        # For each cause, which sets it drives.
        self._drives = dict(zip(CAUSES, np.eye(len(CAUSES)), strict=True))
        if len(starts) > 1:
            self._drives = {cause: np.append(sets, 1) for cause, sets in self._drives.items()}

    def frames(self) -> Iterator[Frames]:
        """The first time, and then the stages of each step."""
        first, last = self._problem.time
        misses = self._misses.at_start(self._points)
        state = self._driven("initial", self._stepper.nearest(misses))
        yield self._first_frame(misses[0])
        for window, span in enumerate(pairwise([*self._starts, last])):
            if window:
                jump = self._misses.at_join(span[0], self._points)
                state[:, -1] = 0
                state += self._driven("residual", self._stepper.nearest(jump))
            for step in self._steps(
                self._times[(self._times >= span[0]) & (self._times <= span[1])]
            ):
                stages, state = self._stepper.advance(
                    state, step.length, step.equations, step.conditions
                )
                errors = self.space.inside.evaluate(stages, (0,) * len(self._points))
                weights = STAGE_WEIGHTS * step.length / (last - first)
                yield Frames(
                    step.times,
                    step.end,
                    weights,
                    window,
                    step.values,
                    errors,
                    stages[: len(CAUSES)].sum(0),
                )

    def _first_frame(self, errors: Array) -> Frames:
        """The first time weighs as much as it does among the frames that are stored.

        A field that an equation of state defines, such as a flux, has its error from the others'.
        """
        problem = self._problem
        first = np.array(problem.time[:1])
        values, rows = self._misses.inside(first, self._points)
        coefficients = self._stepper.nearest(errors)
        evolving = [k for name in problem.evolving for k in problem.fields.outputs_of(name)]
        for output in set(range(len(rows))) - set(evolving):
            slopes = dict(rows[output].slopes)
            own = slopes.pop((output, (0,) * len(problem.spans)), None)
            if own is None or any(k not in evolving or orders[0] for k, orders in slopes):
                continue
            miss = rows[output].constant
            for (k, orders), slope in slopes.items():
                miss = miss + slope * self.space.inside.evaluate(coefficients[k], orders[1:])
            errors[output] = np.nan_to_num(-miss / own, posinf=0, neginf=0)[0]
        by_set = np.multiply.outer(self._drives["initial"], errors[None])
        return Frames(
            first,
            first[0],
            np.array([1 / FRAMES]),
            0,
            values,
            by_set,
            self._stepper.nearest(errors[None]),
        )

    def _steps(self, edges: Array) -> Iterator[_Step]:
        lengths = np.diff(edges)
        times = edges[:-1, None] + lengths[:, None] * STAGE_TIMES
        # A step's end belongs to that step, also where a window ends or a source is switched.
        times[:, -1] = np.minimum(np.nextafter(edges[1:], -np.inf), edges[1:] - 1e-12 * lengths)
        count = max(1, _POINTS_AT_ONCE // (self.weights.size * STAGE_TIMES.size))
        for start in range(0, len(times), count):
            some = times[start : start + count]
            values, rows = self._misses.inside(some.ravel(), self._points)
            conditions = []
            for side, wall in self._walls.items():
                for row in self._misses.on(side, some.ravel(), self._points):
                    conditions.append((wall, row))
                    self.wall_misses[side] += float(np.abs(row.constant).mean()) * len(some)
                    self._note_value(row, lengths[start : start + count])
            for k, at in enumerate(some):
                stages = slice(k * at.size, (k + 1) * at.size)
                inside = [self._at(stages, row, "residual") for row in rows]
                walls = [(wall, self._at(stages, row, "boundary")) for wall, row in conditions]
                yield _Step(
                    at, edges[start + k + 1], lengths[start + k], values[stages], inside, walls
                )

    def _note_value(self, row: Row, lengths: Array) -> None:
        (output, orders), *others = row.slopes
        if not (others or any(orders)):
            squares = np.square(row.constant).reshape(lengths.size, STAGE_TIMES.size, -1).mean(-1)
            shares = lengths / np.ptp(self._problem.time) / len(self._walls) * 2
            self.wall_squares[output] += shares @ squares @ STAGE_WEIGHTS

    def _at(self, stages: slice, row: Row, cause: str) -> Row:
        constant = np.multiply.outer(self._drives[cause], row.constant[stages])
        return Row(constant, {key: slope[stages] for key, slope in row.slopes.items()})

    def _driven(self, cause: str, state: Array) -> Array:
        return np.multiply.outer(self._drives[cause], state).swapaxes(0, 1)
