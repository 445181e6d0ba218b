"""Which window to attempt next, and with what network. It goes by measurements alone.

A step costs the cube of the parameters, so every run starts with a small network on the whole time.
After a miss the window is shortened if the solution winds about in it, and otherwise the network
grows. Both keep the function that has been learned.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean

import numpy as np

from .._errors import InputError
from ..grids import Span
from ..loss import Formulation, Window
from ..settings import LEAST_SQUARES, MAX_WINDOWS
from ._course import Fit
from ._measuring import Traits
from ._sizing import FIRST_PARAMETERS, ROUND, Sizer

# Errors of the whole run. Windows are not worth their cost if they end above the first, and growing
# the network is not if they start above the second.
_UNSOLVED, _HOPELESS = 1e-2, 5e-2
_MOST_LOST = 6  # Attempts that do not find the solution, before Broyden takes over.
# With less winding the error comes from space, and shorter windows only cut it into more parts.
_STRAIGHT = 0.004
_THIN = 0.06  # Of the domain. Thinner layers suit tanh, and all else the sine.
_CORNER = 0.02  # Of the window. So does a residual that lies in less.
_POOR = 1e-4  # An error at which the other activation is worth a try.
NEAR = 1.5  # A miss by no more than this factor is not worth another attempt.
# In windows of the first size that take as long: a minute or two, and a quarter of an hour.
_LONG_RUN, _VERY_LONG_RUN = 400, 3000
_NEAR_IN_A_LONG_RUN = 10.0
_LEAST_GAIN = 1.6  # In two attempts.
_LEAST_FRAMES = 12  # In a window whose boundary values come from data.


class Planner:
    def __init__(self, formulation: Formulation, has_shock: bool) -> None:
        self._formulation, self._has_shock = formulation, has_shock
        problem, settings = formulation.problem, formulation.settings
        self._problem, self._settings = problem, settings
        self._automatic, self._duration = settings.automatic, problem.time[1] - problem.time[0]
        self._sizer = Sizer(formulation)
        self._least_length = self._duration / MAX_WINDOWS
        if problem.boundary.data_sides:
            spacing = float(np.diff(problem.times).max())
            self._least_length = _LEAST_FRAMES * spacing
            if settings.windows > max(1, self._duration / spacing / 3):
                raise InputError(
                    f"{settings.windows:,} windows would have under three frames of boundary data "
                    "each. Give fewer windows, or state the boundary conditions."
                )

    def first(self, seed: int) -> Window:
        window = Window(self._span(self._problem.time[0], self._duration, 0), seed)
        return self._sizer.first(window, self._has_shock) if self._automatic else window

    def goal(self, window: Window, floor: float) -> float:
        """The windows' errors add in squares, and on average half of them have been made.

        Once one window has missed by far, it is no use for the others to be far better.
        """
        share = min(1.0, 2 * window.length / self._duration)
        return max((self._settings.tolerance or 0.0) / 2 * math.sqrt(share), floor / 2)

    def retry(self, tried: Sequence[Fit], floor: float) -> Window | None:
        """Another attempt from the same time, or None if the best so far is to stand."""
        fit, traits = tried[-1], tried[-1].traits
        wanted = max(self.goal(fit.window, floor), floor)
        if traits is None or not self._adapts(fit.window):
            return None
        if fit.stop_reason == "gradient_tolerance":
            return None
        # The wider margin is not on the floor, which would then rise from window to window.
        if fit.error <= max(NEAR * floor, self._near_enough(fit.window) * self.goal(fit.window, 0)):
            return None
        if switched := self._with_other_activation(tried, traits):
            return switched
        if self._work(fit.window) > _VERY_LONG_RUN and self._forecast(fit) > _UNSOLVED / 10:
            return self._give_up_windows(fit)
        if self._is_hopeless(fit):
            return self._after_getting_lost(tried)
        if harder := self._with_more_effort(tried, traits, miss=fit.error / wanted):
            return harder
        return self._give_up_windows(fit) if self._forecast(self.best(tried)) > _UNSOLVED else None

    def best(self, tried: Sequence[Fit]) -> Fit:
        """A shorter window must gain enough to make up for the greater number of them."""
        if not self._adapts(tried[-1].window):  # Short windows have been given up.
            tried = [fit for fit in tried if fit.window.span == tried[-1].window.span]
        return min(reversed(tried), key=lambda fit: fit.error / fit.window.length**0.3)

    def following(self, finished: Sequence[Fit], least_length: float) -> Window | None:
        """The next window, which is longer if the last two were easy."""
        fit, evaluations = finished[-1], fmean(x.evaluations for x in finished[-2:])
        window, traits, length = fit.window, fit.traits, fit.window.length
        if window.span[1] == self._problem.time[1]:
            return None
        is_met = fit.stop_reason == "tolerance"
        if is_met and evaluations < ROUND:
            length *= 2
        elif is_met and evaluations < 3 * ROUND:
            length *= 1.3
        span = self._span(window.span[1], max(length, least_length), len(finished))
        spreads = dict(window.spreads)
        for field, spread in traits.spreads.items() if traits and not fit.is_lost else ():
            spreads[field] = max(spreads.get(field, 0.0), spread / 2)
        window = replace(window, span=span, seed=(window.seed + 1) % 2**63, spreads=spreads)
        if traits is None or fit.is_lost or not self._adapts(window):
            return window
        activation = self._formulation.settings_of(window).activation
        return self._sizer.sized(window, activation, 0, traits.modes)

    def _with_more_effort(self, tried: Sequence[Fit], traits: Traits, miss: float) -> Window | None:
        """A shorter window, a larger network or Broyden, for as long as those gain enough."""
        fit, before, sizer = tried[-1], tried[-2:][0], self._sizer
        window, size = fit.window, self._formulation.network(fit.window).size
        is_tanh = self._formulation.settings_of(window).activation == "tanh"
        is_thin, is_whole = traits.thinness < _THIN, window.span == self._problem.time
        shorter = self._shortened(window, 2)
        if shorter and traits.winding > 1:
            return shorter
        if is_tanh and (is_thin or is_whole):
            shorter = None  # Across a thin layer, each handover loses more than it gains.

        # Half the window doubles the cost, and a larger network triples it or more.
        has_gained = before.window.span == window.span or before.error > 3 * fit.error
        is_costly = size > 0.3 * sizer.most_parameters
        if shorter and has_gained and is_costly and traits.winding > _STRAIGHT:
            return shorter

        alike = (x for x in tried if not x.is_lost and _is_alike(x.window, window))
        residuals = [x.facts["loss"] ** 0.5 for x in alike]
        may_hand_over = "optimizer" in self._automatic and is_tanh and is_whole and miss > 20
        broyden = sizer.for_broyden(window) if may_hand_over else None
        # At a singularity a larger network gains little here, and Broyden gains more for the time.
        is_slow = len(residuals) > 1 and residuals[-2] < 2 * residuals[-1]
        if broyden and is_slow and (size > 0.4 * sizer.most_parameters or not is_thin):
            return broyden
        least_gain = _LEAST_GAIN if miss < 100 else _LEAST_GAIN**0.5
        if len(residuals) > 2 and min(residuals[:-2]) <= least_gain * min(residuals[-2:]):
            return broyden
        if grown := sizer.grown(fit):
            return grown
        # Fine, fast ripples do not show in the winding. The further off, the more is spent.
        at_this_size = sum(self._formulation.network(x.window).size >= size for x in tried)
        return shorter if shorter and miss > 20**at_this_size else broyden

    def _near_enough(self, window: Window) -> float:
        """By what factor a window may miss. The last digit of a long run would cost the most."""
        return NEAR if self._work(window) < _LONG_RUN else _NEAR_IN_A_LONG_RUN

    def _work(self, window: Window) -> float:
        """Of the rest of the run. It goes by sizes and not by the clock, so that runs repeat."""
        size = self._formulation.network(window).size
        return self._windows_left(window) * (size / FIRST_PARAMETERS) ** 2.5

    def _with_other_activation(self, tried: Sequence[Fit], traits: Traits) -> Window | None:
        """If the network does poorly, and its solution is of the kind that the other one suits."""
        fit, problem = tried[-1], self._problem
        if "activation" not in self._automatic or fit.error < _POOR / 10 or traits.winding > 1:
            return None
        # Where a wall's condition and the initial one disagree, the solution is singular.
        has_corner = bool(problem.boundary.walls) and traits.residual_extent < _CORNER
        if has_corner or (traits.thinness < _THIN and fit.error > _POOR):
            suited = "tanh"
        elif traits.thinness > 3 * _THIN and fit.error > _POOR and not problem.features.are_narrow:
            suited = "sine"
        else:
            return None
        if any(x.window.choices["activation"] == suited for x in tried):
            return None
        size = min(self._formulation.network(fit.window).size, 2 * FIRST_PARAMETERS)
        return self._sizer.sized(fit.window, suited, size, traits.modes)

    def _after_getting_lost(self, tried: Sequence[Fit]) -> Window | None:
        """The window may be far too long, or the network too small. Both are tried in turn."""
        fit, count = tried[-1], sum(map(self._is_hopeless, tried))
        shorter, grown = self._shortened(fit.window, 4), self._sizer.grown(fit)
        is_small = self._formulation.network(fit.window).size < 2 * FIRST_PARAMETERS
        if count < _MOST_LOST and grown and (not shorter or (is_small and count % 2 == 0)):
            return replace(grown, span=(shorter or grown).span)
        if count < _MOST_LOST and shorter:
            return shorter
        return self._give_up_windows(fit) if self._forecast(self.best(tried)) > _UNSOLVED else None

    def _give_up_windows(self, fit: Fit) -> Window | None:
        """No window is short enough for a jump, so one large network takes the rest of the time."""
        if "optimizer" not in self._automatic:
            return None
        rest = fit.window.span[0], self._problem.time[1]
        span = rest if "windows" in self._automatic else fit.window.span
        return self._sizer.for_broyden(replace(fit.window, span=span))

    def _is_hopeless(self, fit: Fit) -> bool:
        return fit.is_lost or self._forecast(fit) > _HOPELESS

    def _forecast(self, fit: Fit) -> float:
        """The error at the end, if all windows from here on are like this one."""
        return fit.error * math.sqrt(self._windows_left(fit.window))

    def _windows_left(self, window: Window) -> float:
        return (self._problem.time[1] - window.span[0]) / window.length

    def _span(self, start: float, length: float, count: int) -> Span:
        """Of about this length, but so that no sliver is left at the end."""
        first, end = self._problem.time
        if "windows" not in self._automatic:
            share = (count + 1) / self._settings.windows
            return start, end if share == 1 else first + share * self._duration
        parts = round((end - start) / length)
        return start, end if parts <= 1 else start + (end - start) / parts

    def _shortened(self, window: Window, factor: int) -> Window | None:
        span = self._span(window.span[0], max(window.length / factor, self._least_length), 0)
        is_shorter = span[1] - span[0] < 0.7 * window.length
        return replace(window, span=span) if is_shorter and "windows" in self._automatic else None

    def _adapts(self, window: Window) -> bool:
        optimizer = self._formulation.settings_of(window).optimizer
        return bool(self._automatic) and optimizer == LEAST_SQUARES


def _is_alike(one: Window, other: Window) -> bool:
    return one.choices.get("activation") == other.choices.get("activation")
