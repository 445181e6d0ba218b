"""From a problem and its targets to the objective that training starts with."""

from collections.abc import Mapping

import numpy as np
import torch

from .._errors import InputError
from ..conservation import NearestFrameTarget, Target
from ..models import Network
from ..problems import Definition, Scales
from ..settings import Settings
from ._ansatz import Ansatz
from ._moments import MomentNodes
from ._objective import Objective
from ._points import draw_equation_terms
from ._spread import Spread
from ._terms import GaugeTerm, SoftConstraintTerm

_MOVING = 1.1  # A target moves if its greatest value is over this many times its least.


def build_objective(
    problem: Definition, method: str, targets: Mapping[str, Target], settings: Settings, seed: int
) -> Objective:
    scales, hidden = Scales(problem, settings.scaling), (settings.width,) * settings.hidden_layers
    network = Network(problem.spans, tuple(problem.boundary.periodic), hidden, *scales.by_output)
    targets = {} if method == "pinn" else dict(targets)
    projects = method == "proj" and bool(targets)
    spread = Spread.of(problem)
    pde, conditions = draw_equation_terms(problem, scales, spread, settings, seed)
    order = max(term.time_order for term in (pde, *conditions)) if projects else 0
    if order > 1 and any(isinstance(target, NearestFrameTarget) for target in targets.values()):
        raise InputError(
            "This equation needs the second derivative of c(t), and the nearest-frame rule has "
            "none. Use the target rule 'smooth'."
        )
    may_defer = projects and settings.defer_projection == "auto"
    is_deferred = may_defer and _has_moving_square(problem, targets)
    ansatz = Ansatz(
        network, problem.fields, problem.grid, scales, targets, projects, order, is_deferred
    )

    gauge = _gauge(problem, settings) if projects and settings.gauge_weight else None
    penalty = _soft_constraint(problem, settings) if targets and not projects else None
    return Objective(
        ansatz=ansatz,
        pde=pde.with_targets(ansatz),
        conditions=tuple(term.with_targets(ansatz) for term in conditions),
        gauge=gauge and gauge.with_targets(ansatz),
        soft_constraint=penalty and penalty.with_targets(ansatz),
        nodes=MomentNodes(problem.grid, network, spread, settings.time_nodes, settings.space_nodes),
        spread=spread,
    )


def _gauge(problem: Definition, settings: Settings) -> GaugeTerm:
    # With one gauge time the penalty can reach zero by rescaling the last layer, so it does not
    # move the optimum.
    count = settings.gauge_times
    unit = np.sin(np.pi * (np.arange(count) - (count - 1) / 2) / count)
    times = torch.tensor(problem.features.stretches[0].from_unit((unit + 1) / 2))
    return GaugeTerm(name="gauge", points=times[:, None], weight=settings.gauge_weight / count)


def _soft_constraint(problem: Definition, settings: Settings) -> SoftConstraintTerm:
    times = torch.tensor(problem.times)[:, None]
    weight = settings.soft_weight / len(times)
    return SoftConstraintTerm(name="soft constraint", points=times, weight=weight)


def _has_moving_square(problem: Definition, targets: Mapping[str, Target]) -> bool:
    labels = {problem.fields.label(name, "quadratic") for name in problem.fields.names}
    curves = [targets[label](torch.tensor(problem.times)) for label in labels & targets.keys()]
    return any(curve.max() > _MOVING * curve.min() for curve in curves)
