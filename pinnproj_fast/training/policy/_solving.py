"""For a solve: the sequence of windows, how a limit is spread over them, and when the run ends."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...loss import Formulation, Window
from ...settings import LEAST_SQUARES
from ._checks import CheckPolicy
from ._history import (
    Cost,
    End,
    Inquiry,
    WindowAction,
    WindowAttempt,
    chain_to,
)
from ._policy import LIMIT_NAMES, Forecast, limit_reached
from ._rules import Rules

History = Sequence[WindowAttempt]

_WORST_FIRST = ("not_finite", "no_progress", "gradient_tolerance")
_FORECAST_WINDOWS = 8  # The time that is left is judged by this many of the latest windows.


class SolvePolicy(CheckPolicy):
    """``may_drop`` says that the integrals were chosen automatically, and are enforced.

    ``may_check`` says that the run has a tolerance, and that its true error can be solved for.
    """

    action_type = WindowAction
    attempt_type = WindowAttempt

    def __init__(
        self,
        formulation: Formulation,
        initial_modes: int,
        rules: Rules,
        has_shock: bool = False,
        may_drop: bool = False,
        may_check: bool = False,
    ) -> None:
        super().__init__(formulation, initial_modes, rules)
        self._has_shock = has_shock
        self._may_drop = may_drop
        self._may_check = may_check

    def first(self, seed: int) -> WindowAction:
        problem = self._problem
        window = Window(self._span(self._start, self._duration), seed)
        if self._automatic:
            window = self._first_window(window.span, seed)
        is_large = self._size(window) > 2 * self.rules.most_parameters
        # The points crowd where a narrow pulse starts. In a plane, too few are left to follow it.
        has_pulse = (
            problem.features.are_narrow and problem.dimensions > 1 and problem.boundary.walls
        )
        if "optimizer" in self._automatic and (is_large or self._has_shock or has_pulse):
            window = self._with_broyden(window)
        return self.renewed([], WindowAction(window=window))

    def next(self, history: History) -> WindowAction | Inquiry | End:
        last = history[-1]
        is_first = not last.action.tried and last.action.previous is None
        if last.stop_reason == "interrupted" or (last.stop_reason == "not_finite" and is_first):
            return self.end(history, last.stop_reason)
        # A run that is resumed with a higher tolerance may have met that before.
        unhurried = [k for k in last.action.fallbacks if not history[k].action.hurried_by]
        if any(self._meets_tolerance(history, index) for index in unhurried):
            return self.end(history, "tolerance")
        reached = limit_reached(self._whole_limits, last.spent)
        if reached and last.stop_reason != "tolerance":
            return self.end(history, reached)
        following = self._following(history)
        if reached and isinstance(following, WindowAction):
            return self.end(history, reached)
        return following

    def end(self, history: History, reason: str) -> End:
        candidates = self._tried(history)
        if reason == "interrupted" or history[-1].window.span[1] < self._end:
            candidates = (*history[-1].action.stand_ins, *candidates)
        return self._best_end(history, reason, candidates)

    def renewed(self, history: History, action: WindowAction) -> WindowAction:
        goal = self._goal(action.window, action)
        return replace(action, goal=goal, **self._limits(history, action))

    def earlier_action(
        self,
        history: History,
        action: WindowAction,
        spent: Cost,
        has_more: bool,
        result: int | None = None,
    ) -> WindowAction | None:
        """With more budget, the run repeats what was hurried, as if it had always had that budget.

        With a lower tolerance, it trains further from the first window that no longer meets it.
        """
        results = action.fallbacks if result is None else (*action.fallbacks, result)
        earlier = None
        if has_more and action.first_hurried_at is not None:
            repeated = self._planned(history, history[action.first_hurried_at].action)
            action = earlier = replace(repeated, stand_ins=(*action.stand_ins, *results))
            results = action.fallbacks
            spent = action.spent
        for attempt in chain_to(history, action.previous):
            # An attempt keeps the reason "tolerance" only if it is within twice its goal.
            goal = self._goal(attempt.window, attempt.action)
            if attempt.stop_reason == "tolerance" and attempt.error > 2 * goal:
                further = self._revisit(history, history.index(attempt), spent)
                earlier = replace(further, fallbacks=results, stand_ins=action.stand_ins)
                break
        return earlier and self.renewed(history, earlier)

    def forecast(self, history: History, action: WindowAction) -> Forecast:
        reached = action.window.span[0]
        if not (recent := chain_to(history, action.previous)[-_FORECAST_WINDOWS:]):
            return Forecast(self._problem.shown_time(reached), None)
        seconds = action.spent_before_window.seconds - recent[0].action.spent_before_window.seconds
        rate = seconds / (reached - recent[0].window.span[0])
        return Forecast(
            self._problem.shown_time(reached), action.spent.seconds + rate * (self._end - reached)
        )

    def drops_while_training(self, window: Window) -> bool:
        """A small network's drift says little, so with those the check waits for the run's end."""
        is_least_squares = self._formulation.settings_of(window).optimizer == LEAST_SQUARES
        return self._may_drop and window.span == self._problem.time and not is_least_squares

    def _best_end(self, history: History, reason: str, candidates: Sequence[int]) -> End:
        """The chain of windows with the lowest error, among these and the run's earlier results."""
        last = history[-1]
        every = *last.action.fallbacks, *candidates
        latest_first = (k for k in reversed(every) if history[k].dropped == last.dropped)
        return End(reason, min(latest_first, key=lambda k: self._error(history, k)))

    def _tried(self, history: History) -> tuple[int, ...]:
        """The attempts from the latest start, less those that enforce an integral now dropped."""
        last = history[-1]
        return (*last.action.tried * (last.dropped == last.action.dropped), len(history) - 1)

    def _following(self, history: History) -> WindowAction | Inquiry | End:
        """Another attempt from the same time, or else the next window, or else the end."""
        last = history[-1]
        action = replace(
            last.action, tried=self._tried(history), dropped=last.dropped, spent=last.spent
        )
        tried = [history[index] for index in action.tried]
        limit = last.stop_reason if last.stop_reason in LIMIT_NAMES else None
        if not limit and (window := self._retry(tried, action)):
            is_new = window.span != last.window.span
            since = last.spent if is_new else action.spent_before_length
            again = self._planned(
                history, replace(action, window=window, spent_before_length=since)
            )
            # A lost network is worth nothing, so then any attempt is better than none.
            if self.is_lost(last) or not (limit := self._forbidding_limit(again, last, is_new)):
                return again

        if limit and (rest := self._instead_of_hopeless_windows(tried)):
            action = replace(self._hurried(history, action, limit), window=rest)
            return self._planned(history, action)

        accepted = action.tried[self._best(tried)]
        best = history[accepted]
        wanted = max(self._goal(best.window, action), action.floor)
        if not limit and best.error > self.rules.near * wanted:
            action = replace(action, floor=best.error)
        if best.window.span[1] == self._end:
            return self._at_the_end(history, self._hurried(history, action, limit), accepted)

        window = self._window_after(history, accepted, 0.0)
        least_length, tightest = self._least_length_to_finish(last, window.span[0])
        if (longer := self._window_after(history, accepted, least_length)) != window:
            window = longer
            limit = limit or tightest
        action = replace(
            self._hurried(history, action, limit),
            window=window,
            previous=accepted,
            tried=(),
            spent_before_window=last.spent,
            spent_before_length=last.spent,
        )
        return self._planned(history, action)

    def _window_after(self, history: History, accepted: int, least_length: float) -> Window:
        """The next window, which is longer if the last two were easy."""
        rules = self.rules
        best = history[accepted]
        length = best.window.length
        # After a check, a window that was trained before keeps its span, and so its network.
        for earlier in chain_to(history, best.action.revisits if best.action.tightenings else None):
            if (
                earlier.window.span[0] == best.window.span[1]
                and earlier.window.length >= least_length
            ):
                return earlier.window
        if best.stop_reason == "tolerance":
            previous = best.action.previous
            since = (best if previous is None else history[previous]).action.spent_before_window
            each = (history[-1].spent.evaluations - since.evaluations) / (2 - (previous is None))
            if each < rules.round_evaluations:
                length *= rules.easy_lengthening
            elif each < rules.patient_rounds * rules.round_evaluations:
                length *= rules.fair_lengthening
        window = replace(
            best.window,
            span=self._span(best.window.span[1], max(length, least_length)),
            seed=(best.window.seed + 1) % 2**63,
        )
        if best.traits is None or self.is_lost(best):
            return window
        spreads = {
            field: max(window.spreads.get(field, 0.0), spread / 2)
            for field, spread in best.traits.spreads.items()
        }
        window = replace(window, spreads=spreads)
        if not self._adapts(window):
            return window
        return self._sized(window, self._activation(window), 0, best.traits.modes)

    def _at_the_end(
        self, history: History, action: WindowAction, accepted: int
    ) -> WindowAction | Inquiry | End:
        """The windows have reached the last time. The run ends, unless it can still do better."""
        last = history[-1]
        chain = chain_to(history, accepted)
        reasons = {attempt.stop_reason for attempt in chain}
        tolerance = self._settings.tolerance
        if self._may_check and last.check is None and "not_finite" not in reasons:
            return Inquiry("check", accepted)
        is_met = self._meets_tolerance(history, accepted)
        if limit := action.hurried_by:
            if is_met:
                return self._best_end(history, "tolerance", [accepted])
            most = getattr(self._settings, limit) or math.inf
            has_more = last.spent[LIMIT_NAMES.index(limit)] < self.rules.used_share * most
            # Without a tolerance, a limit on evaluations is a fixed recipe that is to repeat.
            if has_more and (tolerance or limit == "max_seconds"):
                assert action.hurried_at is not None
                return self._another_pass(history, action, action.hurried_at, accepted)
            return self._best_end(history, limit, [accepted])

        # A false integral bends every window. Only a run that missed its goals can have been bent.
        is_unchecked = self._may_drop and not self.drops_while_training(chain[-1].window)
        has_budget = not limit_reached(self._whole_limits, last.spent)
        if is_unchecked and has_budget and reasons != {"tolerance"}:
            if last.contradicted is None:
                return Inquiry("contradicted", accepted)
            if last.contradicted:
                afresh = replace(
                    self.first(chain[0].window.seed),
                    dropped={**action.dropped, **last.contradicted},
                    spent=last.spent,
                    spent_before_window=last.spent,
                    spent_before_length=last.spent,
                )
                return self.renewed(history, afresh)
        if has_budget and not is_met and (tightenings := self._tightenings(history)):
            first = next(x for x in chain if x.window.span[0] == tightenings[0].start)
            tighter = replace(action, tightenings=(*action.tightenings, *tightenings))
            return self._another_pass(history, tighter, history.index(first), accepted)
        worst = next((reason for reason in _WORST_FIRST if reason in reasons), "no_progress")
        return self._best_end(history, "tolerance" if is_met else worst, [accepted])

    def _another_pass(
        self, history: History, action: WindowAction, index: int, accepted: int
    ) -> WindowAction:
        """Goes back to an attempt. The windows up to ``accepted`` stand, unless they are beaten."""
        again = replace(
            self._revisit(history, index, history[-1].spent),
            revisits=accepted,
            fallbacks=(*action.fallbacks, accepted),
            tightenings=action.tightenings,
            first_hurried_at=action.first_hurried_at,
        )
        return self.renewed(history, again)

    def _revisit(self, history: History, index: int, spent: Cost) -> WindowAction:
        """The action that trains an earlier attempt further. All later windows then follow anew."""
        return replace(
            history[index].action,
            window=history[index].window,
            source=index,
            spent=spent,
            spent_before_window=spent,
            spent_before_length=spent,
        )

    def _planned(self, history: History, action: WindowAction) -> WindowAction:
        """The action with its goal and limits, and with the best network to start from.

        That is the latest network that has found the solution, and whose function the new one can
        hold. A window that is revisited starts from its own earlier network.
        """
        new = self._formulation.network(action.window)
        revisited = [
            history.index(attempt)
            for attempt in chain_to(history, action.revisits)
            if attempt.window.span == action.window.span
        ]
        sources = [k for k in (*reversed(action.tried), *revisited) if not self.is_lost(history[k])]
        for index in sources + [action.previous] * (action.previous is not None):
            assert index is not None
            old = self._formulation.network(history[index].window)
            is_alike = (old.activation, len(old.hidden)) == (new.activation, len(new.hidden))
            if is_alike and old.hidden <= new.hidden:
                return self.renewed(history, replace(action, source=index))
        return self.renewed(history, replace(action, source=None))

    def _hurried(self, history: History, action: WindowAction, limit: str | None) -> WindowAction:
        """The action, with a note of the latest attempt if a limit first changes the run there."""
        if action.hurried_by or not limit:
            return action
        latest = len(history) - 1
        first = latest if action.first_hurried_at is None else action.first_hurried_at
        return replace(action, hurried_by=limit, hurried_at=latest, first_hurried_at=first)

    def _limits(self, history: History, action: WindowAction) -> dict[str, Any]:
        """Where the window must stop so that the later ones get their share of the run's limits."""
        rules = self.rules
        start, end = action.window.span
        limits = self._whole_limits
        if end == self._end:
            return limits
        extra = rules.later_extra_shares * ("windows" in self._automatic)
        extra = rules.first_extra_shares if action.previous is None else extra
        share = action.window.length / (self._end - start)
        share = min(1.0, share * (1 + extra) / (1 + extra * share))
        reserve = self._reserve(history, action)
        evaluations, seconds = action.spent_before_length
        if (most := self._settings.max_evaluations) is not None:
            allowed = max(math.ceil(share * (most - evaluations)), rules.least_evaluations)
            until = max(evaluations + allowed, action.spent.evaluations + 1, most - reserve[0])
            limits["max_evaluations"] = int(min(most, until))
        if (longest := self._settings.max_seconds) is not None:
            limits["max_seconds"] = max(seconds + share * (longest - seconds), longest - reserve[1])
        return limits

    def _reserve(self, history: History, action: WindowAction) -> list[float]:
        """What to keep for the later windows, by what they cost before. Infinite if unknown."""
        if not (chain := chain_to(history, action.revisits)):
            return [math.inf, math.inf]
        times = [*(attempt.window.span[0] for attempt in chain), self._end]
        spent = [*(attempt.action.spent_before_window for attempt in chain), chain[-1].spent]
        return [
            self.rules.reserve * (used[-1] - float(np.interp(action.window.span[1], times, used)))
            for used in zip(*spent, strict=True)
        ]

    def _forbidding_limit(
        self, again: WindowAction, last: WindowAttempt, is_shorter: bool
    ) -> str | None:
        """The limit that leaves no room for another attempt after ``last``, if any does."""
        if again.window.span[1] == self._end:  # No window follows, so it may as well be tried.
            return None
        evaluations, seconds = _cost_of(last)
        after = Cost(
            last.spent.evaluations + evaluations // 2,
            last.spent.seconds + (seconds / 2 if is_shorter else 2 * seconds),
        )
        return limit_reached(vars(again), after)

    def _least_length_to_finish(
        self, last: WindowAttempt, start: float
    ) -> tuple[float, str | None]:
        """How long the windows must be to reach the last time, and the limit that says so."""
        evaluations, seconds = _cost_of(last)
        left = {}  # In evaluations.
        if (most := self._settings.max_evaluations) is not None:
            left["max_evaluations"] = float(most - last.spent.evaluations)
        if (longest := self._settings.max_seconds) is not None:
            left["max_seconds"] = (longest - last.spent.seconds) * max(1, evaluations) / seconds
        if not left:
            return 0.0, None
        limit = min(left, key=left.__getitem__)
        return (self._end - start) * self.rules.useful_evaluations / max(left[limit], 1.0), limit


def _cost_of(attempt: WindowAttempt) -> Cost:
    before = attempt.action.spent
    return Cost(
        attempt.spent.evaluations - before.evaluations, attempt.spent.seconds - before.seconds
    )
