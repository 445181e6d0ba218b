"""Chooses how many grid cells are needed for sums over the grid to match the integrals."""

import math
from collections.abc import Sequence

import numpy as np

from .._errors import InputError
from ..equations import Expression, leaves_of, times
from ..grids import Array, Grid, Span, cell_centres
from ._features import Features
from ._formulas import finite_values, values_at
from ._partition import find_partition

USUAL_CELLS = {1: 256, 2: 32, 3: 16}  # Cells on each axis, by the number of axes in space.
MAX_DEFAULT_CELLS = 1 << 18  # The limit on the total number of cells, unless the user chooses.
UNRESOLVED = 1e-2  # Sums with a larger relative error cannot be used as the integrals.

# Like USUAL_CELLS, the next three tables are indexed by the number of axes in space.
_TOLERANCE = {1: 1e-4, 2: 1e-3, 3: 5e-3}  # The relative error of the sums that is good enough.
# The most cells on an axis that narrow features can ask for. The integrals can ask for more.
_CELLS_FOR_FEATURES = {1: 4096, 2: 192, 3: 48}
# The factor between the cell counts that are tried. Small steps can find a count that puts a jump
# on the edge between two cells.
_GROWTH = {1: 1.02, 2: 1.06, 3: 1.1}
_MOST_POINTS = 2_000_000  # The approximate size of the Gauss rule for the exact integrals.
_PINNED = 1e-4  # The largest relative error of interpolation that `is_pinned_by_cells` accepts.


def grid_of_cells(
    counts: Sequence[int], axes: Sequence[str], spans: Sequence[Span], weight: Expression
) -> Grid:
    centres = [cell_centres(*pair) for pair in zip(spans[1:], counts, strict=True)]
    return weighted(Grid.of_cells(centres, spans[1:]), axes, weight)


def weighted(grid: Grid, axes: Sequence[str], weight: Expression) -> Grid:
    """The grid with its axes' names, and with the volume element in its weights."""
    if weight == 1:
        return Grid(grid.coords, grid.widths, names=tuple(axes[1:]))
    values = finite_values(weight, "weight", axes, grid.points(np.zeros(1))).reshape(grid.shape)
    if np.iscomplexobj(values) or values.min() < 0 or not values.any():
        raise InputError("The weight is a volume element. Give one that is positive in the domain.")
    means = [np.moveaxis(values, k, 0).reshape(n, -1).mean(1) for k, n in enumerate(grid.shape)]
    means[1:] = [mean / values.mean() for mean in means[1:]]
    product = Grid(grid.coords, tuple(means)).weight
    is_product = np.allclose(values, product, rtol=1e-13, atol=0)
    factor = None if is_product else values / np.where(product > 0, product, 1)
    widths = tuple(mean * width for mean, width in zip(means, grid.widths, strict=True))
    return Grid(grid.coords, widths, factor, tuple(axes[1:]))


class InitialIntegrals:
    """∫u and ∫|u|² of the initial formulas, by Gauss's rule between their features."""

    def __init__(
        self,
        formulas: Sequence[Expression],
        axes: Sequence[str],
        spans: Sequence[Span],
        weight: Expression,
    ) -> None:
        self._axes = axes
        self._spans = spans
        self._weight = weight
        self._formulas = [formula for formula in formulas if leaves_of(formula)]
        self._exact = []
        for formula in self._formulas:
            partition = find_partition(times(formula, weight), axes[1:], spans[1:])
            partition = partition.thinned(int(_MOST_POINTS ** (1 / len(partition.edges)) / 4))
            order = (_MOST_POINTS / math.prod(x.size for x in partition.edges)) ** (
                1 / len(partition.edges)
            )
            rule = weighted(
                partition.gauss([int(np.clip(order, 4, 16))] * len(partition.edges)), axes, weight
            )
            u = np.nan_to_num(self._values(formula, rule), posinf=0, neginf=0)
            level = (rule.weight * u).sum() / rule.volume
            # Also check the integrals of u minus its mean, with a looser tolerance. That check
            # detects a small pulse on a high background.
            self._exact.append(
                [
                    (shift, slack, _sums(rule, u - shift), _sums(rule, np.abs(u - shift)).real)
                    for shift, slack in ((0.0, 1.0), (level, 10.0))
                    if np.abs(u - shift).max() > 1e-9 * abs(level)
                ]
            )

    def error_on(self, grid: Grid) -> float:
        """The largest error of the grid's sums, relative to the size of the integral."""
        worst = 0.0
        for formula, checks in zip(self._formulas, self._exact, strict=True):
            u = np.nan_to_num(self._values(formula, grid), posinf=0, neginf=0)
            for shift, slack, exact, sizes in checks:
                worst = max(worst, (np.abs(_sums(grid, u - shift) - exact) / sizes).max() / slack)
        return float(worst)

    def choose_cells(self, features: Features) -> list[int]:
        """The cells on each axis: the usual number, or more if features or integrals need them."""
        axes = self._axes
        spans = self._spans
        dimensions = len(self._spans) - 1
        counts = np.full(dimensions, float(USUAL_CELLS[dimensions]))
        for k, stretch in enumerate(features.stretches[1:]):
            for feature in stretch.features:
                wanted = 1.5 * (stretch.span[1] - stretch.span[0]) / feature.width
                counts[k] = max(counts[k], min(wanted, _CELLS_FOR_FEATURES[dimensions]))
        varying = frozenset().union(*map(leaves_of, (*self._formulas, self._weight)))
        growth = np.array([_GROWTH[dimensions] if name in varying else 1 for name in axes[1:]])
        errors: dict[tuple[int, ...], float] = {}
        while counts.round().prod() <= MAX_DEFAULT_CELLS:
            shape = tuple(int(count) for count in counts.round())
            errors[shape] = self.error_on(grid_of_cells(shape, axes, spans, self._weight))
            if errors[shape] <= _TOLERANCE[dimensions]:
                return list(shape)
            counts *= growth
        if errors[shape] > UNRESOLVED and min(errors.values()) > UNRESOLVED / 10:
            raise InputError(
                f"The initial condition is too narrow for its domain: at the limit of "
                f"{MAX_DEFAULT_CELLS:,} cells, its integrals are still {errors[shape]:.0%} off. "
                "Shrink the domain, widen the feature, or start at a later time."
            )
        return list(min(errors, key=errors.__getitem__))

    def _values(self, formula: Expression, grid: Grid) -> np.ndarray:
        return values_at(formula, self._axes[1:], np.ix_(*grid.coords))


def is_pinned_by_cells(formula: Expression, axes: Sequence[str], grid: Grid) -> bool:
    """Whether interpolation from the cell centres reproduces the formula between them."""
    between: list[Array] = [(x[1:] + x[:-1]) / 2 for x in grid.coords]
    values = values_at(formula, axes[1:], np.ix_(*grid.coords))
    size = np.abs(values - values.mean()).max() + 1e-9 * np.abs(values).max()
    misses = np.abs(
        grid.interpolate(values, between) - values_at(formula, axes[1:], np.ix_(*between))
    )
    return bool(np.sqrt(np.nanmean(misses**2)) <= _PINNED * size)


def _sums(grid: Grid, u: np.ndarray) -> np.ndarray:
    return np.concatenate(list(grid.integrals(u[None]).values()))
