"""From a problem and its targets to the objective that each window starts with."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from .._errors import InputError
from ..conservation import NearestFrameTarget, Target
from ..grids import Span
from ..models import Network
from ..problems import Definition, Scales
from ..settings import Settings
from ._ansatz import Ansatz, Curve
from ._moments import MomentNodes
from ._objective import Objective
from ._points import Handover, draw_equation_terms
from ._spread import Spread
from ._terms import GaugeTerm, SoftConstraintTerm, Term

_MOVING = 1.1  # A target moves if its greatest value is over this many times its least.


@dataclass(frozen=True)
class Window:
    """A part of the time, and what was chosen for its network.

    Attributes:
        choices: a value for each automatic setting.
        spreads: how far each field has strayed from its level before the window.
    """

    span: Span
    seed: int
    choices: Mapping[str, Any] = field(default_factory=dict)
    spreads: Mapping[str, float] = field(default_factory=dict)

    @property
    def length(self) -> float:
        return self.span[1] - self.span[0]


@dataclass(frozen=True, eq=False)
class Formulation:
    """What all windows of a run share. The targets are those of the whole time."""

    problem: Definition
    method: str
    targets: Mapping[str, Target]
    settings: Settings
    # A fit's present estimates, and how the targets move with them. ``Ansatz`` describes both.
    estimates: tuple[float, ...] = ()
    target_slopes: Mapping[tuple[str, int], Curve] = field(default_factory=dict)

    @cached_property
    def scales(self) -> Scales:
        return Scales(self.problem, self.settings.scaling)

    def settings_of(self, window: Window) -> Settings:
        return replace(self.settings, **window.choices)

    def network(self, window: Window) -> Network:
        problem = self.problem
        settings = self.settings_of(window)
        periodic = tuple(problem.boundary.periodic)
        return Network(
            (window.span, *problem.spans[1:]),
            periodic,
            (settings.width,) * settings.hidden_layers,
            *self.scales.during(problem, window.spreads).by_output,
            settings.activation,
            tuple(settings.harmonics * is_periodic for is_periodic in periodic),
        )

    def ansatz(self, window: Window, dropped: Collection[str] = ()) -> Ansatz:
        """The ansatz of the window's model, in which the projection is never deferred."""
        problem = self.problem
        targets = {} if self.method == "pinn" else dict(self.targets)
        projects = self.method == "proj" and bool(targets)
        equations = problem.equation, *(x.equation for x in problem.boundary.conditions)
        order = max(equation.time_order for equation in equations) if projects else 0
        if order > 1 and any(isinstance(target, NearestFrameTarget) for target in targets.values()):
            raise InputError(
                "This equation needs the second derivative of c(t), and the nearest-frame rule has "
                "none. Use the target rule 'smooth'."
            )
        scales = self.scales.during(problem.during(window.span), window.spreads)
        parts = self.network(window), problem.fields, problem.grid, scales, targets
        fitted = self.estimates, self.target_slopes if targets else {}
        return Ansatz(*parts, projects, order, False, *fitted).without(dropped)

    def objective(self, window: Window, handover: Handover | None = None) -> Objective:
        """Each window but the first needs the state in which the one before it has ended."""
        problem = self.problem.during(window.span)
        settings = self.settings_of(window)
        ansatz = self.ansatz(window)
        spread = Spread.of(problem)
        targets = ansatz.targets
        projects = ansatz.projects
        if projects and settings.defer_projection == "auto" and problem.forms is None:
            ansatz = replace(ansatz, is_deferred=_has_moving_square(problem, targets))
        pde, conditions = draw_equation_terms(
            problem, ansatz.scales, spread, settings, window.seed, handover
        )
        terms: list[Term] = [pde, *conditions]
        if projects and settings.gauge_weight:
            terms.append(_gauge(problem, settings))
        if targets and not projects:
            terms.append(_soft_constraint(problem, settings))
        counts = settings.time_nodes, settings.space_nodes
        return Objective(
            ansatz=ansatz,
            terms=tuple(term.with_targets(ansatz) for term in terms),
            nodes=MomentNodes(problem.grid, ansatz.network, spread, *counts),
            spread=spread,
        )


def _gauge(problem: Definition, settings: Settings) -> GaugeTerm:
    # With one gauge time the penalty can reach zero by rescaling the last layer, so it does not
    # move the optimum.
    count = settings.gauge_times
    unit = np.sin(np.pi * (np.arange(count) - (count - 1) / 2) / count)
    times = torch.tensor(problem.features.stretches[0].from_unit((unit + 1) / 2))
    return GaugeTerm(
        name="gauge", role="gauge", points=times[:, None], weight=settings.gauge_weight / count
    )


def _soft_constraint(problem: Definition, settings: Settings) -> SoftConstraintTerm:
    frames = problem.times if problem.times.size >= 12 else np.linspace(*problem.time, 12)
    times = torch.tensor(frames if problem.is_window else problem.times)[:, None]
    weight = settings.soft_weight / len(times)
    return SoftConstraintTerm(
        name="soft constraint", role="soft constraint", points=times, weight=weight
    )


def _has_moving_square(problem: Definition, targets: Mapping[str, Target]) -> bool:
    labels = {problem.fields.label(name, "quadratic") for name in problem.fields.names}
    curves = [targets[label](torch.tensor(problem.times)) for label in labels & targets.keys()]
    return any(curve.max() > _MOVING * curve.min() for curve in curves)
