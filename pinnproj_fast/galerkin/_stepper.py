"""Steps in time for a linear system whose coefficients vary in space and time.

In space this is Galerkin's method. Each condition on a wall is a large penalty, so that no equation
has to be chosen to give way to it, and a wall may have any number of conditions. In time it is the
three-stage Radau IIA method, which is of fifth order and takes stiff equations and constraints
alike (Hairer and Wanner, 1996). Its stages are solved for by GMRES. With the coefficients frozen
they fall apart into one real and one complex system, whose factors are the preconditioner.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from ._banded import Band, Solve
from ._space import Array, Orders, Region, Space

STAGE_TIMES = np.array([0.4 - math.sqrt(0.06), 0.4 + math.sqrt(0.06), 1.0])  # In a step of one.
_POWERS = np.arange(1, 4)
# From a function's change since the start of the step to its rate, both at the stages.
_RATES = (_POWERS * STAGE_TIMES[:, None] ** (_POWERS - 1)) @ np.linalg.inv(
    STAGE_TIMES[:, None] ** _POWERS
)
STAGE_WEIGHTS = np.linalg.inv(_RATES)[-1]
_EIGENVALUES, _VECTORS = np.linalg.eig(_RATES)
_TO_EIGENVECTORS = np.linalg.inv(_VECTORS)
_REAL = int(np.abs(_EIGENVALUES.imag).argmin())
_COMPLEX = int(_EIGENVALUES.imag.argmax())

_PENALTY = 1e4  # A condition's weight, relative to the equations' entries beside its wall.
_TOLERANCE = 1e-4  # The error allowed in a step's linear solve, relative to the step's change.
_MOST_ITERATIONS = 40
_REUSED_ITERATIONS = 12  # Factors from an earlier step get this many iterations to do.
_SIMILAR = 1.6  # Factors are reused for a step whose length is within this factor of theirs.


class Row(NamedTuple):
    """The equation Σ slope · derivative + constant = 0, at the stages and a region's points.

    Attributes:
        constant: shaped sets × stages × points…. Each set has a solution of its own.
        slopes: by the unknown function's index and its derivative's orders, time first.
    """

    constant: Array
    slopes: Mapping[tuple[int, Orders], Array]


Conditions = Sequence[tuple[Region, Row]]
Frozen = dict[tuple[int, Orders], np.ndarray]  # Slopes by function and orders in space.


class Unsolvable(Exception):
    """A step's equations are singular, or their solution did not converge."""


class _Factors(NamedTuple):
    length: float
    real: Solve
    complex: Solve
    penalties: list[Frozen]  # How each condition's residual enters the equations.


