"""The one loss. An engine supplies the network's derivatives and its moments, and nothing else."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._errors import InputError
from ..models import Network, output_maps, sum_squares
from ..ops import Affine
from ..problems import Derivative, NearestFrameTarget, Problem, Target, Unknown, is_complex
from ._scales import Scales
from ._series import Series
from ._settings import Settings
from ._terms import Term, draw_terms, earlier_in_time

# For each of the network's outputs, its derivatives.
Raw = Sequence[Mapping[Derivative, Any]]

_MOVING = 1.1  # The ratio of a target's extremes.


class Moments(NamedTuple):
    """Each output's mean μ and variance σ² over the grid, with their time derivatives."""

    means: Sequence[Series]
    variances: Sequence[Series]

    @classmethod
    def of(cls, sums: Tensor) -> "Moments":
        """From a tensor shaped 2 × orders × outputs × times."""
        return cls(*([Series(output) for output in half.unbind(1)] for half in sums))


class Loss:
    """Σ over the terms of weight · Σ over the points of ``pointwise``. The residual comes first.

    Attributes:
        defers: the equations still read the network without its projection. A quadratic target
            that moves would blow up an untrained shape, and trap the run in a false minimum.
    """

    def __init__(
        self,
        problem: Problem,
        method: str,
        targets: Mapping[str, Target],
        settings: Settings,
        seed: int,
    ) -> None:
        self.grid, self.fields = problem._grid, problem._fields
        self.scales = Scales(problem, settings.scaling)
        hidden = (settings.width,) * settings.hidden_layers
        periodic = tuple(problem._boundary.periodic)
        self.network = Network(problem._spans, periodic, hidden, *self.scales.by_output)
        self.targets = {} if method == "pinn" else dict(targets)
        self.projects = method == "proj" and bool(targets)
        self._settings = settings
        may_defer = self.projects and settings.defer_projection == "auto"
        self.defers = may_defer and self._has_moving_square(torch.tensor(problem._times))
        terms = draw_terms(problem, settings, seed)
        self.moment_order = max(term.time_order for term in terms) if self.projects else 0
        self._check_targets()
        if self.projects and settings.gauge_weight:
            # One time leaves the minimum alone: the last layer can meet it.
            count, (first, last) = settings.gauge_times, problem.time
            unit = np.sin(np.pi * (np.arange(count) - (count - 1) / 2) / count)
            times = torch.tensor((first + last) / 2 + unit * (last - first) / 2)
            terms.append(Term(times[:, None], settings.gauge_weight / count))
        elif self.targets and not self.projects:
            frames = torch.tensor(problem._times)[:, None]
            terms.append(Term(frames, settings.soft_weight / len(frames)))
        self.terms = [self._complete(term) for term in terms]

    def residual_at(self, points: Tensor, emphasis: Tensor | None = None) -> Term:
        """The first term, on other points."""
        moved = replace(self.terms[0], points=points, weight=1 / len(points), emphasis=emphasis)
        return self._complete(moved)

    def needs_moments(self, term: Term) -> bool:
        return self.projects or term.equation is None

    def derivatives_for(self, term: Term) -> set[Derivative]:
        """The derivatives of the raw network that ``pointwise`` reads."""
        wanted = term.equation.derivatives if term.equation else frozenset()
        if not self.projects:
            return set(wanted)
        return {earlier for derivative in wanted for earlier in earlier_in_time(derivative)}

    def pointwise(self, term: Term, raw: Raw, moments: Moments | None) -> Any:
        """The squared error at each point, from tensors or from values that record a tape."""
        if term.equation is None:
            assert moments is not None
            if self.projects:
                return self._gauge(term.targets, self._in_units(moments))
            return sum_squares(self._integral_errors(term.targets, self._in_units(moments)))
        residuals = term.equation.residuals(
            self.unknowns(term, raw, moments), term.points.unbind(1)
        )
        parts = [
            (part, size)
            for residual, size in zip(residuals, term.sizes, strict=True)
            for part in ((residual.real, residual.imag) if is_complex(residual) else (residual,))
        ]
        if term.values is not None:
            parts = [(part - term.values[:, k], size) for k, (part, size) in enumerate(parts)]
        total = sum_squares([part * (1 / size) for part, size in parts])
        return total if term.emphasis is None else total * term.emphasis

    def unknowns(self, term: Term, raw: Raw, moments: Moments | None) -> dict[Unknown, Any]:
        """What the term's equation reads of the model, in the problem's own units."""
        assert term.equation is not None
        maps = {}
        if moments is not None and not self.defers:
            maps = self._maps(term.targets, self._in_units(moments))

        def part(k: int, derivative: Derivative) -> Any:
            orders = earlier_in_time(derivative) if k in maps else [derivative]
            series = Series(raw[k][earlier] for earlier in orders) * self.network.scales[k]
            if not any(orders[0]):
                series += self.network.offsets[k]
            if k in maps:  # The map varies in time but not in space.
                series = series * maps[k].scale if any(derivative[1:]) else maps[k](series)
            return series.entries[-1]

        return {
            unknown: self.fields.value(
                [part(k, unknown.derivative) for k in self.fields.outputs_of(unknown.field)]
            )
            for unknown in term.equation.unknowns
        }

    def moment_error(self, times: Tensor, used: Moments, true: Moments) -> float:
        """How far ``used`` in place of ``true`` moves the errors, on the scale of √loss."""
        targets = self._targets_at(times, self.moment_order)
        used, true = self._in_units(used), self._in_units(true)
        if self.projects:
            right, wrong = self._maps(targets, true), self._maps(targets, used)
            errors = [
                entry * self.scales.time_unit**order
                for k in right
                for gap in self._gaps(k, true, wrong[k], right[k])
                for order, entry in enumerate(gap.entries)
            ]
        else:
            pairs = zip(*(self._integral_errors(targets, m) for m in (used, true)), strict=True)
            errors = [self._settings.soft_weight**0.5 * (a - b) for a, b in pairs]
        return float(torch.stack(errors).square().sum(0).mean().sqrt())

    def _has_moving_square(self, times: Tensor) -> bool:
        keys = {key for name in self.fields.names for key in self.fields.keys(name, "quadratic")}
        courses = [self.targets[key](times) for key in keys & self.targets.keys()]
        return any(course.max() > _MOVING * course.min() for course in courses)

    def _complete(self, term: Term) -> Term:
        if term.equation is not None and not term.sizes:
            term = replace(term, sizes=self.scales.of_residuals(term.equation, term.points))
        if self.needs_moments(term):
            term = replace(term, targets=self._targets_at(term.points[:, 0], term.time_order))
        return term

    def _in_units(self, moments: Moments) -> Moments:
        offsets, scales = self.network.offsets, self.network.scales
        return Moments(
            [mean * scales[k] + offsets[k] for k, mean in enumerate(moments.means)],
            [variance * scales[k] ** 2 for k, variance in enumerate(moments.variances)],
        )

    def _maps(self, targets: Mapping[str, Tensor], moments: Moments) -> dict[int, Affine]:
        return output_maps(self.fields, *moments, {key: Series(c) for key, c in targets.items()})

    def _gaps(self, k: int, moments: Moments, one: Affine, other: Affine) -> list[Series]:
        """How far two maps differ in an output's mean and spread."""
        mean, spread = moments.means[k], moments.variances[k] ** 0.5
        gaps = one(mean) - other(mean), spread * one.scale - spread * other.scale
        return [gap * (1 / self.network.scales[k]) for gap in gaps]

    def _gauge(self, targets: Mapping[str, Tensor], moments: Moments) -> Any:
        """The mean square of what the projection changes.

        The projection hides the network's offset and scale from every other term. Left free, the
        scale collapses, and the projection then magnifies the network's rounding.
        """
        total: Any = 0
        for k, affine in self._maps(targets, moments).items():
            mean, variance = moments.means[k], moments.variances[k]
            # No root is taken: where an output is flat, its interpolated variance can be negative.
            shift, stretch = affine(mean) - mean, affine.scale - 1
            change = shift * shift + variance * stretch * stretch
            total = total + change.entries[0] * self.network.scales[k] ** -2
        return total

    def _integral_errors(self, targets: Mapping[str, Tensor], moments: Moments) -> list[Any]:
        errors = []
        for name in self.fields.names:
            outputs = self.fields.outputs_of(name)
            means = [moments.means[k].entries[0] for k in outputs]
            square = sum(moments.variances[k].entries[0] for k in outputs) + sum_squares(means)
            keys = self.fields.keys(name, "linear") + self.fields.keys(name, "quadratic")
            spread, level = self.scales.spreads[name], abs(self.scales.levels[name])
            sizes = [spread] * len(means) + [spread * (spread + level)]
            for key, found, size in zip(keys, [*means, square], sizes, strict=True):
                if key in targets:
                    factor = 1 / size if self.scales.is_applied else self.grid.volume
                    errors.append(factor * (found - targets[key][0]))
        return errors

    def _targets_at(self, times: Tensor, order: int) -> dict[str, Tensor]:
        return {
            name: torch.stack([target(times, k) for k in range(order + 1)]) / self.grid.volume
            for name, target in self.targets.items()
        }

    def _check_targets(self) -> None:
        if self.moment_order > 1 and any(
            isinstance(target, NearestFrameTarget) for target in self.targets.values()
        ):
            raise InputError(
                "This equation needs the second derivative of c(t), and the nearest-frame rule has "
                "none. Use the target rule 'smooth'."
            )
