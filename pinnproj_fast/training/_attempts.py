"""One attempt at a window: its objective, its warm start, its training and its measurement."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..conservation import Constraints
from ..engines import Engine
from ..grids import Array
from ..loss import Formulation, Objective, Window
from ..models import carry_over
from ..settings import LEAST_SQUARES, Settings
from ._checkpoint import Checkpoints
from ._course import Course, Fit
from ._data_parallel import DataParallelLoss
from ._loop import optimise
from ._measuring import traits_of
from ._outcome import describe_run
from ._reporting import progress_in
from ._state import Clock, Goal, Run, TrainingState, begin

_VALIDATION_TIMES = 64


class Attempt(NamedTuple):
    """All that a rank needs to build an attempt's objective."""

    window: Window
    before: tuple[Window, Array] | None  # The window that hands its state over.
    dropped: Mapping[str, str]
    nodes: Sequence[int] | None
    may_defer: bool

    def objective(
        self, formulation: Formulation, engine: Engine, prepared: tuple[Window, Objective] | None
    ) -> Objective:
        if prepared and self.before is None and self.window == prepared[0]:
            found = prepared[1].without(self.dropped)
        else:
            found = engine.window_objective(formulation, self.window, self.before, self.dropped)
        if not engine.uses_nodes:  # It still needs some to judge the residual at fresh points.
            found = found.with_nodes(_VALIDATION_TIMES, max(found.ansatz.grid.shape))
        elif self.nodes is not None:
            found = found.with_nodes(*self.nodes)
        return found.with_deferral(found.ansatz.is_deferred and self.may_defer)


@dataclass(eq=False)
class Trainer:
    """What all attempts of a run share."""

    formulation: Formulation
    engine: Engine
    loss: DataParallelLoss
    droppable: Constraints | None  # If they were chosen automatically.
    progress: Callable[..., object] | None
    checkpoints: Checkpoints | None
    signals: Sequence[int]
    # The first window with its objective, for which the engine may already have compiled.
    prepared: tuple[Window, Objective] | None = None
    _origin: float | None = None  # The clock's reading at zero seconds.

    def attempt(
        self, course: Course, window: Window, settings: Settings, goal_error: float
    ) -> tuple[Fit, Course]:
        """Trains one network. The course comes back with its cost, and any dropped integral."""
        self._origin = self._origin or self._now() - course.spent[1]
        run, state = self._begin(course, window, settings, goal_error, self._origin)
        if self.checkpoints is not None:
            self.checkpoints.begin_attempt(course, run, state)
        progress = progress_in(course, self.formulation.problem.time[1], self.progress)
        reason = optimise(run, state, progress, self.checkpoints, self.signals)
        evaluations, seconds = state.budget.evaluations, state.budget.seconds
        self._origin = self._now() - seconds

        parameters, error, traits = state.budget.best.parameters, 0.0, None
        facts, fresh = describe_run(run, state)
        if run.goal is not None:
            loss = facts["loss"]
            if settings.point_sets == 1:  # That is then the loss on the points that were fitted.
                loss += max(0.0, facts["fresh_residual"] ** 2 - facts["residual"] ** 2)
            error = state.amplification * math.sqrt(loss)
            error = error if math.isfinite(error) else math.inf
            if reason == "tolerance" and error > 2 * run.goal.error:  # Only its own points said so.
                reason = "no_progress"
            projected = state.objective.with_deferral(False)
            traits = traits_of(self.engine, projected, run.goal.sizes, parameters, error, fresh)
        fit = Fit(
            window=window,
            parameters=parameters,
            adaptations=state.objective.adaptations(),
            stop_reason=reason,
            evaluations=evaluations - course.spent[0],
            seconds=seconds - course.spent[1],
            error=error,
            amplification=state.amplification,
            traits=traits,
            facts=facts,
        )
        if state.objective.dropped != course.dropped:  # The earlier attempts still enforce it.
            course = replace(course, tried=(), dropped=state.objective.dropped)
        return fit, replace(course, spent=(evaluations, seconds))

    def drops_as_it_goes(self, window: Window) -> bool:
        """A small network's drift says little, so with those the check waits for the end."""
        is_least_squares = self.formulation.settings_of(window).optimizer == LEAST_SQUARES
        return window.span == self.formulation.problem.time and not is_least_squares

    def _begin(
        self, course: Course, window: Window, settings: Settings, goal_error: float, origin: float
    ) -> tuple[Run, TrainingState]:
        formulation, source = self.formulation, self._source(course, window)
        last = course.finished[-1] if course.finished else None
        attempt = Attempt(
            window,
            before=(last.window, last.parameters) if last else None,
            dropped=course.dropped,
            nodes=_nodes_after(source, window, settings) if source else None,
            may_defer=source is None or source.adaptations["is_deferred"],
        )
        objective = attempt.objective(formulation, self.engine, self.prepared)
        start, checked = None, None
        self.loss.start_window(objective, attempt)
        if source is not None:
            untrained = objective.initial_parameters(window.seed, settings.initialization)
            old, new = formulation.network(source.window), objective.ansatz.network
            start = carry_over(old, source.parameters, new, untrained)
        if self.droppable and self.drops_as_it_goes(window):
            checked = formulation.problem, self.droppable
        sizes = last.traits.sizes if last and last.traits else {}
        goal = Goal(goal_error, sizes) if settings.tolerance else None
        spent = course.spent[0], self._now() - origin
        run, state = begin(
            self.engine, objective, settings, window.seed, self.loss, checked, goal, start, spent
        )
        state.amplification = source.amplification if source else 1.0
        return run, state

    def _source(self, course: Course, window: Window) -> Fit | None:
        """The latest fit that has found the solution, and whose function this network can hold."""
        new = self.formulation.network(window)
        for fit in (*reversed(course.tried), *course.finished[-1:]):
            old = self.formulation.network(fit.window)
            is_alike = (old.activation, len(old.hidden)) == (new.activation, len(new.hidden))
            if is_alike and old.hidden <= new.hidden and not (fit in course.tried and fit.is_lost):
                return fit
        return None

    def _now(self) -> float:
        return Clock(self.engine)()


def _nodes_after(source: Fit, window: Window, settings: Settings) -> tuple[int, int]:
    """Training only ever adds nodes, so each attempt starts with a few less than it may need."""
    times, places = source.adaptations["nodes"]
    times *= 0.9 * min(1.0, window.length / source.window.length) ** 0.7
    return max(settings.time_nodes, math.ceil(times)), places
