"""Samples a trained solution at fresh points, adding more until they miss no thin layer.

Across any interval, a field or a flux changes by the integral of its derivative. Where the samples
violate that balance, they miss a peak in the derivative, and so a peak in the residual.
"""

import math
from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..conservation import Sampler
from ..equations import Bracket, Expression, Symbol, as_tensor, evaluate, symbols_in
from ..grids import Array
from ..problems import Definition, gauss_points, joined, values_at

_ORDER = 3  # Gauss points in each interval. With its edge, an interval has four points.
# The starting number of intervals on each axis, by the number of axes in space.
_FIRST_INTERVALS = {1: 24, 2: 8, 3: 4}
# The limit on all points, by the number of axes in space.
_MOST_POINTS = {1: 500_000, 2: 1_200_000, 3: 1_500_000}
# Refinement stops at this imbalance, relative to how much the quantity varies along the axis.
_BALANCED = 2e-3
_MOST_ROUNDS = 16  # The limit on rounds of sampling and refinement.


class Survey(NamedTuple):
    """The solution on the grid of ``coords``. Points on the intervals' edges have zero weight."""

    coords: list[Array]  # The points on each axis, time first.
    widths: list[Array]  # The quadrature weights, which sum to one on each axis.
    known: Mapping[Symbol, Any]  # The fields and their derivatives, flattened for the equations.
    imbalance: float  # The relative violation of the balance, on the worst axis.
    place: str  # Where the violation is largest, as in "x = 0.5".

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(x.size for x in self.coords)

    @property
    def columns(self) -> list[Tensor]:
        return [torch.tensor(x.ravel()) for x in np.meshgrid(*self.coords, indexing="ij")]

    def array(self, values: Any) -> np.ndarray:
        like = torch.zeros(()).double().expand(math.prod(self.shape))
        return as_tensor(values, like).numpy().reshape(self.shape)

    def volumes(self, problem: Definition) -> Array:
        """The weights in space, with the volume element. They sum to one."""
        element = values_at(problem.weight, problem.axes[1:], np.ix_(*self.coords[1:]))
        weights = np.nan_to_num(np.abs(element), posinf=0) * reduce(
            np.multiply.outer, self.widths[1:]
        )
        return weights / weights.sum()


def take_survey(problem: Definition, sample: Sampler, spreads: Mapping[str, float]) -> Survey:
    """Samples the solution, and halves the intervals that violate the balance.

    ``spreads`` are the fields' natural sizes. A change that is tiny relative to them is ignored.
    """
    pairs, wanted = _pairs(problem)
    most = _MOST_POINTS[problem.dimensions]
    edges = _first_edges(problem)
    for _ in range(_MOST_ROUNDS):
        rules = [_points(x) for x in edges]
        coords = [x for x, _ in rules]
        survey = Survey(coords, [w / w.sum() for _, w in rules], sample(wanted, coords), 0.0, "")
        defects = [np.zeros(x.size - 1) for x in edges]
        values: dict[Any, Any] = dict(survey.known)
        values.update(zip(problem.axes, survey.columns, strict=True))
        for lower, upper, axis in pairs:
            below, above = (survey.array(evaluate(x, values)) for x in (lower, upper))
            least = _least_change(problem, lower, spreads)
            defects[axis] = np.maximum(defects[axis], _defects(survey, below, above, axis, least))
        worst = int(np.argmax([x.sum() for x in defects]))
        at = edges[worst][defects[worst].argmax()]
        survey = survey._replace(
            imbalance=float(defects[worst].sum()), place=f"{problem.axes[worst]} = {at:.3g}"
        )
        finer = [_halved(x, axis_defects) for x, axis_defects in zip(edges, defects, strict=True)]
        if survey.imbalance <= _BALANCED or math.prod(4 * x.size - 3 for x in finer) > most:
            break
        edges = finer
    return survey


