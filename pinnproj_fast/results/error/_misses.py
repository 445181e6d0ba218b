"""How far a solution is from its initial conditions, and from itself where two windows meet."""

from collections.abc import Mapping, Sequence

import numpy as np

from ...conservation import Sampler
from ...equations import Symbol
from ...galerkin import Row
from ...grids import Array
from ...problems import Definition, Side
from ._linearised import ErrorEquations, Samples


class Misses:
    """Samples a solution. All arrays are in the outputs' natural units.

    A state is shaped 2 × outputs × points…, and holds the values and their rates.
    """

    def __init__(self, problem: Definition, sample: Sampler, equations: ErrorEquations) -> None:
        self._problem = problem
        self._sample = sample
        self._equations = equations
        self._fields = list(map(problem.equation.vocabulary.plain, problem.fields.names))
        self._units = equations.units.reshape(-1, *[1] * problem.dimensions)

    def inside(self, times: Array, points: Sequence[Array]) -> tuple[Array, list[Row]]:
        """The outputs, shaped times × outputs × points…, and the equations of their errors."""
        samples = self._take([*self._problem.equation.symbols, *self._fields], times, points)
        values = [part for u in self._fields for part in self._parts(samples.of(u))]
        return np.stack(values, 1) / self._units, self._equations.inside(samples)

    def on(self, side: Side, times: Array, points: Sequence[Array]) -> list[Row]:
        """The conditions on the errors at a wall. ``points`` are those inside."""
        problem = self._problem
        points = list(points)
        points[side.axis - 1] = np.array([problem.spans[side.axis][side.end]])
        wanted = [u for condition in problem.boundary.on(side) for u in condition.symbols]
        return self._equations.on(side, self._take(wanted, times, points))

    def at_start(self, points: Sequence[Array]) -> Array:
        """The errors of the first state. A start that a fit leaves open has none."""
        problem = self._problem
        first = np.array(problem.time[:1])
        given = [u for u in problem.starts if u not in problem.open_starts]
        samples = self._take(given, first, points)
        misses = {}
        for u in given:
            if u in problem.formulas:
                misses[u] = (samples.of(u) - samples.of(problem.formulas[u]))[0]
            else:
                frames = (
                    problem.velocities
                    if u.derivative[0]
                    else dict(problem.fields.each(problem.initial))
                )
                on_cells = self._take([u], first, problem.grid.coords).of(u)[0]
                misses[u] = problem.grid.interpolate(on_cells - frames[u.field], points)
        return self._state(misses, points)

    def at_join(self, time: float, points: Sequence[Array]) -> Array:
        """The state of the window that starts at this time, less that of the window before."""
        starts = self._problem.starts
        samples = self._take(starts, np.array([np.nextafter(time, -np.inf), time]), points)
        return self._state({u: np.diff(samples.of(u), axis=0)[0] for u in starts}, points)

    def _state(self, values: Mapping[Symbol, np.ndarray], points: Sequence[Array]) -> Array:
        fields = self._problem.fields
        state = np.zeros((2, fields.outputs, *(x.size for x in points)))
        for u, value in values.items():
            state[u.derivative[0], fields.outputs_of(u.field)] = self._parts(value)
        return state / self._units

    def _parts(self, values: np.ndarray) -> tuple[Array, ...]:
        return (values.real, values.imag)[: self._problem.fields.parts]

    def _take(self, wanted: Sequence[Symbol], times: Array, points: Sequence[Array]) -> Samples:
        return Samples.take(self._problem, self._sample, wanted, [times, *points])
