"""The terms of the loss. Each gives residuals at its points, and the loss sums their squares."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, Literal, Self

from torch import Tensor

from ..equations import Derivative, Equation, Expression, evaluate, is_complex
from ..models import sum_squares
from ._ansatz import Ansatz, Fitted, Raw, TargetValues
from ._moments import Moments

# What a term is for. A "condition" is an initial or a boundary condition, or values from inside the
# data. "observed" is a fit's misfit, or its prior on what the observations alone determine. A
# "seam" is the state at one end of a fit's window: only its difference from the neighbouring
# window's counts toward the loss.
Role = Literal["pde", "condition", "gauge", "soft constraint", "observed", "seam"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Term(ABC):
    """Adds ``weight`` · Σ over the points of importance · Σ over the residuals of residual²."""

    name: str
    role: Role
    points: Tensor  # Rows of (t, x, …) in float64, or bare times for a term about integrals.
    weight: float
    targets: TargetValues = field(default_factory=dict)  # The targets at the points' times.
    importance: Tensor | None = None  # One weight a point, or None for all ones.
    # The points are this many well-spread sets in a row, of which a batch takes one.
    sets: int = 1

    @property
    def time_order(self) -> int:
        return 0

    def derivatives(self, ansatz: Ansatz) -> set[Derivative]:
        """The derivatives of the raw network that ``residuals`` reads."""
        return set()

    def needs_moments(self, ansatz: Ansatz) -> bool:
        return True

    @abstractmethod
    def residuals(
        self, ansatz: Ansatz, raw: Raw, moments: Moments | None, fitted: Fitted = ()
    ) -> list[Any]:
        """Real values, one a point each: tensors, or values recorded on a tape if ``raw`` is."""

    def pointwise_loss(self, ansatz: Ansatz, raw: Raw, moments: Moments | None) -> Any:
        total = sum_squares(self.residuals(ansatz, raw, moments))
        return total if self.importance is None else total * self.importance

    def batch_residuals(
        self, ansatz: Ansatz, raw: Raw, moments: Moments | None, fitted: Fitted
    ) -> list[Any]:
        """The residuals, weighted so that their squares over one set sum to the term's loss."""
        factor: Any = (self.weight * self.sets) ** 0.5
        factor = factor if self.importance is None else factor * self.importance.sqrt()
        return [residual * factor for residual in self.residuals(ansatz, raw, moments, fitted)]

    def with_targets(self, ansatz: Ansatz) -> Self:
        if not self.needs_moments(ansatz):
            return replace(self, targets={})
        return replace(self, targets=ansatz.targets_at(self.points[:, 0], self.time_order))

    def select(self, rows: slice) -> Self:
        """The same term on some of its points, with the same weight on each."""
        return self.map_arrays(lambda array: array[rows])

    def arrays(self) -> list[Tensor]:
        """The term's arrays, in the order in which ``map_arrays`` visits them."""
        visited: list[Tensor] = []

        def collect(array: Tensor) -> Tensor:
            visited.append(array)
            return array

        self.map_arrays(collect)
        return visited

    def map_arrays(self, function: Callable[[Tensor], Tensor]) -> Self:
        """Applies the function to every array that has an entry a point, points first."""
        return replace(
            self,
            points=function(self.points),
            targets={name: function(series.T).T for name, series in self.targets.items()},
            importance=None if self.importance is None else function(self.importance),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class EquationTerm(Term):
    """The PDE or a condition: the equation's residuals, less ``values``, over ``sizes``."""

    equation: Equation
    sizes: tuple[float, ...]  # One for each of the equation's residuals.
    # In a fit, how each size changes as the unknowns move from their present values.
    size_factors: tuple[Expression, ...] = ()
    values: Tensor | None = None  # A column for each real part of each residual.
    # Weights on the squared residuals that depend on position. ``importance`` comes from
    # resampling.
    local_weights: Tensor | None = None

    @property
    def time_order(self) -> int:
        return self.equation.time_order

    def derivatives(self, ansatz: Ansatz) -> set[Derivative]:
        return ansatz.raw_derivatives(self.equation.derivatives)

    def needs_moments(self, ansatz: Ansatz) -> bool:
        return ansatz.projects

    def residuals(
        self, ansatz: Ansatz, raw: Raw, moments: Moments | None, fitted: Fitted = ()
    ) -> list[Any]:
        targets = ansatz.followed(self.targets, fitted)
        known = ansatz.symbols(self.equation.symbols, raw, moments, targets)
        residuals = self.equation.residuals(known, self.points.unbind(1), fitted)
        if fitted and self.size_factors:
            leaves = dict(zip(self.equation.vocabulary.fitted, fitted, strict=False))
            pairs = zip(residuals, self.size_factors, strict=True)
            residuals = [residual / evaluate(factor, leaves) for residual, factor in pairs]
        parts = [
            (part, size)
            for residual, size in zip(residuals, self.sizes, strict=True)
            for part in ((residual.real, residual.imag) if is_complex(residual) else (residual,))
        ]
        if self.values is not None:
            parts = [(part - self.values[:, k], size) for k, (part, size) in enumerate(parts)]
        factor = 1 if self.local_weights is None else self.local_weights.sqrt()
        return [part * (factor / size) for part, size in parts]

    def map_arrays(self, function: Callable[[Tensor], Tensor]) -> Self:
        values, weights = (
            x if x is None else function(x) for x in (self.values, self.local_weights)
        )
        return replace(super().map_arrays(function), values=values, local_weights=weights)


class GaugeTerm(Term):
    """How far the projection moves each field: its squares sum to the mean square of the change.

    The projection hides the network's offset and scale from every other term. Left free, the scale
    collapses, and the projection then magnifies the network's rounding errors.
    """

    def residuals(
        self, ansatz: Ansatz, raw: Raw, moments: Moments | None, fitted: Fitted = ()
    ) -> list[Any]:
        assert moments is not None
        fields = ansatz.fields
        moments = ansatz.in_units(moments)
        maps = ansatz.maps(moments, ansatz.followed(self.targets, fitted))
        residuals = []
        for name in fields.names:
            outputs = fields.outputs_of(name)
            means = [moments.means[k] for k in outputs]
            # Only sums that the projection itself takes a root of get one here. A single output's
            # variance can be slightly negative after interpolation in time.
            spread = reduce(operator.add, (moments.variances[k] for k in outputs))
            changes = []
            if fields.label(name, "linear") in self.targets:
                changes += [
                    maps[k].apply(mean) - mean for k, mean in zip(outputs, means, strict=True)
                ]
            else:
                spread = spread + sum_squares(means)
            if fields.label(name, "quadratic") in self.targets:
                changes.append((maps[outputs[0]].scale - 1) * spread**0.5)
            residuals += [x.entries[0] * (1 / ansatz.network.scales[outputs[0]]) for x in changes]
        return residuals


class SoftConstraintTerm(Term):
    """How far each integral is from its target."""

    def residuals(
        self, ansatz: Ansatz, raw: Raw, moments: Moments | None, fitted: Fitted = ()
    ) -> list[Any]:
        assert moments is not None
        fields = ansatz.fields
        scales = ansatz.scales
        moments = ansatz.in_units(moments)
        residuals = []
        targets = ansatz.followed(self.targets, fitted)
        for name in fields.names:
            outputs = fields.outputs_of(name)
            means = [moments.means[k].entries[0] for k in outputs]
            square = sum(moments.variances[k].entries[0] for k in outputs) + sum_squares(means)
            keys = fields.keys(name, "linear") + fields.keys(name, "quadratic")
            spread = scales.spreads[name]
            level = abs(scales.levels[name])
            sizes = [spread] * len(means) + [spread * (spread + level)]
            for key, average, size in zip(keys, [*means, square], sizes, strict=True):
                if key in targets:
                    factor = 1 / size if scales.is_applied else ansatz.grid.volume
                    residuals.append(factor * (average - targets[key][0]))
        return residuals
