"""For a solve: whether a window is attempted again, and with what length and network."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._errors import InputError
from ...grids import Span
from ...loss import Formulation, Window
from ...settings import LEAST_SQUARES, MAX_WINDOWS, PRESETS
from ._history import Traits, WindowAction, WindowAttempt
from ._policy import Policy, has_gained
from ._rules import Rules

Tried = Sequence[WindowAttempt]  # The attempts from one start, with the latest last.


class EffortPolicy(Policy[WindowAction, WindowAttempt]):
    """The rules for one window. Its subclasses add those for the sequence of windows."""

    def __init__(self, formulation: Formulation, initial_modes: int, rules: Rules) -> None:
        super().__init__(formulation, initial_modes, rules)
        self._start, self._end = self._problem.time
        self._duration = self._end - self._start
        self._least_length = self._duration / MAX_WINDOWS
        if self._problem.boundary.data_sides:
            spacing = float(np.diff(self._problem.times).max())
            self._least_length = rules.least_frames * spacing
            if self._settings.windows > max(1, self._duration / spacing / 3):
                raise InputError(
                    f"{self._settings.windows:,} windows would have under three frames of boundary "
                    "data each. Give fewer windows, or state the boundary conditions."
                )

    def is_lost(self, attempt: WindowAttempt) -> bool:
        return not attempt.facts["loss"] <= self.rules.lost_loss

    def _goal(self, window: Window, action: WindowAction, has_floor: bool = True) -> float:
        """The window's share of the tolerance, or of a lower one that a check has set for its time.

        Once one window has missed by far, it is no use for the others to be far better.
        """
        start, end = window.span
        lower = (x.tolerance for x in action.tightenings if x.start < end and start < x.end)
        tolerance = min([self._settings.tolerance or 0.0, *lower])
        return max(tolerance * self._share(window), action.floor / 2 * has_floor)

    def _share(self, window: Window) -> float:
        """The windows' errors add in squares, and at an average time half have been made."""
        return math.sqrt(min(1.0, 2 * window.length / self._duration)) / 2

    def _retry(self, tried: Tried, action: WindowAction) -> Window | None:
        """Another attempt from the same time, or None if the best so far is to stand."""
        rules = self.rules
        last = tried[-1]
        window = last.window
        floor = action.floor
        is_stationary = last.stop_reason == "gradient_tolerance"
        if last.traits is None or is_stationary or not self._adapts(window):
            return None
        cost = self._cost(window, self._windows_left(window))
        near = rules.near if cost < rules.long_run else rules.near_in_long_run
        # Apply the looser factor to the goal only. On the error floor it would compound.
        if last.error <= max(
            rules.near * floor, near * self._goal(window, action, has_floor=False)
        ):
            return None
        if switched := self._with_other_activation(tried, last.traits):
            return switched
        if cost > rules.very_long_run and self._final_error(last) > rules.unsolved_error / 10:
            return self._without_windows(window)
        if self._is_hopeless(last):
            harder = self._after_getting_lost(tried)
        else:
            miss = last.error / max(self._goal(window, action), floor)
            harder = self._with_more_effort(tried, last.traits, miss)
        if harder or self._final_error(tried[self._best(tried)]) <= rules.unsolved_error:
            return harder
        return self._without_windows(window)

    def _best(self, tried: Tried) -> int:
        """The best attempt's position. A shorter window must make up for its greater number."""
        last = tried[-1].window
        # Once short windows have been given up, they no longer compete.
        rivals = [
            k for k, x in enumerate(tried) if self._adapts(last) or x.window.span == last.span
        ]
        credit = self.rules.length_credit
        return min(
            reversed(rivals), key=lambda k: tried[k].error / tried[k].window.length ** credit
        )

    def _with_other_activation(self, tried: Tried, traits: Traits) -> Window | None:
        """For a network that does poorly on a solution of the kind that the other one suits."""
        rules = self.rules
        last = tried[-1]
        is_poor = last.error > rules.poor_error
        if "activation" not in self._automatic or traits.winding > rules.winding:
            return None
        # Where a wall's condition and the initial one disagree, the solution is singular.
        has_corner = bool(self._problem.boundary.walls) and traits.residual_extent < rules.corner
        is_singular = has_corner and last.error >= rules.poor_error / 10
        if is_singular or (is_poor and traits.thinness < rules.thin):
            suited = "tanh"
        elif is_poor and traits.thinness > rules.smooth and not self._problem.features.are_narrow:
            suited = "sine"
        else:
            return None
        if any(self._activation(attempt.window) == suited for attempt in tried):
            return None
        return self._switched(last.window, suited, traits.modes)

    def _after_getting_lost(self, tried: Tried) -> Window | None:
        """The window may be far too long, or the network too small. Both are tried in turn."""
        window = tried[-1].window
        if (count := sum(map(self._is_hopeless, tried))) >= self.rules.most_lost:
            return None
        shorter = self._shortened(window, self.rules.lost_shortening)
        grown = self._grown_after(tried[-1])
        is_small = self._size(window) < 2 * self.rules.first_parameters
        if grown and (not shorter or (is_small and count % 2 == 0)):
            return replace(grown, span=(shorter or grown).span)
        return shorter

    def _with_more_effort(self, tried: Tried, traits: Traits, miss: float) -> Window | None:
        """A shorter window, a larger network or Broyden, for as long as those gain enough.

        ``miss`` is the latest error over the one that is wanted.
        """
        rules = self.rules
        last = tried[-1]
        window = last.window
        share_of_most = self._size(window) / self._most_parameters
        is_tanh = self._activation(window) == "tanh"
        is_thin = traits.thinness < rules.thin
        is_whole = window.span == self._problem.time
        shorter = self._shortened(window, 2)
        if shorter and traits.winding > rules.winding:
            return shorter
        if is_tanh and (is_thin or is_whole):
            # Across a thin layer, each join of two windows loses more than it gains.
            shorter = None

        # Half the window doubles the cost of the run, and a larger network triples it or more.
        before = tried[-2:][0]
        pays = before.window.span == window.span or before.error > rules.halving_gain * last.error
        is_costly = share_of_most > rules.costly_size
        if shorter and pays and is_costly and traits.winding > rules.straight:
            return shorter

        residuals = [
            attempt.facts["loss"] ** 0.5
            for attempt in tried
            if not self.is_lost(attempt)
            and self._activation(attempt.window) == self._activation(window)
        ]
        broyden = None
        if "optimizer" in self._automatic and is_tanh and is_whole and miss > rules.far_miss:
            broyden = self._with_broyden(window)
        # At a singularity a larger network gains little, and Broyden gains more for the time.
        is_slow = len(residuals) > 1 and residuals[-2] < rules.slow_gain * residuals[-1]
        if broyden and is_slow and (share_of_most > rules.broyden_size or not is_thin):
            return broyden
        least_gain = rules.least_gain if miss < rules.very_far_miss else rules.least_gain**0.5
        if not has_gained(residuals, least_gain):
            return broyden
        if grown := self._grown_after(last):
            return grown
        # Fine, fast ripples do not show in the winding. The larger the miss, the more halvings.
        at_this_size = sum(self._size(x.window) >= self._size(window) for x in tried)
        return shorter if shorter and miss > rules.far_miss**at_this_size else broyden

    def _grown_after(self, attempt: WindowAttempt) -> Window | None:
        modes = attempt.traits.modes if attempt.traits and not self.is_lost(attempt) else 0
        return self._grown(attempt.window, modes)

    def _instead_of_hopeless_windows(self, tried: Tried) -> Window | None:
        """A limit allows no more effort on this window. If all tries were poor, so are the rest."""
        stalled = [attempt for attempt in tried if attempt.stop_reason == "no_progress"]
        window = tried[-1].window
        is_poor = all(self._final_error(x) > self.rules.unsolved_error for x in tried)
        if is_poor and len(stalled) >= self.rules.most_stalled and self._adapts(window):
            return self._without_windows(window)
        return None

    def _without_windows(self, window: Window) -> Window | None:
        """No window is short enough for a jump, so one large network takes the rest of the time."""
        if "optimizer" not in self._automatic:
            return None
        span = (window.span[0], self._end) if "windows" in self._automatic else window.span
        return self._with_broyden(replace(window, span=span))

    def _with_broyden(self, window: Window) -> Window:
        """The window with the recipe of ``accurate``, which copes best with jumps and corners."""
        choices = PRESETS["accurate"](self._problem.dimensions).as_given()
        del choices["windows"]
        return self._with_choices(window, choices)

    def _is_hopeless(self, attempt: WindowAttempt) -> bool:
        return self.is_lost(attempt) or self._final_error(attempt) > self.rules.hopeless_error

    def _final_error(self, attempt: WindowAttempt) -> float:
        """The error at the last time, if all windows from here on are like this one."""
        return attempt.error * math.sqrt(self._windows_left(attempt.window))

    def _windows_left(self, window: Window) -> float:
        return (self._end - window.span[0]) / window.length

    def _span(self, start: float, length: float) -> Span:
        """A span of about this length that leaves no sliver at the end, or else the user's next."""
        if "windows" not in self._automatic:
            count = self._settings.windows
            share = (round((start - self._start) / self._duration * count) + 1) / count
            return start, self._end if share == 1 else self._start + share * self._duration
        parts = round((self._end - start) / length)
        return start, self._end if parts <= 1 else start + (self._end - start) / parts

    def _shortened(self, window: Window, factor: int) -> Window | None:
        start, end = self._span(window.span[0], max(window.length / factor, self._least_length))
        is_shorter = end - start < window.length / math.sqrt(2)
        return replace(window, span=(start, end)) if is_shorter else None

    def _adapts(self, window: Window) -> bool:
        optimizer = self._formulation.settings_of(window).optimizer
        return bool(self._automatic) and optimizer == LEAST_SQUARES
