"""The one loss. An engine supplies the network's derivatives and its moments, and nothing else."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._errors import InputError
from ..models._network import Network
from ..ops._coefficients import Affine, affine_coefficients
from ..problems._equation import Derivative
from ..problems._problem import Problem
from ..problems._targets import NearestFrameTarget, Target
from ._series import Series
from ._settings import Settings
from ._terms import Term, draw_terms, earlier_in_time


class Moments(NamedTuple):
    """The raw network's mean μ and variance σ² over the grid, with their time derivatives."""

    mean: Series
    variance: Series


class Loss:
    """Σ over the terms of weight · Σ over the points of ``pointwise``."""

    def __init__(
        self,
        problem: Problem,
        method: str,
        targets: Mapping[str, Target],
        settings: Settings,
        seed: int,
    ) -> None:
        self.grid = problem._grid
        self.network = Network(
            spans=(problem.time, *problem.domain.values()),
            periodic=(False, *[problem.boundary == "periodic"] * len(problem.domain)),
            hidden=(settings.width,) * settings.hidden_layers,
        )
        self.projects = method == "proj"
        self.targets = {} if method == "pinn" else dict(targets)
        self.moment_order = problem._equation.time_order if self.projects else 0
        self._soft_weight = settings.soft_weight
        if self.projects:
            self._check_targets(problem)

        terms = draw_terms(problem, settings, seed)
        if method == "soft":
            frames = torch.tensor(problem._times)[:, None]
            terms.append(Term(frames, settings.soft_weight / len(frames)))
        elif self.projects and settings.gauge_weight:
            # One time is enough, and leaves the minimum alone: the last layer can meet it.
            middle = torch.tensor([[sum(problem.time) / 2]], dtype=torch.float64)
            terms.append(Term(middle, settings.gauge_weight))
        self.terms = [
            replace(term, targets=self._targets_at(term.points[:, 0], term.time_order))
            if self.needs_moments(term)
            else term
            for term in terms
        ]

    def needs_moments(self, term: Term) -> bool:
        return self.projects or term.equation is None

    def derivatives_for(self, term: Term) -> set[Derivative]:
        """The derivatives of the raw network that ``pointwise`` reads."""
        wanted = term.equation.derivatives if term.equation else frozenset()
        if not self.projects:
            return set(wanted)
        return {earlier for derivative in wanted for earlier in earlier_in_time(derivative)}

    def pointwise(self, term: Term, raw: Mapping[Derivative, Any], moments: Moments | None) -> Any:
        """The squared error at each point, from tensors or from values that record a tape."""
        if term.equation is None:
            assert moments is not None
            errors = self._gauge_errors if self.projects else self._integral_errors
            return sum(error * error for error in errors(term.targets, moments))
        u = raw
        if moments is not None:
            affine = _projection(term.targets, moments)
            u = {wanted: _projected(raw, wanted, affine) for wanted in term.equation.derivatives}
        error = term.equation.residual(u, term.points.unbind(1))
        if term.values is not None:
            error = error - term.values
        return error * error

    def moment_error(self, times: Tensor, used: Moments, true: Moments) -> float:
        """How far ``used`` in place of ``true`` moves the errors, on the scale of √loss."""
        targets = self._targets_at(times, self.moment_order)
        if self.projects:
            right, wrong = _projection(targets, true), _projection(targets, used)
            shift = wrong(true.mean) - right(true.mean)
            stretch = true.variance**0.5 * wrong.scale - true.variance**0.5 * right.scale
            errors = shift.entries + stretch.entries
        else:
            pairs = zip(*(self._integral_errors(targets, m) for m in (used, true)), strict=True)
            errors = [self._soft_weight**0.5 * (a - b) for a, b in pairs]
        return float(torch.stack(errors).square().sum(0).mean().sqrt())

    def _integral_errors(self, targets: Mapping[str, Tensor], moments: Moments) -> list[Any]:
        mean, variance = moments.mean.entries[0], moments.variance.entries[0]
        found = {"linear": mean, "quadratic": variance + mean * mean}
        return [self.grid.volume * (found[name] - targets[name][0]) for name in targets]

    def _gauge_errors(self, targets: Mapping[str, Tensor], moments: Moments) -> list[Any]:
        """How far the projection is from the identity, in units of u.

        The projection hides the network's offset and scale from every other term. Left free, the
        scale collapses, and the projection then magnifies the network's rounding.
        """
        affine = _projection(targets, moments)
        spread = moments.variance**0.5
        errors = [affine(moments.mean) - moments.mean, spread * affine.scale - spread]
        return [error.entries[0] for error in errors]

    def _targets_at(self, times: Tensor, order: int) -> dict[str, Tensor]:
        return {
            name: torch.stack([target(times, k) for k in range(order + 1)]) / self.grid.volume
            for name, target in self.targets.items()
        }

    def _check_targets(self, problem: Problem) -> None:
        if self.moment_order > 1 and any(
            isinstance(target, NearestFrameTarget) for target in self.targets.values()
        ):
            raise InputError(
                "This equation needs the second derivative of c(t), and the nearest-frame rule has "
                "none. Use the target rule 'smooth'."
            )
        times = torch.linspace(*problem.time, 10 * problem._times.size, dtype=torch.float64)
        wanted = self._targets_at(times, 0)
        if "quadratic" not in wanted:
            return
        room = (wanted["quadratic"] - wanted.get("linear", 0.0) ** 2 - 1e-12 * wanted["quadratic"])[
            0
        ]
        if room.min() <= 0:
            raise InputError(
                f"At t = {times[room.argmin()]:g} the targets admit at most a constant field, "
                "where the projection has no derivative. Conserve the linear integral alone."
            )


def _projection(targets: Mapping[str, Tensor], moments: Moments) -> Affine:
    wanted = {name: Series(rows) for name, rows in targets.items()}
    return affine_coefficients(*moments, wanted.get("linear"), wanted.get("quadratic"))


def _projected(raw: Mapping[Derivative, Any], derivative: Derivative, affine: Affine) -> Any:
    """A derivative of the projected network. The map varies in time but not in space."""
    series = Series(raw[earlier] for earlier in earlier_in_time(derivative))
    return (series * affine.scale if any(derivative[1:]) else affine(series)).entries[-1]
