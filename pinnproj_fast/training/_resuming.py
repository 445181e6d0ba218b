"""Where a run starts: afresh, or from a checkpoint that has been shown to be its own."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from ..migrations import as_first_requested
from ..settings import LIMITS
from ._checkpoint import rebuilt
from ._monitor import LossLog
from ._task import Request, Task
from .policy import LIMIT_NAMES, Action, Attempt, Cost, limit_reached


class Start(NamedTuple):
    history: list[Attempt]
    action: Action
    snapshot: Mapping[str, Any] | None  # The action's training, if that has begun.
    log: LossLog

    @classmethod
    def of(cls, task: Task[Any, Any], stored: Mapping[str, Any] | None = None) -> "Start":
        """The start of a fresh run, or of the one whose checkpoint has these contents."""
        policy = task.policy
        first = policy.first(int(task.request.seed))
        if stored is None:
            return cls([], first, None, LossLog())
        history = [rebuilt(policy.attempt_type, attempt) for attempt in stored["history"]]
        action = rebuilt(policy.action_type, stored["action"]) or first
        snapshot = stored["training"]
        log = LossLog(**stored["log"])
        has_more = any(
            (getattr(task.settings, name) or math.inf) > (stored["limits"][name] or math.inf)
            for name in LIMIT_NAMES
        )
        spent = Cost(*snapshot["spent"]) if snapshot else action.spent
        if earlier := policy.earlier_action(history, action, spent, has_more, stored["result"]):
            history += [rebuilt(policy.attempt_type, stored["last"])] if stored["last"] else []
            return cls(history, earlier, None, log.until(earlier.spent.evaluations))
        return cls(history, policy.renewed(history, action), snapshot, log)


def as_stored(request: Request, header: Mapping[str, Any]) -> Request:
    """The request with which the stored run goes on.

    A run that has ended cannot be undone. If nothing has changed but a limit, and the run had
    already passed the new one, it keeps its own limits and so ends as it did before.
    """
    request = as_first_requested(request, header)
    limits = limits_of(request.settings().as_given())
    changed = {name for name in LIMITS if limits[name] != header["limits"].get(name)}
    if header["ended"] and changed <= {*LIMIT_NAMES}:
        passed = limit_reached(limits, Cost(*header["ended"]))
        if passed in changed:
            kept = {name: header["limits"][name] for name in LIMIT_NAMES}
            return replace(request, changes={**request.changes, **kept})
    return request


def limits_of(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {name: settings[name] for name in LIMITS}
