"""The signs that a finished run may be wrong."""

from functools import partial

import torch
from torch import Tensor

from ..conservation import Constraints, contradictions, imbalances
from ..engines import Engine
from ..loss import Objective
from ..problems import Array
from ._result import Result, details_of

_OVERFIT = 10.0  # The residual on fresh points, over that on the trained ones.
_STALLED = 1e-4  # The loss of a residual that is a hundredth of the equation's terms.


def diagnose(
    result: Result, constraints: Constraints, engine: Engine, objective: Objective
) -> list[str]:
    """The warnings for metrics.json. The objective is the run's last, with the projection."""
    metrics, found = result.metrics, []
    if result.stop_reason == "not_finite":
        return ["Training stopped at a loss that is not finite. Check for log, sqrt or 1/u."]
    if (fresh := metrics["fresh_residual"] or 0) > _OVERFIT * (metrics["loss"] or 0) ** 0.5:
        found.append(
            f"The network overfits: its residual is {metrics['residual']:.1e} at its own points "
            f"and {fresh:.1e} at fresh ones. Raise collocation_points."
        )
    is_relative = metrics["settings"]["scaling"] == "always"
    if is_relative and result.stop_reason == "no_progress" and metrics["loss"] > _STALLED:
        found.append(
            f"Training stalled at a loss of {metrics['loss']:.1e}, so the solution may be far off. "
            "Check the equation and its conditions, or try a shorter time or a wider network."
        )
    if metrics["projection_deferred"] and result.stop_reason == "no_progress":
        found.append(
            "The network never came near its quadratic target, so it was projected only after "
            "training. The data may be too coarse for that integral: try --conserve linear."
        )
    if objective.ansatz.targets:
        details, parameters = details_of(result), result.model.theta.detach().numpy()
        imbalance = partial(_imbalance, engine, objective, parameters)
        found += contradictions(details.problem, constraints, details.prediction, imbalance)
    return found


def _imbalance(
    engine: Engine, objective: Objective, parameters: Array, field: str, points: Tensor
) -> Tensor:
    parts = []
    for term, raw, moments in engine.chunks(objective, objective.pde_at(points), parameters):
        known = term.symbols(objective.ansatz, raw, moments)
        parts.append(imbalances(term.equation, field, known, term.points.unbind(1)))
    return torch.cat(parts)
