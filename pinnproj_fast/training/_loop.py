"""The one loop, for solves and fits: over the policy's attempts, and over each attempt's steps."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ._monitor import Monitor
from ._task import Task, Training
from .policy import Action, Attempt, End, Inquiry


def run_attempts(
    task: Task[Any, Any],
    monitor: Monitor,
    history: list[Attempt],
    action: Action,
    snapshot: Mapping[str, Any] | None = None,
) -> End:
    """Adds attempts to the history until the policy ends the run.

    A run that is resumed inside an attempt brings the snapshot of that attempt's training.
    """
    policy = task.policy
    task.clock.set(action.spent.seconds)
    try:
        while True:
            training = task.build(history, action)
            monitor.begin(history, action, training, snapshot, policy.forecast(history, action))
            snapshot = None
            history.append(task.measure(action, training, optimise(training, monitor)))
            while isinstance(decision := policy.next(history), Inquiry):
                answer = {decision.name: task.answer(history, training, decision)}
                history[-1] = replace(history[-1], **answer)
            if isinstance(decision, End):
                monitor.record_losses(training)
                return decision
            action = decision
    except KeyboardInterrupt:
        if not history:
            raise
        return policy.end(history, "interrupted")


def optimise(training: Training, monitor: Monitor) -> str:
    """Trains until something stops it, and returns the reason. The answer is the budget's best."""
    try:
        if training.state.current is None:
            training.step()
        while True:
            reason = (
                training.optimizer.terminate(training.state, training.budget)
                or monitor.observe(training)
                or training.adapt()
            )
            if reason and not training.recover(reason):
                return reason
            training.step()
    except KeyboardInterrupt:
        return "interrupted"
