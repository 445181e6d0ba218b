"""Spreading a limit on evaluations or seconds over the windows that are still to come."""

import math
from dataclasses import dataclass
from typing import Any

from ..loss import Window
from ..settings import Settings
from ._course import Course, Spent

# A window may take this many more shares than its own. The first starts from nothing.
_EXTRA_SHARES_FIRST, _EXTRA_SHARES_LATER = 3.0, 0.5
_LEAST_EVALUATIONS = 25  # For one step.
_USEFUL_EVALUATIONS = 100  # With fewer in each window, longer windows do better.


@dataclass(frozen=True)
class Pace:
    settings: Settings
    end: float

    def limits(self, course: Course, window: Window) -> dict[str, Any]:
        """Where the window must stop, counted from the start of the run."""
        share = window.length / (self.end - window.span[0])
        extra = _EXTRA_SHARES_LATER * ("windows" in self.settings.automatic)
        extra = extra if course.finished else _EXTRA_SHARES_FIRST
        share = min(1.0, share * (1 + extra) / (1 + extra * share))
        evaluations, seconds = course.spent_before_span
        found: dict[str, Any] = {}
        if window.span[1] == self.end:
            return found
        if (most := self.settings.max_evaluations) is not None:
            own = max(math.ceil(share * (most - evaluations)), _LEAST_EVALUATIONS)
            found["max_evaluations"] = min(most, max(evaluations + own, course.spent[0] + 1))
        if (longest := self.settings.max_seconds) is not None:
            found["max_seconds"] = seconds + share * (longest - seconds)
        return found

    def reached(self, spent: Spent) -> str | None:
        """The limit of the whole run that has been reached, if any."""
        return _first_reached(self._whole, spent)

    def forbids(self, course: Course, window: Window, cost: Spent) -> str | None:
        """The limit that leaves no room for an attempt of this cost, if any does."""
        if window.span[1] == self.end:  # Nothing comes after it, so it may as well be tried.
            return None
        after = course.spent[0] + cost[0], course.spent[1] + cost[1]
        return _first_reached(self.limits(course, window), after)

    def least_length(self, course: Course, start: float, each: float) -> tuple[float, str | None]:
        """How long the windows must be to get to the end, at ``each`` seconds an evaluation."""
        most, longest, left = self.settings.max_evaluations, self.settings.max_seconds, {}
        if most is not None:
            left["max_evaluations"] = float(most - course.spent[0])
        if longest is not None:
            left["max_seconds"] = (longest - course.spent[1]) / each
        if not left:
            return 0.0, None
        limit = min(left, key=left.__getitem__)
        return (self.end - start) * _USEFUL_EVALUATIONS / max(left[limit], 1.0), limit

    @property
    def _whole(self) -> dict[str, Any]:
        return {name: getattr(self.settings, name) for name in ("max_evaluations", "max_seconds")}


def _first_reached(limits: dict[str, Any], spent: Spent) -> str | None:
    pairs = zip(("max_evaluations", "max_seconds"), spent, strict=True)
    return next((name for name, used in pairs if used >= (limits.get(name) or math.inf)), None)
