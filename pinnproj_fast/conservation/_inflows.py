"""A source or a flux, integrated over space to rounding, as a function of time."""

import math
import operator
from collections.abc import Sequence
from functools import reduce

import numpy as np

from ..equations import Call, Expression, leaves_of, over, summands, times
from ..grids import Array
from ..problems import Definition, Partition, find_partition, joined, values_at
from .symbolic import Inflow, NoLaw

_ORDER, _LOWER_ORDER = 12, 10  # Gauss points in an interval, and those that check them.
_ROUNDING, _WORST = 1e-13, 1e-9  # Of the integral of the absolute value.
_MOST_POINTS, _MOST_IN_ALL = 4_000_000, 5_000_000  # At one time, and over the intervals in time.
_MOST_TERMS = 64


class InflowRate:
    """Attributes:
    edges: times between which it is smooth.
    """

    def __init__(self, inflow: Inflow, problem: Definition) -> None:
        self._terms = [_factors(product, inflow, problem) for product in _products(inflow.formula)]
        if len(self._terms) > _MOST_TERMS:
            raise NoLaw(f"{inflow.name} has over {_MOST_TERMS} terms")
        self.edges = joined(*(factor.partition.edges[0] for term in self._terms for factor in term))

    def __call__(self, t: Array) -> np.ndarray:
        """What cancels to rounding, as ∫ sin x over a period does, is zero."""
        value, size = self.with_size(t)
        return np.where(np.abs(value) > _ROUNDING / 10 * size.real, value, 0)

    def with_size(self, t: Array) -> np.ndarray:
        """Two rows: the integral, and that of the terms' absolute values."""
        return np.sum([np.prod([x(t) for x in term], axis=0) for term in self._terms], axis=0)


class _Factor:
    """A formula integrated over some axes. It shares none with the term's other factors."""

    def __init__(
        self, formula: Expression, space: Sequence[int], problem: Definition, name: str
    ) -> None:
        self._formula = formula
        self._axes = ["t", *(problem.axes[k] for k in space)]
        self.partition = find_partition(
            formula, self._axes, [problem.spans[k] for k in (0, *space)]
        )
        middles = self.partition.thinned(16).gauss([2] * len(self._axes)).coords[0]
        middles = middles if "t" in leaves_of(formula) else middles[:1]
        error, before = math.inf, math.inf
        while self.partition.is_resolved and self._is_affordable(self.partition):
            fine, coarse = (self._sums(middles, order) for order in (_ORDER, _LOWER_ORDER))
            error = np.abs(fine[0] - coarse[0]).max() / (fine[1].real.max() or 1.0)
            halves = (np.sort(np.append(x, (x[1:] + x[:-1]) / 2)) for x in self.partition.edges[1:])
            finer = Partition((self.partition.edges[0], *halves))
            if not _ROUNDING < error < before / 8 or not self._is_affordable(finer):
                break
            self.partition, before = finer, error
        if not error <= _WORST:
            raise NoLaw(f"{name} cannot be integrated to rounding")
        self._constant = None if "t" in leaves_of(formula) else fine

    def __call__(self, t: Array) -> np.ndarray:
        """Two rows: the integral, and that of the absolute value."""
        return self._sums(t, _ORDER) if self._constant is None else self._constant + 0 * t

    def _sums(self, t: Array, order: int) -> np.ndarray:
        rule = self.partition.gauss([1, *[order] * (len(self._axes) - 1)])
        weights = reduce(np.multiply.outer, rule.widths[1:], np.ones(())).ravel()
        found = []
        for some in np.array_split(t, min(t.size, math.ceil(t.size * weights.size / 2**20))):
            values = values_at(self._formula, self._axes, np.ix_(some, *rule.coords[1:]))
            rows = values.reshape(some.size, -1) * weights
            found.append([rows.sum(1), np.abs(rows).sum(1)])
        return np.concatenate(found, axis=1)

    def _is_affordable(self, partition: Partition) -> bool:
        points = math.prod(_ORDER * (x.size - 1) for x in partition.edges[1:])
        return points <= _MOST_POINTS and points * (partition.edges[0].size - 1) <= _MOST_IN_ALL


def _products(formula: Expression) -> list[list[Expression]]:
    """The formula as a sum of products, so that each factor is integrated over its own axes."""
    if len(leaves_of(formula)) < 2:
        return [[formula]]
    parts = list(summands(formula))
    if parts != [(formula, 1.0)]:
        return [[factor, *product] for part, factor in parts for product in _products(part)]
    match formula:
        case Call(operator.mul, (left, right)):
            lefts, rights = _products(left), _products(right)
            if len(lefts) * len(rights) <= _MOST_TERMS:
                return [a + b for a in lefts for b in rights]
        case Call(operator.truediv, (left, right)):
            return [[*product, over(1.0, right)] for product in _products(left)]
    return [[formula]]


def _factors(product: list[Expression], inflow: Inflow, problem: Definition) -> list[_Factor]:
    groups: list[tuple[frozenset[object], Expression]] = [
        (frozenset([problem.axes[k]]), 1.0) for k in (0, *inflow.over)
    ]
    for factor in product:
        axes: frozenset[object] = leaves_of(factor) or groups[0][0]
        shared = [group for group in groups if group[0] & axes]
        merged = axes.union(*(x for x, _ in shared)), reduce(times, (x for _, x in shared), factor)
        groups = [group for group in groups if not group[0] & axes] + [merged]
    return [
        _Factor(formula, [k for k in inflow.over if problem.axes[k] in axes], problem, inflow.name)
        for axes, formula in groups
    ]
