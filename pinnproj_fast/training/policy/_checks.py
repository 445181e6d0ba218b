"""For a solve: what its true error is known to be, and which windows must then do better."""

import math
from collections.abc import Sequence

from ._effort import EffortPolicy
from ._history import Tightening, WindowAttempt, chain_to, total_error

History = Sequence[WindowAttempt]


class CheckPolicy(EffortPolicy):
    """The rules on the true error. ``SolvePolicy`` adds those for the sequence of windows."""

    def _error(self, history: History, last: int) -> float:
        """The true error of the windows up to this attempt, or else the best guess at it.

        The guess is the windows' own estimate, times what the latest check found that to miss.
        """
        checked = _checked_errors(history)
        if last in checked:
            return checked[last]
        factor = 1.0
        for index, error in [*checked.items()][-1:]:
            factor = max(1.0, error / (total_error(chain_to(history, index), self._end) or 1.0))
        return factor * total_error(chain_to(history, last), self._end)

    def _meets_tolerance(self, history: History, last: int) -> bool:
        tolerance = self._settings.tolerance
        return tolerance is not None and self._error(history, last) <= tolerance

    def _tightenings(self, history: History) -> list[Tightening]:
        """Lower tolerances for the windows that the latest check blames, if those would help."""
        rules = self.rules
        check = history[-1].check
        tolerance = self._settings.tolerance
        errors = [*_checked_errors(history).values()]
        if not (check and check.error and tolerance) or len(errors) >= rules.most_checks:
            return []
        # An error that has grown until it spoils the solution says nothing of any gain.
        if len(errors) > 1 and errors[-2] / rules.least_gain < errors[-1] < rules.hopeless_error:
            return []
        chain = chain_to(history, check.attempt)
        allowed = (rules.tightened_share * tolerance / check.error) ** 2 / len(chain)
        tightenings = []
        improvable = 0.0
        for attempt, blame in zip(chain, check.blame, strict=False):
            goal = self._goal(attempt.window, attempt.action, has_floor=False)
            if blame > allowed and attempt.error <= rules.near * goal:
                improvable += blame
                wanted = attempt.error * math.sqrt(allowed / blame) / self._share(attempt.window)
                tightenings.append(Tightening(*attempt.window.span, wanted))
        return tightenings if improvable >= rules.improvable_blame else []


def _checked_errors(history: History) -> dict[int, float]:
    """The true errors that are known, by the last attempt of their windows, in their order."""
    checks = (attempt.check for attempt in history)
    return {x.attempt: x.error for x in checks if x and x.error is not None}
