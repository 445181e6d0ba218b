"""One window in training, and how its objective changes between steps.

It gains moment nodes, ends a deferral of the projection, drops a false integral, and moves its
collocation points.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch

from ..._errors import InputError, warn
from ...engines import Engine
from ...grids import Array
from ...loss import Objective
from ...optimizers import (
    MAX_BROYDEN_PARAMETERS,
    MAX_LEAST_SQUARES_PARAMETERS,
    Adam,
    Budget,
    Lbfgs,
    LevenbergMarquardt,
    Limits,
    Optimizer,
    SelfScaledBroyden,
    State,
    TorchLbfgs,
)
from ...settings import LEAST_SQUARES, Settings
from .._data_parallel import DataParallelLoss
from .._measuring import amplification, pde_loss, validate
from .._ranks import Ranks
from .._refinement import refine_nodes
from .._task import Clock, Training

MAX_HISTORY_BYTES = 8 << 30

_CONVERGED = ("tolerance", "no_progress", "gradient_tolerance")
_EVALUATIONS_BETWEEN_CHECKS = 200  # A check of the moments costs about as much as two.
_MOST_DOUBLED_TIMES = 64
_NEAR = 2.0  # A deferred projection begins once it raises the loss by no more than this factor.
# If new points raise the loss by this factor, there are too few of them, and their number grows.
_OVERFIT = 4.0
_GROWTH = 1.25
_MOST_GROWTH = 4
_FIRST_BALANCE_CHECK = 250  # Evaluations. Each later check comes after twice as many.
_LEAST_DRIFT = 1e-2  # An integral is false if it drifts by more than this share of its size.
# The drift of a true law falls below this share from check to check. That of a false one stays.
_PERSISTS = 0.7

# How far the equation would move each enforced integral, as a share of its size, by its label.
Drifts = Callable[[Objective, Array], dict[str, float]]


class Goal(NamedTuple):
    error: float
    sizes: Mapping[str, float]  # What the error is relative to, for each field, if that is known.


@dataclass(eq=False)
class Schedule:
    """When each change is next due, in evaluations, and what the latest checks have found.

    Attributes:
        validation_losses: the evaluations at each resampling, and the loss on fresh points then.
        amplification: the relative error for each unit of √loss.
        measured_at: the parameters at which the amplification was last measured.
    """

    next_resampling: int
    next_check: int = 0
    next_balance_check: int = 0
    drifts: Mapping[str, float] = field(default_factory=dict)
    validation_losses: list[tuple[int, float]] = field(default_factory=list)
    amplification: float = 1.0
    measured_at: Array | None = None


class WindowTraining(Training):
    """Without ``start`` the network is untrained, and gets any warm-up that the settings ask for.

    Attributes:
        is_best_deferred: the best loss is that of the network without its projection.
    """

    def __init__(
        self,
        engine: Engine,
        objective: Objective,
        settings: Settings,
        *,
        seed: int = 0,
        start: Array | None = None,
        evaluations: int = 0,
        clock: Clock | None = None,
        loss: DataParallelLoss | None = None,
        goal: Goal | None = None,
        drifts: Drifts | None = None,
    ) -> None:
        self.engine = engine
        self.objective = objective
        self.settings = settings
        self.seed = seed
        self.goal = goal
        self.loss = loss or DataParallelLoss(engine, Ranks(None))
        self.is_best_deferred = False
        self._drifts = drifts
        self.main_optimizer = _choose_optimizer(engine, objective, settings, start is None)
        self._warm_up = Adam(settings.learning_rate)
        first = self._warm_up if start is None and settings.adam_steps else self.main_optimizer
        if start is None:
            start = objective.initial_parameters(seed, settings.initialization)
        self.schedule = Schedule(evaluations + settings.resample_every, measured_at=start)
        limits = Limits(**{name: getattr(settings, name) for name in vars(Limits())})
        clock = clock or Clock(engine)
        super().__init__(first, Budget(start, limits, clock, evaluations), clock)

    def step(self) -> None:
        state = self.optimizer.step(self.loss.of(self.objective), self.budget, self.state)
        self.state = state
        if state.current is None:
            return
        self.is_best_deferred = self.objective.ansatz.is_deferred
        if self.optimizer is self._warm_up and (
            state.current.value == math.inf or state.memory.steps == self.settings.adam_steps
        ):
            self.optimizer = self.main_optimizer
            best = self.budget.best
            self.state = State(self.optimizer.init(best.parameters).memory, best)

    def adapt(self) -> str | None:
        if self._meets_goal():
            return "tolerance"
        before = self.objective
        schedule = self.schedule
        evaluations = self.budget.evaluations
        if evaluations >= schedule.next_check:
            self._check_objective()
        is_due = evaluations >= max(schedule.next_balance_check, _FIRST_BALANCE_CHECK)
        # After a drop the best loss is stale, so the points cannot move until the next step.
        has_dropped = is_due and self._drop_false_integrals(has_converged=False)
        is_due = bool(self.settings.resample_every) and evaluations >= schedule.next_resampling
        has_stalled = is_due and not has_dropped and not self._resample()
        if self.objective is not before:
            self.state = self.state.restarted()
        return "no_progress" if has_stalled else None

    def recover(self, reason: str) -> bool:
        if reason == "not_finite" and self.state.current is None:
            has_changed = self._double_times()
        else:  # The run may only have converged to the minimum of a coarse or a false objective.
            has_changed = reason in _CONVERGED and (
                self._check_objective() or self._drop_false_integrals(has_converged=True)
            )
        if has_changed:
            self.state = self.state.restarted()
        return has_changed

    def term_losses(self) -> dict[str, float]:
        return self.engine.term_losses(self.objective, self.budget.best.parameters)

    def snapshot(self) -> dict[str, Any]:
        return {
            **super().snapshot(),
            "is_warming_up": self.optimizer is self._warm_up,
            "adaptations": self.objective.adaptations(),
            "schedule": replace(self.schedule),
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        self.optimizer = self._warm_up if snapshot["is_warming_up"] else self.main_optimizer
        self.objective = self.objective.with_adaptations(**snapshot["adaptations"])
        self.is_best_deferred = self.objective.ansatz.is_deferred
        self.schedule = Schedule(**snapshot["schedule"])
        super().restore(snapshot)

    def _meets_goal(self) -> bool:
        loss = self.budget.best.value
        if self.settings.point_sets == 1 and self.schedule.validation_losses:
            # The best loss is then on the very points that were fitted, and may be far too low.
            loss = max(loss, self.schedule.validation_losses[-1][1])
        return self.goal is not None and self.schedule.amplification * loss**0.5 <= self.goal.error

    def _double_times(self) -> bool:
        """Between too few times, a variance can come out negative and the loss not finite."""
        times, places = self.objective.nodes.counts
        interpolates = self.engine.uses_nodes and self.objective.ansatz.projects
        if not (self.goal and interpolates) or times > _MOST_DOUBLED_TIMES:
            return False
        self.objective = self.objective.with_nodes(2 * times, places)
        return True

    def _check_objective(self) -> bool:
        """Refines the nodes and ends a deferral where it is time to, and says whether it did."""
        before = self.objective
        best = self.budget.best
        evaluations = self.budget.evaluations
        is_least_squares = self.settings.optimizer == LEAST_SQUARES
        interval = _EVALUATIONS_BETWEEN_CHECKS // (2 if is_least_squares else 1)
        self.schedule.next_check = evaluations + interval
        tolerance = self.settings.moment_tolerance
        self.objective = refine_nodes(self.engine, before, best.parameters, best.value, tolerance)
        if before.ansatz.is_deferred and evaluations >= interval:
            projected = self.objective.with_deferral(False)
            if pde_loss(self.engine, projected, best.parameters) <= _NEAR * best.value:
                self.objective = projected
        return self.objective is not before

    def _drop_false_integrals(self, has_converged: bool) -> bool:
        """Drops each integral that the solution contradicts, and says whether there was any."""
        schedule = self.schedule
        if self._drifts is None or not self.objective.ansatz.targets:
            return False
        schedule.next_balance_check = 2 * max(self.budget.evaluations, _FIRST_BALANCE_CHECK)
        earlier = schedule.drifts
        schedule.drifts = self._drifts(self.objective, self.budget.best.parameters)
        lasting = {
            label: drift
            for label, drift in schedule.drifts.items()
            if has_converged or drift > _PERSISTS * earlier.get(label, math.inf)
        }
        if reasons := reasons_to_drop(lasting):
            self.objective = self.objective.without(reasons)
            schedule.validation_losses = []
        return bool(reasons)

    def _resample(self) -> bool:
        """Moves the points toward large residuals, unless the loss on fresh points has stalled."""
        engine = self.engine
        settings = self.settings
        objective = self.objective
        best = self.budget.best
        evaluations = self.budget.evaluations
        self.schedule.next_resampling = evaluations + settings.resample_every
        fresh, squares = validate(engine, objective, best.parameters, (self.seed, evaluations))
        if settings.point_sets == 1:
            conditions = max(0.0, best.value - pde_loss(engine, objective, best.parameters))
        else:  # The best loss is then that of one batch, and not of all points.
            conditions = engine.loss(objective, best.parameters, objective.terms[1:])
        self._measure_amplification()
        validated = evaluations, conditions + float(squares.mean())
        # Snapshots share the list, so it is replaced and not changed.
        self.schedule.validation_losses = [*self.schedule.validation_losses, validated]
        if self._has_stalled_on_fresh_points():
            return False
        count = len(objective.pde.points)
        moved = objective.with_points(*fresh.choose(squares, count))
        jump = (conditions + pde_loss(engine, moved, best.parameters)) / best.value
        most = _MOST_GROWTH * settings.collocation_points * settings.point_sets
        if jump > _OVERFIT and count < most:
            moved = objective.with_points(*fresh.choose(squares, int(count * _GROWTH)))
        self.objective = moved
        return True

    def _measure_amplification(self) -> None:
        """One measurement is noisy, so it moves the value halfway, and down by at most a half."""
        schedule = self.schedule
        best = self.budget.best.parameters
        if self.goal is not None and schedule.measured_at is not None:
            known = schedule.amplification
            stages = schedule.measured_at, best
            measured = amplification(self.engine, self.objective, self.goal.sizes, *stages)
            schedule.amplification = max(known / 2, math.sqrt(known * (measured or known)))
        schedule.measured_at = best

    def _has_stalled_on_fresh_points(self) -> bool:
        """The stall rule on the validation losses, so that overfitting is no progress."""
        settings = self.settings
        losses = self.schedule.validation_losses
        last = self.budget.evaluations - settings.stall_window
        before = [value for count, value in losses if max(settings.adam_steps, 1) <= count <= last]
        lowest = min(value for _, value in losses)
        return bool(before) and lowest >= (1 - settings.stall_tolerance) * min(before)


def reasons_to_drop(drifts: Mapping[str, float]) -> dict[str, str]:
    return {
        label: f"the solution contradicts it, by {drift:.0%} of its size"
        for label, drift in drifts.items()
        if drift > _LEAST_DRIFT
    }


def _choose_optimizer(
    engine: Engine, objective: Objective, settings: Settings, is_cold: bool
) -> Optimizer[Any, Any]:
    size = objective.ansatz.network.size
    if settings.optimizer == LEAST_SQUARES:
        if size > MAX_LEAST_SQUARES_PARAMETERS:
            raise InputError(
                f"The network has {size:,} parameters, and Levenberg-Marquardt is for at most "
                f"{MAX_LEAST_SQUARES_PARAMETERS:,}. Lower the width or the hidden layers, or use "
                "the optimizer 'broyden'."
            )
        return LevenbergMarquardt(1e-4 if is_cold else 1e-8)
    if settings.optimizer == "broyden":
        if size <= MAX_BROYDEN_PARAMETERS:
            return SelfScaledBroyden(torch.get_num_threads())
        warn(
            f"Using L-BFGS: the network has {size:,} parameters, and Broyden's dense matrix is for "
            f"at most {MAX_BROYDEN_PARAMETERS:,}. A smaller network is likely to end up more "
            "accurate."
        )
    if 16 * settings.history * size > MAX_HISTORY_BYTES:
        raise InputError(
            f"{settings.history} steps of {size:,} parameters would take L-BFGS over "
            f"{MAX_HISTORY_BYTES >> 30} GB. Lower the history, the width or the hidden layers."
        )
    # The reference engine uses torch's own optimizer, unless the run needs more than that can do.
    is_plain = not (settings.adam_steps or settings.resample_every or objective.ansatz.is_deferred)
    if engine.name == "reference" and is_plain:
        return TorchLbfgs(settings.history, engine.dtype)
    return Lbfgs(settings.history)
