"""Intervals on each axis within which a formula is smooth, however narrow its features are.

Boxes are halved until a polynomial fits each function in the formula, and until interval
arithmetic rules out a peak between the samples.
"""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import torch
from numpy.polynomial import chebyshev, legendre
from torch import Tensor

from ..equations import (
    Call,
    Complex,
    Expression,
    Function,
    as_tensor,
    calls_in,
    extremes,
    intervals,
    is_complex,
    is_opaque,
    leaves_of,
    switch_of,
)
from ..grids import Array, Grid, Span

_SAMPLES = {1: 9, 2: 9, 3: 7, 4: 5}  # Samples on each axis of a box, by the number of axes.
# Starting boxes on each axis for a Python function, where interval arithmetic cannot find peaks.
_OPAQUE_BOXES = {1: 512, 2: 32, 3: 6, 4: 3}
# A box is halved if the polynomial's error, integrated over the box, exceeds this fraction of ∫|f|.
_TOLERANCE = 1e-6
# A partition is unresolved if the errors left in all its boxes sum to more than this.
_UNRESOLVED = 0.05
# The lowest peak between samples that is looked for, relative to the function's largest value.
_HIDDEN = 0.1
_MOST_BOXES = 8192  # The most boxes that one search examines.
_MOST_WORK = 3e7  # The limit on samples times operations in one search.
_MOST_SWITCHES = 64  # The most functions with a jump or a kink whose roots are found on one axis.
_ULPS = 64  # Places closer than this many roundings count as one.


@dataclass(frozen=True, eq=False)
class Partition:
    edges: tuple[Array, ...]  # The edges of the intervals on each axis, with both ends.
    is_resolved: bool = True

    def gauss(self, orders: Sequence[int]) -> Grid:
        """A grid with ``orders[k]`` Gauss points in each interval of axis k."""
        rules = [gauss_points(*pair) for pair in zip(self.edges, orders, strict=True)]
        coords, widths = zip(*rules, strict=True)
        return Grid(coords, widths)

    def thinned(self, most: int) -> "Partition":
        """A coarser partition, with at most ``most`` intervals on each axis."""
        counts = [min(most + 1, x.size) for x in self.edges]
        rows = zip(self.edges, counts, strict=True)
        edges = tuple(x[np.linspace(0, x.size - 1, n).round().astype(int)] for x, n in rows)
        return Partition(edges, self.is_resolved)


def gauss_points(edges: Array, order: int) -> tuple[Array, Array]:
    unit, weights = legendre.leggauss(order)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (unit + 1)).ravel(), (halves * weights).ravel()


def joined(*edges: Array) -> Array:
    """All the edges in order, less those that differ only by rounding."""
    every = np.unique(np.concatenate(edges))
    is_apart = np.diff(every) > _ULPS * _rounding(every[1:], every[-1] - every[0])
    return np.append(every[:-1][is_apart], every[-1])


def find_partition(formula: Expression, axes: Sequence[str], spans: Sequence[Span]) -> Partition:
    edges = [np.array(span) for span in spans]
    is_resolved = True
    used = [k for k, axis in enumerate(axes) if axis in leaves_of(formula)]
    if not isinstance(formula, Call) or not used:
        return Partition(tuple(edges))
    switches = [x for x in map(switch_of, calls_in(formula)) if x is not None]
    for k in used:
        axis_switches = [x for x in switches if leaves_of(x) == {axes[k]}]
        is_resolved &= len(axis_switches) <= _MOST_SWITCHES
        roots = [_roots(x, axes[k], spans[k]) for x in axis_switches[:_MOST_SWITCHES]]
        count = _OPAQUE_BOXES[len(used)] if is_opaque(formula) else 1
        edges[k] = joined(np.linspace(*spans[k], count + 1), *roots)
    if math.prod(edges[k].size - 1 for k in used) > _MOST_BOXES:
        return Partition(tuple(edges), False)
    search = _BoxSearch(formula, [axes[k] for k in used], [edges[k] for k in used])
    is_resolved &= search.run() <= _UNRESOLVED
    for k, axis_edges in zip(used, search.edges, strict=True):
        edges[k] = joined(*axis_edges)
    return Partition(tuple(edges), is_resolved)


