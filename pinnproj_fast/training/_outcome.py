"""What a finished run hands over to its result, on every rank."""

from typing import Any, NamedTuple

from ..problems import Array
from ._adaptation import pde_loss, validate
from ._refinement import node_errors
from ._state import Run, TrainingState


class Outcome(NamedTuple):
    parameters: Array
    adaptations: dict[str, Any]  # Those of the last objective.
    facts: dict[str, Any]  # For the metrics.


def describe_run(run: Run, state: TrainingState, stop_reason: str) -> dict[str, Any]:
    """The losses are those of the model that is returned, which is projected even if deferred."""
    engine, budget, seconds = run.engine, state.budget, state.budget.seconds
    objective, (parameters, loss, _) = state.objective.with_deferral(False), budget.best
    if state.is_best_deferred:
        loss = engine.loss(objective, parameters)
    _, fresh = validate(engine, objective, parameters, (run.seed, 0))
    facts = {
        "loss": loss,
        "seconds": seconds,
        "evaluations": budget.evaluations,
        "stop_reason": stop_reason,
        "optimizer": run.optimizer.name,
        "projection_deferred": state.objective.ansatz.is_deferred,
        "collocation_points": len(objective.pde.points),
        "residual": pde_loss(engine, objective, parameters) ** 0.5,
        "fresh_residual": float(fresh.mean() ** 0.5),
        **engine.describe(),
    }
    if engine.uses_nodes and objective.ansatz.targets:
        facts["moment_nodes"] = [objective.nodes.time_count, *objective.nodes.rule.shape]
        facts["moment_error"] = sum(node_errors(engine, objective, parameters))
    return facts
