"""The training loop."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from torch import Tensor

from .._errors import InputError
from ..grids import Array
from ..optimizers import LevenbergMarquardt, LossFunction, Sample, Stop
from ._adaptation import adapt, check_error, check_objective, double_times
from ._checkpoint import Checkpoints
from ._dropping import drop_false_integrals
from ._state import Run, TrainingState

# Called after each step with the best loss, the evaluations and the seconds so far.
Progress = Callable[[float, int, float], object]

_CONVERGED = ("tolerance", "no_progress", "gradient_tolerance")


def optimise(
    run: Run,
    state: TrainingState,
    progress: Progress | None = None,
    checkpoints: Checkpoints | None = None,
    signals: Sequence[int] = (),
) -> str:
    """Trains until something stops it, and returns the reason. The answer is ``state.budget.best``.

    Once ``signals`` has an entry, the run stops between two steps.
    """
    budget, report = state.budget, progress or (lambda *_: None)
    try:
        while True:
            try:
                if state.current is None:
                    state.current = budget.restart(_loss_function(run, state))
                state.is_best_deferred = state.objective.ansatz.is_deferred

                if checkpoints is not None:
                    checkpoints.offer(run, state)
                if signals:
                    return "interrupted"
                report(budget.best.value, budget.evaluations, budget.seconds)

                check_error(run, state)
                if adapt(run, state):
                    state.current = None
                else:
                    _step(run, state, state.current)
            except Stop as stop:
                if (
                    stop.reason == "not_finite"
                    and state.current is None
                    and double_times(run, state)
                ):
                    continue
                if stop.reason not in _CONVERGED:
                    return stop.reason
                # It may only have converged to the minimum of a coarse or a false objective.
                report(budget.best.value, budget.evaluations, budget.seconds)
                if not (check_objective(run, state) or drop_false_integrals(run, state, True)):
                    return stop.reason
                state.current = None
    except KeyboardInterrupt:
        return "interrupted"
    except Exception as error:
        # An InputError here is a full disk, and then the last checkpoint stays.
        if checkpoints is not None and not isinstance(error, InputError):
            checkpoints.write()
        raise


def _loss_function(run: Run, state: TrainingState) -> LossFunction:
    """A least-squares step is judged on the next batch, which it has not been fitted to."""
    objective, is_warm = state.objective, state.warm_up.steps >= run.settings.adam_steps
    if not (is_warm and isinstance(run.optimizer, LevenbergMarquardt)):
        return partial(run.loss.loss_and_gradient, objective)
    index = state.optimizer.steps
    return lambda theta: (run.loss.batch_loss(objective, index, theta), np.zeros_like(theta))


def _step(run: Run, state: TrainingState, current: Sample) -> None:
    """One step of Adam while the warm-up lasts, and after that one of the optimizer."""
    budget, adam_steps = state.budget, run.settings.adam_steps
    evaluate = partial(budget.evaluate, _loss_function(run, state))
    if state.warm_up.steps < adam_steps:
        budget.check_gradient(current.gradient)
        budget.reset_stall_window()  # Adam's loss goes up and down, which is not a stall.
        state.current, state.warm_up = run.warm_up.step(evaluate, current, state.warm_up)
        if state.current.value == math.inf or state.warm_up.steps == adam_steps:
            state.current, state.warm_up = budget.best, state.warm_up._replace(steps=adam_steps)
    elif isinstance(run.optimizer, LevenbergMarquardt):
        _least_squares_step(run, run.optimizer, state, current)
    else:
        budget.check_gradient(current.gradient)
        state.current, state.optimizer = run.optimizer.step(evaluate, current, state.optimizer)


def _least_squares_step(
    run: Run, optimizer: LevenbergMarquardt, state: TrainingState, current: Sample
) -> None:
    budget = state.budget
    budget.count_pass()
    local = run.loss.linearise(state.objective, state.optimizer.steps, current.parameters)
    budget.check_gradient(2 * local.gradient.cpu().numpy())
    lowest = current._replace(value=local.value)

    def probe(parameters: Array) -> tuple[float, Tensor]:
        nonlocal lowest
        budget.count_pass()
        value, gradient = local.probe(parameters)
        if value < lowest.value:
            lowest = Sample(parameters, value, current.gradient)
        return value, gradient

    try:
        counted = local._replace(probe=probe)
        found, state.optimizer = optimizer.step(counted, current.parameters, state.optimizer)
        state.current = budget.evaluate(_loss_function(run, state), found)
    except Stop as stop:
        # A step takes some twenty evaluations, so a limit must not waste what it has gained so far.
        if stop.reason.startswith("max_") and lowest.value < budget.best.value:
            budget.best = lowest
        raise
    if state.current.value == math.inf:
        state.current = budget.best