def _pairs(problem: Definition) -> tuple[list[tuple[Expression, Expression, int]], set[Symbol]]:
    """Each quantity with its derivative along an axis, and all the symbols that are needed."""
    pairs: list[tuple[Expression, Expression, int]] = []
    plain = problem.equation.vocabulary.plain
    wanted = set(problem.equation.symbols)
    pending = sorted(wanted)
    for upper in pending:
        for axis in np.flatnonzero(upper.derivative).tolist():
            pairs.append((lower := upper.along(axis, -1), upper, axis))
            pending += [lower] * (lower not in pending)
    for call in problem.equation.calls():
        if isinstance(call.function, Bracket):
            pairs.append((call.function.inner, call, call.function.axis))
            pending += symbols_in(call.function.inner)
    conditions = (u for c in problem.boundary.conditions for u in c.equation.symbols)
    return pairs, {*pending, *conditions, *map(plain, problem.fields.names), *problem.formulas}


def _first_edges(problem: Definition) -> list[Array]:
    """The starting edges: evenly spaced in the stretched coordinates, plus the partition's.

    The partition is thinned until the grid has at most half of the allowed points.
    """
    features = problem.features
    count = _FIRST_INTERVALS[problem.dimensions]
    even = [
        x.from_unit(np.linspace(0, 1, count * (1 + bool(x.features)) + 1))
        for x in features.stretches
    ]
    most = max(x.size for x in features.partition.edges)
    while True:
        edges = [joined(*x) for x in zip(even, features.partition.thinned(most).edges, strict=True)]
        if (
            most < 2
            or math.prod(4 * x.size - 3 for x in edges) <= _MOST_POINTS[problem.dimensions] / 2
        ):
            return edges
        most = most * 3 // 4


def _points(edges: Array) -> tuple[Array, Array]:
    x, weights = (part.reshape(-1, _ORDER) for part in gauss_points(edges, _ORDER))
    x, weights = np.column_stack([edges[:-1], x]), np.column_stack([0 * edges[:-1], weights])
    return np.append(x, edges[-1]), np.append(weights, 0)


def _least_change(problem: Definition, lower: Expression, spreads: Mapping[str, float]) -> float:
    if not isinstance(lower, Symbol):
        return 0.0
    pairs = zip(problem.spans, lower.derivative, strict=True)
    return 1e-2 * spreads[lower.field] / math.prod((high - low) ** n for (low, high), n in pairs)


def _defects(
    survey: Survey, lower: np.ndarray, upper: np.ndarray, axis: int, least: float
) -> Array:
    """For each interval, how far the change in ``lower`` is from the integral of ``upper``.

    The result is averaged over the other axes, and is relative to the range of ``lower``.
    """
    x = survey.coords[axis]
    others = reduce(
        np.multiply.outer, [w for k, w in enumerate(survey.widths) if k != axis]
    ).ravel()
    lower, upper = (
        np.moveaxis(y, axis, 0).reshape(x.size, -1)[:, others > 0] for y in (lower, upper)
    )
    parts = (upper * (survey.widths[axis] * (x[-1] - x[0]))[:, None])[:-1]
    integrals = parts.reshape(-1, _ORDER + 1, parts.shape[1])[:, 1:].sum(1)
    with np.errstate(invalid="ignore"):  # A flux may be 0/0 on a wall.
        gaps = np.nan_to_num(np.abs(np.diff(lower[:: _ORDER + 1], axis=0) - integrals), posinf=0)
    lower = np.nan_to_num(lower, posinf=0, neginf=0)
    ranges = 2 * np.abs(lower - lower.mean(0)).max(0)
    level = 1e-3 * np.abs(lower).max(0) * (not least)
    size = max(float(np.maximum(ranges, level) @ others[others > 0]), least, 1e-300)
    return gaps @ others[others > 0] / size


def _halved(edges: Array, defects: Array) -> Array:
    if defects.sum() <= _BALANCED:
        return edges
    is_cut = defects >= min(defects.max() / 8, defects.mean())
    return joined(edges, ((edges[1:] + edges[:-1]) / 2)[is_cut])
