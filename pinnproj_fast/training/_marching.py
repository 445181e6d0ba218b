"""The loop over the windows in time, around the training loop."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from ..engines import sample_windows
from ._attempts import Trainer
from ._course import Course, Fit
from ._dropping import false_integrals
from ._outcome import total_error
from ._pacing import Pace
from ._planning import NEAR, Planner

_WORST_FIRST = ("not_finite", "no_progress", "gradient_tolerance", "tolerance")


class March:
    def __init__(self, trainer: Trainer, planner: Planner, seed: int) -> None:
        self._trainer, self._planner, self._seed = trainer, planner, seed
        self._formulation = formulation = trainer.formulation
        self._pace = Pace(formulation.settings, formulation.problem.time[1])

    def run(self, course: Course) -> tuple[Course, str]:
        """Goes on to the end of the time, or to a stop. Returns the last course and the reason."""
        try:
            while window := course.window:
                limits = self._pace.limits(course, window)
                settings = replace(self._formulation.settings_of(window), **limits)
                goal = self._planner.goal(window, course.floor)
                fit, course = self._trainer.attempt(course, window, settings, goal)
                tried = (*course.tried, fit)
                if stop := self._stop_after(course, fit):
                    return self._stopped(course, tried), stop
                course = self._decide(course, tried)
                if course.window and (stop := self._pace.reached(course.spent)):
                    return self._stopped(course, course.tried), stop
                if not course.window and (false := self._false_integrals(course)):
                    course = self._afresh(course, false)
        except KeyboardInterrupt:
            if not (course.finished or course.tried):
                raise
            return self._stopped(course, course.tried), "interrupted"
        return course, self._reason(course)

    def _stop_after(self, course: Course, fit: Fit) -> str | None:
        reason, is_first = fit.stop_reason, not (course.tried or course.finished)
        if reason == "interrupted" or (reason == "not_finite" and is_first):
            return reason
        return None if reason == "tolerance" else self._pace.reached(course.spent)

    def _afresh(self, course: Course, false: dict[str, str]) -> Course:
        """Every window has been bent by these integrals, so the run starts again without them."""
        first, dropped = self._planner.first(self._seed), {**course.dropped, **false}
        return Course(first, spent=course.spent, spent_before_span=course.spent, dropped=dropped)

    def _decide(self, course: Course, tried: tuple[Fit, ...]) -> Course:
        """Another attempt from the same time, or else the next window."""
        fit, planner = tried[-1], self._planner
        cut_by = fit.stop_reason if fit.stop_reason.startswith("max_") else None
        if not cut_by and (window := planner.retry(tried, course.floor)):
            is_new = window.span != fit.window.span
            again = replace(course, window=window, tried=tried)
            again = replace(again, spent_before_span=course.spent) if is_new else again
            # A lost network is worth nothing, so then any attempt is better than none.
            cost = (fit.evaluations // 2, fit.seconds * (0.5 if is_new else 2.0))
            if fit.is_lost or not (cut_by := self._pace.forbids(again, window, cost)):
                return again
        best, floor = planner.best(tried), course.floor
        if len(tried) > 1:  # It has had the earlier attempts' steps too, so it was not easy.
            best = replace(
                best,
                evaluations=sum(x.evaluations for x in tried),
                seconds=sum(x.seconds for x in tried),
            )
        if not cut_by and best.error > NEAR * max(planner.goal(best.window, floor), floor):
            floor = best.error
        finished = _followed_by(course.finished, best)
        following = partial(planner.following, finished)
        each = fit.seconds / max(1, fit.evaluations)
        least, limit = self._pace.least_length(course, best.window.span[1], each)
        window = following(least)
        cut_by = cut_by or (limit if limit and window != following(0.0) else None)
        if cut_by and self._trainer.checkpoints is not None:
            self._trainer.checkpoints.mark_hurry()
        return replace(
            course,
            window=window,
            finished=finished,
            tried=(),
            floor=floor,
            spent_before_span=course.spent,
            cut_by=course.cut_by or cut_by,
        )

    def _stopped(self, course: Course, tried: Sequence[Fit]) -> Course:
        """The last network then serves for the rest of the time too."""
        if not tried:
            return course
        duration = self._pace.end - self._formulation.problem.time[0]
        best = min(
            reversed(tried),
            key=lambda x: math.hypot(
                x.error, ((self._pace.end - x.window.span[1]) / duration) ** 0.5
            ),
        )
        return replace(course, finished=_followed_by(course.finished, best))

    def _false_integrals(self, course: Course) -> dict[str, str]:
        """Only a run that ended by itself, and missed its tolerance, can have been bent by one."""
        trainer, formulation, fits = self._trainer, self._formulation, course.finished
        if trainer.droppable is None or formulation.method == "pinn":
            return {}
        if course.cut_by or self._pace.reached(course.spent):
            return {}
        is_met = all(fit.stop_reason == "tolerance" for fit in fits)
        if is_met or trainer.drops_as_it_goes(fits[-1].window):
            return {}
        pieces = [(formulation.ansatz(x.window, course.dropped), x.parameters) for x in fits]
        sample = partial(sample_windows, trainer.engine, pieces)
        enforced = trainer.droppable.without(course.dropped)
        return false_integrals(formulation.problem, enforced, sample)

    def _reason(self, course: Course) -> str:
        reasons = {fit.stop_reason for fit in course.finished}
        tolerance, problem = self._formulation.settings.tolerance, self._formulation.problem
        if tolerance and total_error(course.finished, problem.time[1]) <= tolerance:
            return "tolerance"
        return course.cut_by or min(reasons, key=_WORST_FIRST.index)


def _followed_by(finished: tuple[Fit, ...], fit: Fit) -> tuple[Fit, ...]:
    """The points of the window before are let go, so that memory does not grow with the time."""
    if not finished:
        return (fit,)
    kept = {**finished[-1].adaptations, "points": None, "importance": None}
    return (*finished[:-1], replace(finished[-1], adaptations=kept), fit)