def _rounding(x: Array, length: Any) -> Array:
    return np.maximum(np.spacing(np.abs(x)), 1e-20 * length)


def _roots(switch: Any, axis: str, span: Span) -> Array:
    """Where a function of one axis changes sign, to rounding."""
    low, high = np.array(span)[:, None]
    for _ in range(20):
        cuts = np.linspace(low, high, 17).T
        low, high = cuts[:, :-1].ravel(), cuts[:, 1:].ravel()
        box = {axis: torch.tensor(np.stack([low, high]))}
        least, most = intervals(switch, box)[switch].real.numpy()
        is_kept = (np.sign(least) != np.sign(most)) & (least <= most)
        low, high = np.unique(np.stack([low, high])[:, is_kept], axis=1)
        # There is no root, or there are so many that `_BoxSearch` has to find them.
        if not 0 < low.size <= _MOST_BOXES:
            return np.empty(0)
        if (high - low <= _rounding(low, span[1] - span[0])).all():
            break
    margin = _ULPS * _rounding(high, span[1] - span[0])
    return high[(high > span[0] + margin) & (high < span[1] - margin)]


class _BoxSearch:
    def __init__(self, formula: Call, axes: Sequence[str], edges: Sequence[Array]) -> None:
        self._formula = formula
        self._axes = axes
        self._calls = calls_in(formula)
        self._lengths = np.array([x[-1] - x[0] for x in edges])
        self.edges = [[x] for x in edges]
        self._low = np.array(list(product(*(x[:-1] for x in edges))))
        self._high = np.array(list(product(*(x[1:] for x in edges))))
        self._unit = chebyshev.chebpts2(_SAMPLES[len(axes)])
        fit = np.linalg.inv(chebyshev.chebvander(self._unit, self._unit.size - 1))
        self._last_coefficients = torch.tensor(fit[-2:].T)
        self._fitted = [x for x in self._calls if x is formula or isinstance(x.function, Function)]
        steep = (operator.truediv, operator.pow)
        self._watched = [x for x in self._calls if x in self._fitted or x.function in steep]
        self._finished = dict.fromkeys(self._watched, 0.0)  # ∫|f| over the finished boxes.
        self._largest = dict.fromkeys(self._watched, 0.0)

    def run(self) -> float:
        """Halves boxes until they are fine enough or the work runs out. Returns the error left."""
        cost = len(self._calls) * self._unit.size ** len(self._axes)
        boxes_left = min(_MOST_BOXES, _MOST_WORK / cost)
        error_left = 0.0
        if len(self._low) > boxes_left:
            return math.inf
        while len(self._low):
            low, high = self._low, self._high
            errors, masses = self._errors()
            margins = _ULPS * _rounding(np.maximum(-low, high), self._lengths)
            is_least = high - low <= 8 * margins
            # At the smallest box, an infinite bound is a pole. A finite one is a missed peak.
            error_left += np.nan_to_num(errors[is_least], posinf=0).sum()
            errors[is_least] = 0
            worst = errors.max(1)
            axis = errors.argmax(1)
            boxes_left -= len(low)
            wanted = np.flatnonzero(worst > _TOLERANCE)
            wanted = wanted[np.argsort(-worst[wanted], kind="stable")]
            chosen, dropped = np.split(wanted, [max(0, int(boxes_left / 6))])
            error_left += worst[dropped].sum()
            for call, mass in masses.items():
                self._finished[call] += np.delete(mass, chosen).sum()
            self._halve(chosen, axis[chosen])
        return error_left

    def _halve(self, chosen: np.ndarray, axis: np.ndarray) -> None:
        low = self._low[chosen]
        high = self._high[chosen]
        rows = np.arange(len(chosen))
        middle = (low[rows, axis] + high[rows, axis]) / 2
        for k, edges in enumerate(self.edges):
            edges.append(middle[axis == k])
        self._low, self._high = np.concatenate([low, low]), np.concatenate([high, high])
        self._high[rows, axis] = self._low[rows + len(rows), axis] = middle

    def _errors(self) -> tuple[Array, dict[Call, Array]]:
        """The worst error of any function by box and axis, and each function's ∫|f| by box."""
        margins = _ULPS * _rounding(np.maximum(-self._low, self._high), self._lengths)
        inset = np.minimum(margins, (self._high - self._low) / 2)  # A jump may be on the edge.
        low, high = self._low + inset, self._high - inset
        ends = torch.tensor(np.stack([low, high]))
        bounds = intervals(self._formula, dict(zip(self._axes, ends.unbind(2), strict=True)))
        values = self._sample(low, high)
        volumes = ((self._high - self._low) / self._lengths).prod(1)
        errors = np.zeros_like(low)
        masses = {}
        for call in self._watched:
            samples = values[call].nan_to_num(0, 0, 0)
            sizes = samples.abs().flatten(1)
            masses[call] = sizes.mean(1).numpy() * volumes
            self._largest[call] = max(self._largest[call], float(sizes.max()))
            shares = volumes / max(self._finished[call] + masses[call].sum(), 1e-300)
            with np.errstate(over="ignore", invalid="ignore"):
                if call in self._fitted:
                    errors = np.fmax(errors, self._misfits(samples) * shares[:, None])
                seen = extremes(values[call].flatten(1).T)
                unseen = (bounds[call].diff(dim=0).abs() - 2 * seen.diff(dim=0).abs())[0].numpy()
                rows = np.flatnonzero(unseen > _HIDDEN * self._largest[call])
                if rows.size:
                    axis = self._steepest_axis([values[x][rows] for x in call.arguments])
                    error = np.where(np.isinf(unseen), np.inf, np.minimum(unseen * shares, 1))[rows]
                    errors[rows, axis] = np.maximum(errors[rows, axis], error)
        return errors, masses

    def _sample(self, low: Array, high: Array) -> dict[Any, Tensor]:
        """The values of every part of the formula, shaped boxes × samples on each axis."""
        count = len(self._axes)
        values = dict[Any, Tensor]()
        like = torch.zeros(()).double().expand(len(low), *[self._unit.size] * count)
        for k, axis in enumerate(self._axes):
            points = low[:, k, None] + (high - low)[:, k, None] * (self._unit + 1) / 2
            shape = len(low), *(-1 if other == k else 1 for other in range(count))
            values[axis] = torch.tensor(points).reshape(shape).expand_as(like)
        for call in self._calls:
            for number in (x for x in call.arguments if isinstance(x, float | complex)):
                values[number] = torch.tensor(np.array(number)).expand_as(like)
            parts = (values[x] for x in call.arguments)
            result = call.function(*(Complex.of(x) if is_complex(x) else x for x in parts))
            values[call] = as_tensor(result, like)
        return values

    def _misfits(self, samples: Tensor) -> Array:
        last = self._last_coefficients.to(samples.dtype)
        tails = (samples.movedim(k, -1) @ last for k in range(1, samples.ndim))
        return torch.stack([tail.abs().flatten(1).amax(1) for tail in tails], 1).numpy()

    def _steepest_axis(self, arguments: Sequence[Tensor]) -> np.ndarray:
        total = torch.zeros(len(arguments[0]), len(self._axes)).double()
        for x in (argument.nan_to_num(0, 0, 0) for argument in arguments):
            steps = [x.diff(dim=k).abs().flatten(1).amax(1) for k in range(1, x.ndim)]
            total += (torch.stack(steps, 1) / torch.stack(steps).amax(0)[:, None]).nan_to_num(0)
        return total.argmax(1).numpy()
