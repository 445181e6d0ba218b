"""The facts of each window, and of the whole run, for the metrics."""

import math
from collections.abc import Sequence
from typing import Any

from ..grids import Array
from ._adaptation import pde_loss, validate
from ._course import Fit
from ._refinement import node_errors
from ._state import Run, TrainingState


def describe_run(run: Run, state: TrainingState) -> tuple[dict[str, Any], Array]:
    """The facts, and the squared residual at fresh points.

    The losses are those of the model that is returned, which is projected even if deferred.
    """
    engine, budget = run.engine, state.budget
    objective, (parameters, loss, _) = state.objective.with_deferral(False), budget.best
    if state.is_best_deferred:
        loss = engine.loss(objective, parameters)
    _, fresh = validate(engine, objective, parameters, (run.seed, 0))
    facts = {
        "loss": loss,
        "optimizer": run.optimizer.name,
        "projection_deferred": state.objective.ansatz.is_deferred,
        "collocation_points": len(objective.pde.points) // objective.pde.sets,
        "residual": pde_loss(engine, objective, parameters) ** 0.5,
        "fresh_residual": float(fresh.mean() ** 0.5),
        **engine.describe(),
    }
    if engine.uses_nodes and objective.ansatz.targets:
        facts["moment_nodes"] = [objective.nodes.time_count, *objective.nodes.rule.shape]
        facts["moment_error"] = sum(node_errors(engine, objective, parameters))
    return facts, fresh


def describe_windows(fits: Sequence[Fit]) -> dict[str, Any]:
    """The losses are means over the time. The other facts are the last window's, or the worst."""
    duration = sum(fit.window.length for fit in fits)

    def mean(name: str, power: int) -> float:
        return float(sum(x.window.length / duration * x.facts[name] ** power for x in fits))

    facts = dict(fits[-1].facts) | {"windows": len(fits)}
    if len(fits) > 1:
        facts["loss"] = mean("loss", 1)
        facts |= {name: math.sqrt(mean(name, 2)) for name in ("residual", "fresh_residual")}
        for name in facts.keys() & {"projection_deferred", "moment_error"}:
            facts[name] = max(fit.facts[name] for fit in fits)
    return facts


def total_error(fits: Sequence[Fit], end: float) -> float:
    """The root mean square over the time. Each window keeps the errors of those before it.

    Time that no window has reached counts as wholly wrong.
    """
    carried = total = 0.0
    for fit in fits:
        carried += fit.error**2
        total += carried * fit.window.length
    return math.sqrt((total + (end - fits[-1].window.span[1])) / (end - fits[0].window.span[0]))