class Stepper:
    """Equation k must be the one that governs function k, as far as any does.

    A state is shaped 2 × sets × functions × splines…, and holds the values and their rates. With
    ``reuses``, a factorisation costs so much that it is kept for as many steps as it serves.
    """

    def __init__(self, space: Space, functions: int, reuses: bool) -> None:
        self._space = space
        self._functions = functions
        self._band = Band(space, functions)
        self._reuses = reuses
        self._plain = (0,) * len(space.shape)
        self._factors: _Factors | None = None
        self._old_slopes: list[Mapping[tuple[int, Orders], Array]] = []
        mass = space.inside.integrate_pairs(np.ones(()), self._plain, self._plain)
        self._solve_mass = Band(space, 1).factor({(0, 0): mass})

    def nearest(self, values: Array) -> Array:
        """The coefficients of the splines that are nearest to these values at the inner points."""
        sums = self._space.inside.integrate(values, self._plain)
        return self._solve_mass(sums.reshape(-1, *self._space.shape)).reshape(sums.shape)

    def advance(
        self, state: Array, length: float, equations: Sequence[Row], conditions: Conditions
    ) -> tuple[Array, Array]:
        """The stages' coefficients, as sets × stages × functions × splines…, and the new state."""
        given = state, length, equations, conditions
        slopes = [row.slopes for row in (*equations, *(row for _, row in conditions))]
        change = None
        old = self._factors
        is_similar = old is not None and 1 / _SIMILAR < old.length / length < _SIMILAR
        if old and is_similar and (self._reuses or all(map(_are_equal, slopes, self._old_slopes))):
            change = self._solve(old, *given, _REUSED_ITERATIONS)
        if change is None:
            self._factors = self._factor(length, equations, conditions)
            self._old_slopes = slopes
            change = self._solve(self._factors, *given, _MOST_ITERATIONS)
        if change is None:
            raise Unsolvable
        stages = state[0][:, None] + change
        return stages, np.stack([stages[:, -1], _by_stage(_RATES, change)[:, -1] / length])

    def _solve(
        self,
        factors: _Factors,
        state: Array,
        length: float,
        equations: Sequence[Row],
        conditions: Conditions,
        iterations: int,
    ) -> Array | None:
        """The stages' change from the state, or None if it does not converge."""
        shape = state.shape[1], STAGE_TIMES.size, *state.shape[2:]

        def correction(change: Array, start: Array | None = None) -> Array:
            """Without ``start``, only the part that is linear in the change."""

            @cache
            def in_time(order: int) -> Array:
                if order == 0:
                    return change if start is None else change + start[0][:, None]
                lower = change if order == 1 else in_time(1)
                lower = lower if start is None or order == 1 else lower - start[1][:, None]
                return _by_stage(_RATES / length, lower)

            sums = self._residuals(in_time, equations, conditions, factors, start is not None)
            parts = _by_stage(_TO_EIGENVECTORS[[_REAL, _COMPLEX]], sums)
            solved = np.stack([factors.real(parts[:, 0].real), factors.complex(parts[:, 1])], 1)
            return _by_stage(_VECTORS[:, [_REAL, _COMPLEX]] * [1, 2], solved).real.ravel()

        first = -correction(np.zeros(shape), state)
        if not np.isfinite(first).all():
            return None
        operator = LinearOperator(
            2 * first.shape, lambda x: correction(x.reshape(shape)), dtype=float
        )
        # Once the solution is at rest, its change is all rounding.
        least = _TOLERANCE**2 * float(np.linalg.norm(state[0]))
        change, failed = gmres(
            operator, first, first, rtol=_TOLERANCE, atol=least, restart=iterations, maxiter=1
        )
        return None if failed else change.reshape(shape)

    def _residuals(
        self,
        in_time: Callable[[int], Array],
        equations: Sequence[Row],
        conditions: Conditions,
        factors: _Factors,
        has_constant: bool,
    ) -> Array:
        """The integral of each equation's residual times each spline, with the penalties."""

        @cache
        def derivative(region: Region, function: int, orders: Orders) -> Array:
            return region.evaluate(in_time(orders[0])[:, :, function], orders[1:])

        def residual(region: Region, row: Row) -> Array:
            terms = (slope * derivative(region, *key) for key, slope in row.slopes.items())
            return sum(terms, row.constant if has_constant else np.zeros_like(row.constant))

        inside = self._space.inside
        sums = inside.integrate(np.stack([residual(inside, x) for x in equations], 2), self._plain)
        for (wall, row), penalty in zip(conditions, factors.penalties, strict=True):
            miss = residual(wall, row)
            for (function, orders), weight in penalty.items():
                sums[:, :, function] += wall.integrate(weight * miss, orders)
        return sums

    def _factor(self, length: float, equations: Sequence[Row], conditions: Conditions) -> _Factors:
        rates = _EIGENVALUES[_REAL].real / length, _EIGENVALUES[_COMPLEX] / length
        inside = self._space.inside
        matrices: list[dict[tuple[int, int], np.ndarray]] = [defaultdict(float) for _ in rates]  # type: ignore[arg-type]
        for i, row in enumerate(equations):
            for (j, orders), slope in row.slopes.items():
                entries = inside.integrate_pairs(_mean(slope), self._plain, orders[1:])
                for blocks, rate in zip(matrices, rates, strict=True):
                    blocks[i, j] = blocks[i, j] + entries * rate ** orders[0]
        sizes = np.zeros((self._functions, self._space.pairs.shape[1]))
        for (i, _), entries in matrices[0].items():
            sizes[i] += np.abs(entries)

        penalties = []
        for wall, row in conditions:
            tested = _frozen(row, rates[0])
            parts = [_penalty_blocks(wall, tested, _frozen(row, rate)) for rate in rates]
            touched = [sizes[i][x != 0].max(initial=0) for (i, _), x in parts[0].items()]
            largest = max((np.abs(x).max() for x in parts[0].values()), default=0)
            weight = _PENALTY * max(touched) / largest if largest else 0.0
            penalties.append({key: weight * slope for key, slope in tested.items()})
            for blocks, part in zip(matrices, parts, strict=True):
                for key, entries in part.items():
                    blocks[key] = blocks[key] + weight * entries
        real, others = (
            self._band.factor({key: x.astype(type(rate), copy=False) for key, x in blocks.items()})
            for blocks, rate in zip(matrices, rates, strict=True)
        )
        return _Factors(length, real, others, penalties)


def _penalty_blocks(wall: Region, tested: Frozen, own: Frozen) -> dict[tuple[int, int], np.ndarray]:
    blocks: dict[tuple[int, int], np.ndarray] = {}
    for (i, first), weight in tested.items():
        for (j, second), slope in own.items():
            blocks[i, j] = blocks.get((i, j), 0) + wall.integrate_pairs(
                weight * slope, first, second
            )
    return blocks


def _frozen(row: Row, rate: complex) -> Frozen:
    """The row's mean slopes over the step, for a solution that grows at this rate."""
    slopes: Frozen = {}
    for (function, orders), slope in row.slopes.items():
        key = function, orders[1:]
        slopes[key] = slopes.get(key, 0) + _mean(slope) * rate ** orders[0]
    return slopes


def _mean(slope: Array) -> Array:
    return (STAGE_WEIGHTS @ slope.reshape(len(slope), -1)).reshape(slope.shape[1:])


def _by_stage(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Multiplies the second axis, which is that of the stages."""
    product = matrix @ values.reshape(*values.shape[:2], -1)
    return product.reshape(len(values), len(matrix), *values.shape[2:])


def _are_equal(
    first: Mapping[tuple[int, Orders], Array], second: Mapping[tuple[int, Orders], Array]
) -> bool:
    return first.keys() == second.keys() and all(
        np.array_equal(x, second[k]) for k, x in first.items()
    )
