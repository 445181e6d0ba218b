"""The training state as arrays and numbers, under the keys of the checkpoint's format."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np

from ..optimizers import AdamState, Lbfgs, QuasiNewtonState, Sample, TorchLbfgs
from ._state import Run, TrainingState

_ADAPTATION_KEYS = {
    "nodes": "nodes",
    "is_deferred": "defers",
    "points": "points",
    "importance": "emphasis",
    "dropped": "dropped",
}


class Snapshot(NamedTuple):
    contents: dict[str, Any]
    optimizer: Any  # The contents share its arrays.

    @property
    def is_stale(self) -> bool:
        """Whether a step has changed those arrays since."""
        return isinstance(self.optimizer, QuasiNewtonState) and self.optimizer.is_overwritten


def take_snapshot(run: Run, state: TrainingState) -> Snapshot:
    budget, optimizer, current = state.budget, state.optimizer, state.current
    if isinstance(run.optimizer, TorchLbfgs):  # It is stored as an L-BFGS with no history.
        optimizer, current = Lbfgs(run.settings.history).init(budget.best.parameters), None
    adapted = state.objective.adaptations()
    contents = {
        "descent": {
            "search": {
                "best": _stored(budget.best),
                "evaluations": budget.evaluations,
                "seconds": budget.seconds,
                "recent": list(budget.recent),
            },
            "hessian": {x.name: getattr(optimizer, x.name) for x in fields(optimizer) if x.init},
            "current": current and _stored(current),
            "adam_taken": state.warm_up.steps,
            "averages": state.warm_up.averages,
        },
        "engine": {stored: adapted[name] for name, stored in _ADAPTATION_KEYS.items()},
        "next_check": state.next_check,
        "next_balance_check": state.next_balance_check,
        "drifts": dict(state.drifts),
        "next_move": state.next_resampling,
        "fresh_losses": list(state.validation_losses),
        "amplification": state.amplification,
        "measured_at": state.measured_at,
    }
    return Snapshot(contents, optimizer)


def restore_snapshot(run: Run, state: TrainingState, contents: Mapping[str, Any]) -> None:
    adapted = {name: contents["engine"].get(stored) for name, stored in _ADAPTATION_KEYS.items()}
    state.objective = state.objective.with_adaptations(**adapted)
    state.is_best_deferred = state.objective.ansatz.is_deferred
    descent, budget = contents["descent"], contents["descent"]["search"]
    best = _sample(budget["best"])
    state.budget.resume(best, budget["evaluations"], budget["seconds"], budget["recent"])
    if not isinstance(run.optimizer, TorchLbfgs):
        for name, value in descent["hessian"].items():
            if np.shape(value) != np.shape(getattr(state.optimizer, name)):
                raise ValueError(f"the optimizer's {name} has the wrong shape")
        state.optimizer = replace(state.optimizer, **descent["hessian"])
        state.current = descent["current"] and _sample(descent["current"])
    state.warm_up = AdamState(descent["adam_taken"], descent["averages"])
    state.next_check, state.next_resampling = contents["next_check"], contents["next_move"]
    state.next_balance_check = contents.get("next_balance_check", 0)  # Version 1 has neither.
    state.drifts = dict(contents.get("drifts", {}))
    state.validation_losses = [(count, value) for count, value in contents["fresh_losses"]]
    state.amplification = contents.get("amplification", 1.0)  # Versions 1 and 2 have neither.
    state.measured_at = contents.get("measured_at")


def _stored(sample: Sample) -> dict[str, Any]:
    return {"point": sample.parameters, "value": sample.value, "gradient": sample.gradient}


def _sample(stored: Mapping[str, Any]) -> Sample:
    return Sample(stored["point"], stored["value"], stored["gradient"])
