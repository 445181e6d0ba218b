"""The cells and the steps on which a solution's error is solved for.

Intervals are cut until two things hold. Gauss's rule and Simpson's agree on the integral of each
residual, so the points follow the residual's ripples. And across each interval, a field or a flux
changes by the integral of its derivative, so no thin layer hides between the points.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...conservation import Sampler
from ...equations import Bracket, Expression, Symbol, symbols_in
from ...galerkin import GAUSS_POINTS, factoring_work
from ...grids import Array
from ...problems import Definition, gauss_points, values_at
from ._linearised import Samples


class _Limits(NamedTuple):
    cells: int  # On each axis in space, at first.
    steps: int  # In all, at first.
    window_steps: int  # In each window, at first.
    ripples: float  # How far the two rules may differ, relative to the integral of |residual|.
    imbalance: float  # How far the balance may fail, relative to the range along the axis.


# By the number of axes in space.
_LIMITS = {
    1: _Limits(48, 8, 4, 0.01, 1e-4),
    2: _Limits(10, 4, 3, 0.08, 1e-3),
    3: _Limits(5, 3, 2, 0.25, 2e-3),
}
# The limits on the whole solve, for one unit of the effort that the training took.
_MOST_POINTS = 400_000
_MOST_STEPS = 100
_MOST_WORK = 1.5e8  # In one factorisation.
_MOST_WORK_EVER = 3e10  # Beyond this, its factors would take over a gigabyte.
_MOST_CELLS = 1024  # On one axis.
# Over a longer step, in units of one over the growth rate, the method would damp what should grow.
_LONGEST_STEP = 1.5
_SURVEY_POINTS = 20_000  # About how many points are sampled to judge one axis.
_OUTSTANDING = 10.0  # An interval hides a layer if it has this many times the median imbalance.
_MOST_ROUNDS = 10
_NARROWEST = 1e-7  # The narrowest interval, as a share of its axis.
# An interval's ends are sampled this share of its width inside it, since they may lie on a jump.
_INSET = 1e-9
_UNIT_POINTS, _UNIT_WEIGHTS = gauss_points(np.array([0.0, 1.0]), GAUSS_POINTS)


class Mesh(NamedTuple):
    edges: list[Array]  # The edges of the steps, and then of the cells on each axis in space.
    degree: int  # The splines must have all derivatives that the equations read.
    work: float  # The multiplications in one factorisation.
    imbalance: float  # The relative violation of the balance that is left, on the worst axis.
    place: str  # Where that violation is largest, as in "x = 0.5".


class MeshMaker:
    """``starts`` are the first times of the windows. ``spreads`` are the fields' natural sizes."""

    def __init__(
        self,
        problem: Definition,
        sample: Sampler,
        starts: Sequence[float],
        spreads: Mapping[str, float],
        effort: float,
    ) -> None:
        self._problem = problem
        self._sample = sample
        self._starts = starts
        self._spreads = spreads
        self._effort = max(1.0, effort)
        self._limits = _LIMITS[problem.dimensions]
        self._pairs, self._wanted = _pairs(problem)
        equations = problem.equation, *(x.equation for x in problem.boundary.conditions)
        self._degree = max(3, *(max(orders[1:]) for x in equations for orders in x.derivatives))

    def make(self) -> Mesh:
        edges = self._first_edges()
        imbalances = [(0.0, "")] * len(edges)
        pending = list(range(len(edges)))
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            excesses = {}
            for axis in pending:
                ripples, balance = self._defects(edges, axis)
                place = f"{self._problem.axes[axis]} = {edges[axis][balance.argmax()]:.3g}"
                # What all intervals have alike is the quadrature's own error, and no layer.
                hidden = (balance - _OUTSTANDING * np.median(balance)).clip(min=0)
                imbalances[axis] = float(hidden.sum()), place
                excesses[axis] = ripples / self._limits.ripples + balance / self._limits.imbalance
            finer = self._refined(edges, excesses) if rounds_left else edges
            if not (pending := [k for k, x in enumerate(finer) if x.size > edges[k].size]):
                break
            edges = finer
        return Mesh(edges, self._degree, self._work(edges), *max(imbalances))

    def for_growth(self, mesh: Mesh, rate: float) -> Mesh | None:
        """The mesh with steps that follow growth at this rate, or None if it costs too much."""
        parts = np.ceil(np.diff(mesh.edges[0]) * rate / _LONGEST_STEP).clip(min=1)
        if parts.sum() > parts.size + 4 * _MOST_STEPS * self._effort or mesh.work > _MOST_WORK_EVER:
            return None
        return mesh._replace(edges=[_cut(mesh.edges[0], parts.astype(int)), *mesh.edges[1:]])

    def _work(self, edges: Sequence[Array]) -> float:
        cells = [x.size - 1 for x in edges[1:]]
        periodic = self._problem.boundary.periodic[1:]
        return factoring_work(cells, periodic, self._degree, self._problem.fields.outputs)

    def _is_affordable(self, edges: Sequence[Array]) -> bool:
        steps, *cells = (x.size - 1 for x in edges)
        points = math.prod(GAUSS_POINTS * count for count in (steps, *cells))
        first_steps = self._limits.window_steps * len(self._starts)
        most_work = _MOST_WORK * self._effort * self._problem.fields.outputs**0.5
        return (
            points <= _MOST_POINTS * self._effort
            and steps <= _MOST_STEPS * self._effort ** (1 / 3) + 4 * first_steps
            and max(cells) <= _MOST_CELLS
            and self._work(edges) <= min(most_work, _MOST_WORK_EVER)
        )

    def _first_edges(self) -> list[Array]:
        """Even in the stretched coordinates, with as many of the partition's edges as fit."""
        problem = self._problem
        limits = self._limits
        windows = [
            np.linspace(*x, limits.window_steps + 1)
            for x in pairwise([*self._starts, problem.time[1]])
        ]
        counts = [limits.steps, *[limits.cells] * problem.dimensions]
        even = [
            x.from_unit(np.linspace(0, 1, n + 1))
            for x, n in zip(problem.features.stretches, counts, strict=True)
        ]
        even[0] = _merged(
            _merged(np.array([*self._starts, problem.time[1]]), np.concatenate(windows)),
            even[0],
            0.4,
        )
        partition = problem.features.partition
        most = max(x.size for x in partition.edges)
        while True:
            edges = list(map(_merged, even, partition.thinned(most).edges))
            if most < 2 or self._is_affordable(edges):
                return edges
            most = most * 3 // 4

    def _refined(self, edges: list[Array], excesses: Mapping[int, Array]) -> list[Array]:
        """Cuts the intervals that have the most excess, for as long as the solve can afford it."""
        candidates = []
        for axis, excess in excesses.items():
            widths = np.diff(edges[axis])
            excess = np.where(widths > 4 * _narrowest(edges[axis]), excess, 0)
            if excess.sum() > 1:
                worst_first = np.argsort(-excess)
                left = excess.sum() - np.cumsum(excess[worst_first]) + excess[worst_first]
                # An interval's excess is weighed by the number of its like, as its cost is.
                candidates += [
                    (excess[k] * excess.size, axis, k, 4 if excess[k] > 4 else 2)
                    for k in worst_first[left > 0.5]
                ]
        candidates.sort(reverse=True)
        while candidates:
            parts = [np.ones(x.size - 1, int) for x in edges]
            for _, axis, index, count in candidates:
                parts[axis][index] = count
            if self._is_affordable(finer := list(map(_cut, edges, parts))):
                return finer
            candidates = candidates[: len(candidates) * 2 // 3]
        return edges

    def _defects(self, edges: Sequence[Array], axis: int) -> tuple[Array, Array]:
        """For each interval of one axis, the difference between the two rules, and the imbalance.

        Both are means over some points of the other axes.
        """
        problem = self._problem
        low, high = edges[axis][:-1], edges[axis][1:]
        widths = high - low
        inset = np.maximum(_INSET * widths, 2 * np.spacing(np.abs(edges[axis]).max()))
        along = np.column_stack(
            [low + inset, low[:, None] + widths[:, None] * _UNIT_POINTS, high - inset]
        )
        most = max(2, round((_SURVEY_POINTS / along.size) ** (1 / problem.dimensions)))
        rules = [spread_points(x, most) for x in edges]
        rules[axis] = along.ravel(), np.ones(along.size)
        coords = [x for x, _ in rules]
        samples = Samples.take(problem, self._sample, self._wanted, coords)
        shares = reduce(np.multiply.outer, [w for _, w in rules])
        weights = shares * volume_element(problem, coords[1:])

        def by_interval(values: np.ndarray) -> np.ndarray:
            """Shaped intervals × their five points × the other axes' points."""
            return np.moveaxis(np.where(np.isfinite(values), values, 0), axis, 0).reshape(
                *along.shape, -1
            )

        def integrals(values: np.ndarray) -> np.ndarray:
            return widths[:, None] * np.tensordot(_UNIT_WEIGHTS, values[:, 1:-1], (0, 1))

        ripples = np.zeros(widths.size)
        for miss in map(by_interval, self._misses(samples, weights, axis)):
            simpson = widths[:, None] * (miss[:, 0] + 4 * miss[:, 2] + miss[:, 4]) / 6
            sizes = integrals(np.abs(miss)).sum(1)
            # A pole at an interval's end counts for no more than the interval holds.
            gaps = np.minimum(np.abs(simpson - integrals(miss)).sum(1), 2 * sizes)
            ripples = np.maximum(ripples, gaps / (sizes.sum() or 1))
        balance = np.zeros(widths.size)
        others = by_interval(shares)[0, 0]
        for lower, upper in self._pairs[axis]:
            below = by_interval(samples.of(lower))
            change = (below[:, -1] - below[:, 0]) * (widths / (widths - 2 * inset))[:, None]
            gaps = np.abs(change - integrals(by_interval(samples.of(upper))))
            ranges = 2 * np.abs(below - below.mean((0, 1))).max((0, 1))
            least = self._least_change(lower) or 1e-3 * np.abs(below).max((0, 1))
            balance = np.maximum(balance, gaps @ others / (np.maximum(ranges, least) @ others or 1))
        return ripples, balance

    def _misses(self, samples: Samples, weights: Array, axis: int) -> Iterator[np.ndarray]:
        """The residuals, and along an axis in space the misses of the initial conditions too."""
        problem = self._problem
        yield from (x * weights for x in samples.residuals(problem.equation))
        if axis and (given := [u for u in problem.starts if u in problem.formulas]):
            coords = [np.array(problem.time[:1]), *samples.coords[1:]]
            start = Samples.take(problem, self._sample, given, coords)
            for u in given:
                yield (start.of(u) - start.of(problem.formulas[u])) * weights[:1]

    def _least_change(self, lower: Expression) -> float:
        """A change along an axis is not worth following if it is far below the natural size."""
        if not isinstance(lower, Symbol):
            return 0.0
        return 1e-2 * self._spreads[lower.field] * self._problem.rate_of(lower)


def volume_element(problem: Definition, points: Sequence[Array]) -> Array:
    element = values_at(problem.weight, problem.axes[1:], np.ix_(*points))
    return np.nan_to_num(np.abs(element), posinf=0)


def spread_points(edges: Array, most: int) -> tuple[Array, Array]:
    """At most so many points that crowd as the edges do, with weights that sum to one."""
    count = min(most, 2 * (edges.size - 1))
    # The points lie off the middles, where a symmetric solution may be zero.
    marks = np.arange(count + 1), np.arange(count) + 0.41
    bounds, points = (np.interp(x / count, np.linspace(0, 1, edges.size), edges) for x in marks)
    return points, np.diff(bounds) / (edges[-1] - edges[0])


def _pairs(problem: Definition) -> tuple[list[list[tuple[Expression, Expression]]], set[Symbol]]:
    """For each axis, each quantity with its derivative along it; and all the symbols in those."""
    pairs: list[list[tuple[Expression, Expression]]] = [[] for _ in problem.spans]
    pending = sorted(problem.equation.symbols)
    for upper in pending:
        for axis in np.flatnonzero(upper.derivative).tolist():
            pairs[axis].append((lower := upper.along(axis, -1), upper))
            pending += [lower] * (lower not in pending)
    for call in problem.equation.calls():
        if isinstance(call.function, Bracket):
            pairs[call.function.axis].append((call.function.inner, call))
            pending += symbols_in(call.function.inner)
    return pairs, set(pending)


def _merged(kept: Array, more: Array, least_share: float = 0.0) -> Array:
    """The edges ``kept``, and those of ``more`` that would not cut a sliver off an interval."""
    edges = list(kept)
    narrowest = _narrowest(kept)
    for edge in more[(more > kept[0]) & (more < kept[-1])]:
        index = int(np.searchsorted(edges, edge))
        gaps = edge - edges[index - 1], edges[index] - edge
        if min(gaps) > max(narrowest, least_share * sum(gaps)):
            edges.insert(index, edge)
    return np.array(edges)


def _narrowest(edges: Array) -> float:
    return max(_NARROWEST * (edges[-1] - edges[0]), 64 * np.spacing(np.abs(edges).max()))


def _cut(edges: Array, parts: np.ndarray) -> Array:
    """Cuts each interval into its number of equal parts."""
    marks = np.append(0, np.cumsum(parts))
    return np.interp(np.arange(marks[-1] + 1), marks, edges)
