"""The training loop: the optimizer's steps, and what happens between them."""

import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch

from .._errors import InputError
from ..optimizers import (
    MAX_PARAMETERS,
    Broyden,
    Descent,
    InverseHessian,
    Lbfgs,
    Limits,
    Search,
    State,
    Stop,
    minimize_with_torch,
)
from ..problems import Array
from ._engine import Engine
from ._sampling import survey, trained_residual
from ._settings import Settings
from ._team import Team

# Called after each step with the best loss, the evaluations and the seconds so far.
Progress = Callable[[float, int, float], object]

MAX_HISTORY_BYTES = 8 << 30
_EVALUATIONS_BETWEEN_CHECKS = 200  # A check of the moments costs about as much as two.
# If new points raise the loss by this factor, there are too few of them, and they grow.
_OVERFIT, _GROWTH, _MOST_GROWTH = 4.0, 1.25, 4
_NEAR = 2.0  # A deferred projection begins once it raises the loss by no more than this factor.


class Run:
    """One optimisation of an engine's loss.

    Attributes:
        optimizer: the one in use.
        on_step: called between steps, when ``state`` has just been renewed.
    """

    def __init__(
        self,
        engine: Engine,
        start: Array,
        seed: int = 0,
        team: Team | None = None,
        signals: Sequence[int] = (),
    ) -> None:
        settings = self._settings = engine.settings
        self._engine, self._seed, self._team = engine, seed, team or Team(None)
        self._signals = signals  # Once it has an entry, the run stops between two steps.
        limits = Limits(
            settings.gradient_tolerance,
            settings.stall_tolerance,
            settings.stall_window,
            settings.max_evaluations,
            settings.max_seconds,
        )
        self.optimizer, hessian = _inverse_hessian(settings, start.size)
        self.idle_seconds = 0.0  # Spent on checkpoints.
        self.search = Search(self._team.objective(engine), start, limits, self._clock)
        self._descent = Descent(self.search, hessian, settings.adam_steps, settings.learning_rate)
        self._next_check, self._next_move = 0, settings.resample_every
        self._fresh_losses: list[tuple[int, float]] = []  # After so many evaluations.
        self._state: tuple[int, State] | None = None
        self.on_step: Callable[[], object] = lambda: None
        # torch's optimizer keeps its state to itself, and cannot have its objective changed.
        self._is_torch = (engine.name, self.optimizer) == ("reference", "lbfgs") and not (
            settings.adam_steps or settings.resample_every or engine.loss.defers
        )

    def optimise(self, progress: Progress | None = None) -> Search:
        def review(final: bool = False) -> bool:
            if not final:
                self._state = self._descent.revision, self._capture()
                if self._signals:
                    raise Stop("interrupted")
                self.on_step()
            if progress is not None:
                progress(self.search.best.value, self.search.evaluations, self.search.seconds)
            changed = any([self._check_objective(final), not final and self._move_points()])
            if changed:
                self._team.announce(self._engine.state())
            return changed

        if self._is_torch:
            minimize_with_torch(self.search, self._settings.history, self._engine.dtype, review)
        else:
            self._descent.run(review)
        return self.search

    def state(self) -> State | None:
        """All that the run needs to go on from its last step, unless it was cut off inside one."""
        return self._state[1] if self._state and self._state[0] == self._descent.revision else None

    def restore(self, state: State) -> None:
        self._engine.restore(state["engine"])
        self._team.announce(state["engine"])
        self._descent.restore(state["descent"])
        self._next_check, self._next_move = state["next_check"], state["next_move"]
        self._fresh_losses = [(count, value) for count, value in state["fresh_losses"]]
        if self._is_torch:
            message = "torch.optim.LBFGS goes on from the best point, without its history."
            warnings.warn(message, RuntimeWarning, stacklevel=4)

    def describe(self) -> dict[str, Any]:
        engine, best, seconds = self._engine, self.search.best.point, self.search.seconds
        fresh = survey(engine, best, (self._seed, 0)).squares.mean()
        return {
            "loss": self.search.best.value,
            "seconds": seconds,
            "evaluations": self.search.evaluations,
            "stop_reason": self.search.stop_reason,
            "optimizer": self.optimizer,
            "projection_deferred": engine.loss.defers,
            "collocation_points": len(engine.loss.terms[0].points),
            "residual": trained_residual(engine, best) ** 0.5,
            "fresh_residual": float(fresh**0.5),
            **engine.describe(best),
        }

    def _clock(self) -> float:
        return time.perf_counter() - self._engine.compile_seconds - self.idle_seconds

    def _capture(self) -> State:
        return {
            "descent": self._descent.state(),
            "engine": self._engine.state(),
            "next_check": self._next_check,
            "next_move": self._next_move,
            "fresh_losses": list(self._fresh_losses),
        }

    def _check_objective(self, final: bool) -> bool:
        if not final and self.search.evaluations < self._next_check:
            return False
        self._next_check = self.search.evaluations + _EVALUATIONS_BETWEEN_CHECKS
        is_refined = self._engine.refine(self.search.best.point, self.search.best.value)
        return self._end_deferral() or is_refined

    def _end_deferral(self) -> bool:
        engine, best = self._engine, self.search.best
        if not engine.loss.defers or self.search.evaluations < _EVALUATIONS_BETWEEN_CHECKS:
            return False
        engine.loss.defers = False  # Only for this probe, which needs no rebuilding.
        is_near = trained_residual(engine, best.point) <= _NEAR * best.value
        engine.loss.defers = True
        if is_near:
            engine.end_deferral()
        return is_near

    def _move_points(self) -> bool:
        engine, settings, best = self._engine, self._settings, self.search.best
        evaluations = self.search.evaluations
        if not settings.resample_every or evaluations < self._next_move:
            return False
        self._next_move = evaluations + settings.resample_every
        fresh = survey(engine, best.point, (self._seed, evaluations))
        conditions = max(0.0, best.value - trained_residual(engine, best.point))
        self._fresh_losses.append((evaluations, conditions + float(fresh.squares.mean())))
        if self._is_on_plateau():
            raise Stop("no_progress")
        count = len(engine.loss.terms[0].points)
        engine.use_points(*fresh.choose(count))
        jump = (conditions + trained_residual(engine, best.point)) / best.value
        if jump > _OVERFIT and count < _MOST_GROWTH * settings.collocation_points:
            engine.use_points(*fresh.choose(int(count * _GROWTH)))
        return True

    def _is_on_plateau(self) -> bool:
        """The stall rule, on fresh points: overfitting is no progress."""
        settings, now = self._settings, self.search.evaluations
        window = range(max(settings.adam_steps, 1), now - settings.stall_window + 1)
        before = [value for count, value in self._fresh_losses if count in window]
        best = min(value for _, value in self._fresh_losses)
        return bool(before) and best >= (1 - settings.stall_tolerance) * min(before)


def _inverse_hessian(settings: Settings, size: int) -> tuple[str, InverseHessian]:
    if settings.optimizer == "broyden":
        if size <= MAX_PARAMETERS:
            return "broyden", Broyden(size, torch.get_num_threads())
        warnings.warn(
            f"Using L-BFGS: the network has {size:,} parameters, and Broyden's dense matrix is for "
            f"at most {MAX_PARAMETERS:,}. A smaller network is likely to end up more accurate.",
            RuntimeWarning,
            stacklevel=5,
        )
    if 16 * settings.history * size > MAX_HISTORY_BYTES:
        raise InputError(
            f"{settings.history} steps of {size:,} parameters would take L-BFGS over "
            f"{MAX_HISTORY_BYTES >> 30} GB. Lower the history, the width or the hidden layers."
        )
    return "lbfgs", Lbfgs(size, settings.history)
