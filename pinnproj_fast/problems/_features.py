"""Where a problem's initial values, sources, coefficients and boundary values change fast."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from ..equations import (
    Equation,
    Expression,
    Symbol,
    known_parts,
    leaves_of,
    over,
    partial_derivative,
    substitute,
    symbols_in,
)
from ..grids import Array, Span
from ._boundary import Boundary, Side
from ._corners import disagreeing_sides
from ._formulas import values_at
from ._partition import Partition, find_partition, gauss_points, joined
from ._stretch import Feature, Stretch

# A feature is a region where a formula's slope is over _STEEP times its mean slope, and somewhere
# over _STEEPEST times the mean.
_STEEP = 3.0
_STEEPEST = 12.0
_LEAST_SHARE = 0.03  # A feature must hold this fraction of the formula's total variation.
_JUMP_WIDTH = 2e-3  # The width that a lone jump is given, as a fraction of the span.
_MOST_FEATURES = 8  # The most features that are kept on one axis.
_MOST_FORMULAS = 32  # Only this many formulas are searched for features.
_MOST_POINTS = 500_000  # The approximate number of samples for one formula along one axis.


@dataclass(frozen=True, eq=False)
class Features:
    """The narrow features of a problem.

    Attributes:
        stretches: the stretched coordinate of each axis, time first.
        partition: intervals within which every formula of the problem is smooth.
    """

    stretches: tuple[Stretch, ...]
    partition: Partition

    @classmethod
    def none(cls, spans: Sequence[Span]) -> "Features":
        return cls(tuple(map(Stretch, spans)), Partition(tuple(map(np.array, spans))))

    @property
    def are_narrow(self) -> bool:
        return any(stretch.features for stretch in self.stretches)

    @property
    def jumps(self) -> list[tuple[int, float]]:
        """The axis and the place of each jump in a formula, or between a wall and the start."""
        return [
            (axis, x.centre)
            for axis, stretch in enumerate(self.stretches)
            for x in stretch.features
            if x.width == _JUMP_WIDTH * (stretch.span[1] - stretch.span[0])
        ]

    @property
    def sudden_times(self) -> list[float]:
        """The jumps in time, and both ends of each pulse that is as short as a jump."""
        stretch = self.stretches[0]
        first, last = stretch.span
        jump_width = _JUMP_WIDTH * (last - first)
        times = {x.centre for x in stretch.features if x.width == jump_width}
        for centre, width in (x for x in stretch.features if x.width < jump_width):
            times |= {centre - 2 * width, centre + 2 * width} if centre > first else set()
        return sorted(t for t in times if first <= t < last)

    def during(self, span: Span) -> "Features":
        """The features for a window in time.

        A feature in time is kept if it is narrow relative to the window, and lies in or near it.
        """
        first, last = span
        length = span[1] - span[0]
        near = tuple(
            x
            for x in self.stretches[0].features
            if np.hypot(x.width, max(first - x.centre, x.centre - last, 0)) < length / _STEEPEST
        )
        edges = self.partition.edges[0]
        edges = np.concatenate([[first], edges[(edges > first) & (edges < last)], [last]])
        partition = Partition((edges, *self.partition.edges[1:]), self.partition.is_resolved)
        return Features((Stretch(span, near), *self.stretches[1:]), partition)

    def place(self, unit: Array) -> Array:
        """Maps rows in the unit cube to rows of (t, x, …), which are densest at the features."""
        pairs = zip(self.stretches, unit.T, strict=True)
        return np.stack([stretch.from_unit(column) for stretch, column in pairs], axis=1)


def find_features(
    equation: Equation,
    boundary: Boundary,
    initial: Mapping[Symbol, Expression],
    frames: Mapping[str, np.ndarray],
    spans: Sequence[Span],
    sizes: Mapping[str, float] | None = None,
    finds_jumps: bool = True,
) -> Features:
    """Searches the initial values, sources, coefficients and boundary values for features.

    Only a fit passes ``sizes``, the size of each field. A jump in a wall's condition, or between
    that and the start, then gives a feature at the wall. Without ``finds_jumps`` it gives none.
    """
    axes = equation.axes
    partitions = [Features.none(spans).partition]
    by_axis: list[list[Feature]] = [[] for _ in spans]
    widths = [_JUMP_WIDTH * (high - low) for low, high in spans]
    shocked_walls: list[Side] = []
    if sizes and finds_jumps:
        shocked_walls += disagreeing_sides(boundary, initial, spans, sizes)
        by_axis[0] += [Feature(spans[0][0], widths[0])] * bool(shocked_walls)
    formulas = [*initial.items(), *_known_parts(equation, boundary, spans)]
    for owner, formula in formulas[:_MOST_FORMULAS]:
        partitions.append(find_partition(formula, axes, spans))
        for axis in (k for k, name in enumerate(axes) if name in leaves_of(formula)):
            features = _features_along(formula, axes, partitions[-1], axis)
            is_condition = isinstance(owner, Symbol) or (owner is not None and axis == 0)
            if is_condition and not finds_jumps:
                features = [x for x in features if x.width != widths[axis]]
            elif sizes and axis == 0 and isinstance(owner, Side):
                shocked_walls += [owner] * any(x.width == widths[0] for x in features)
            by_axis[axis] += features
            if features and isinstance(owner, Symbol):
                width = min(feature.width for feature in features)
                by_axis[0] += _spreading(equation, frames, spans, owner.field, axis, width)
    for field, axis, wall in () if sizes else _sudden_walls(boundary, initial, frames, axes, spans):
        if in_time := _spreading(equation, frames, spans, field, axis, widths[axis]):
            by_axis[0] += in_time
            by_axis[axis].append(Feature(wall, widths[axis]))
    for axis, end in shocked_walls:
        by_axis[axis].append(Feature(spans[axis][end], widths[axis]))
    edges = tuple(
        joined(*each) for each in zip(*(partition.edges for partition in partitions), strict=True)
    )
    is_resolved = all(partition.is_resolved for partition in partitions)
    for _, formula in formulas[_MOST_FORMULAS:]:
        is_resolved = is_resolved and all(
            x.size < 16 for x in find_partition(formula, axes, spans).edges
        )
    stretches = tuple(Stretch(span, _distinct(x)) for span, x in zip(spans, by_axis, strict=True))
    return Features(stretches, Partition(edges, is_resolved))


def _known_parts(
    equation: Equation, boundary: Boundary, spans: Sequence[Span]
) -> Iterator[tuple[Side | None, Expression]]:
    """Each source, coefficient and boundary value, with its side (None for the PDE's)."""
    for expression in equation.expressions() or ():
        yield from ((None, part) for part in known_parts(expression))
    for condition in boundary.conditions:
        for side in condition.sides:
            wall = {equation.axes[side.axis]: spans[side.axis][side.end]}
            for expression in condition.equation.expressions() or ():
                yield from ((side, substitute(part, wall)) for part in known_parts(expression))


def _sudden_walls(
    boundary: Boundary,
    initial: Mapping[Symbol, Expression],
    frames: Mapping[str, np.ndarray],
    axes: Sequence[str],
    spans: Sequence[Span],
) -> Iterator[tuple[str, int, float]]:
    """The field, axis and position of each boundary value that differs from the initial value."""
    for side in boundary.walls:
        columns = [np.linspace(*span, 7)[1:-1] for span in spans]
        columns[0] = np.array(spans[0][:1])
        columns[side.axis] = np.array([spans[side.axis][side.end]])
        for expression in (x for each in boundary.on(side) for x in each.expressions() or ()):
            if len(symbols := symbols_in(expression)) != 1:
                continue
            (field,) = symbols
            if field not in initial or any(field.derivative):
                continue
            gap = over(expression, partial_derivative(expression, field))
            gaps = values_at(substitute(gap, {field: initial[field]}), axes, np.ix_(*columns))
            frame = frames[field.field]
            least = _LEAST_SHARE * np.abs(frame - frame.mean()).max() + 1e-9 * np.abs(frame).max()
            if (np.abs(gaps) > least).any():
                yield field.field, side.axis, spans[side.axis][side.end]


def _features_along(
    formula: Expression, axes: Sequence[str], partition: Partition, axis: int
) -> list[Feature]:
    edges = partition.edges[axis]
    x = np.sort(np.append(edges, gauss_points(edges, 8)[0]))
    length = edges[-1] - edges[0]
    others = [k for k, name in enumerate(axes) if k != axis and name in leaves_of(formula)]
    most = max(1, int((_MOST_POINTS / x.size) ** (1 / max(1, len(others))) / 3))
    across = partition.thinned(most).gauss([3 if k in others else 1 for k in range(len(axes))])
    kept = [slice(None) if k in others else slice(1) for k in range(len(axes))]
    columns = [x if k == axis else across.coords[k][kept[k]] for k in range(len(axes))]
    values = values_at(formula, axes, np.ix_(*columns))
    if np.isinf(values).any():  # A pole, such as 1/r, is no feature of the solution.
        return []
    steps = np.abs(np.nan_to_num(np.diff(values, axis=axis)))
    for k in others:
        steps = steps * np.expand_dims(across.widths[k], [j for j in range(len(axes)) if j != k])
    shares = np.moveaxis(steps, axis, 0).reshape(x.size - 1, -1).sum(1)
    if not shares.sum() > 1e-12 * np.abs(np.nan_to_num(values)).max() * _area(
        across.widths, others
    ):
        return []
    shares /= shares.sum()
    # A jump lies on an edge of the partition, so the step next to it is placed at that edge.
    slopes = shares * length / np.maximum(np.diff(x), 1e-300)
    is_jump = _is_jump(formula, axes, columns, axis, values)
    low = np.where(is_jump & np.isin(x[1:], edges), x[1:], x[:-1])
    high = np.where(is_jump & np.isin(x[:-1], edges), x[:-1], x[1:])
    slopes[is_jump & (shares > _LEAST_SHARE / 10)] = np.inf
    return _group(low, high, shares, slopes, length)


def _area(widths: Sequence[Array], others: Sequence[int]) -> float:
    return float(np.prod([widths[k].sum() for k in others]))


def _is_jump(
    formula: Expression, axes: Sequence[str], columns: list[Array], axis: int, values: np.ndarray
) -> np.ndarray:
    """For each step between two points, whether nearly all of the change is at its ends."""
    x = columns[axis]
    inside = []
    for fraction in (1e-3, 1 - 1e-3):
        moved = [x[:-1] + fraction * np.diff(x) if k == axis else c for k, c in enumerate(columns)]
        inside.append(values_at(formula, axes, np.ix_(*moved)))
    rest = tuple(k for k in range(len(axes)) if k != axis)
    whole = np.diff(values, axis=axis)
    middle = inside[1] - inside[0]
    return np.nansum(np.abs(middle), rest) < 0.1 * np.nansum(np.abs(whole), rest)


def _group(low: Array, high: Array, shares: Array, slopes: Array, length: float) -> list[Feature]:
    """Groups the steep steps into features.

    Runs of steps that nearly touch, such as the two flanks of a pulse, form one feature.
    """
    steep = np.flatnonzero(slopes > _STEEP)
    runs = [run for run in np.split(steep, np.flatnonzero(np.diff(steep) > 1) + 1) if run.size]
    groups: list[np.ndarray] = []
    for run in runs:
        last = groups[-1] if groups else run
        reach = high[run[-1]] - low[run[0]] + high[last[-1]] - low[last[0]]
        if groups and low[run[0]] - high[last[-1]] <= (reach or 2 * _JUMP_WIDTH * length):
            run = np.append(groups.pop(), run)
        groups.append(run)
    groups = [x for x in groups if slopes[x].max() > _STEEPEST and shares[x].sum() > _LEAST_SHARE]
    if len(groups) > _MOST_FEATURES:  # The formula is steep all along the axis.
        return []
    ends = [(float(low[group[0]]), float(high[group[-1]])) for group in groups]
    return [Feature((a + b) / 2, (b - a) / 4 or _JUMP_WIDTH * length) for a, b in ends]


def _spreading(
    equation: Equation,
    frames: Mapping[str, np.ndarray],
    spans: Sequence[Span],
    field: str,
    axis: int,
    width: float,
) -> list[Feature]:
    """The feature in time, if any, that a narrow initial value causes by diffusing quickly."""
    if equation.order_in_time(field) != 1:
        return []
    middle = [torch.tensor([(low + high) / 2], dtype=torch.float64) for low, high in spans]
    known = {
        u: middle[0] * 0 + (0 if any(u.derivative) else float(np.abs(frames[u.field]).max()))
        for u in equation.symbols
    }
    plain = equation.vocabulary.plain(field)
    leading = equation.leading(field)
    rate = 0.0
    for _, slopes in equation.linearise(known, middle):
        for order, sign in ((2, -1), (4, 1)):
            if leading in slopes and (u := plain.along(axis, order)) in slopes:
                ratio = float((slopes[u] / slopes[leading]).real.nan_to_num(0, 0, 0))
                rate += max(0.0, sign * ratio) * (2 / width) ** order
    first, last = spans[0]
    return [Feature(first, 1 / rate)] if rate * (last - first) > 4 * _STEEPEST else []


def _distinct(features: Sequence[Feature]) -> tuple[Feature, ...]:
    """The features without overlaps. Where several overlap, the narrowest is kept."""
    kept: list[Feature] = []
    for feature in sorted(features, key=lambda x: x.width):
        if all(abs(feature.centre - other.centre) > 2 * feature.width for other in kept):
            kept.append(feature)
    return tuple(kept[:_MOST_FEATURES])
