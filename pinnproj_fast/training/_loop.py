"""The training loop."""

import math
from collections.abc import Callable, Sequence
from functools import partial

from .._errors import InputError
from ..optimizers import Evaluate, Sample, Stop
from ._adaptation import adapt, check_objective
from ._checkpoint import Checkpoints
from ._dropping import drop_false_integrals
from ._state import Run, TrainingState

# Called after each step with the best loss, the evaluations and the seconds so far.
Progress = Callable[[float, int, float], object]

_CONVERGED = ("no_progress", "gradient_tolerance")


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
                loss = partial(run.loss.loss_and_gradient, state.objective)
                if state.current is None:
                    state.current = budget.restart(loss)
                state.is_best_deferred = state.objective.ansatz.is_deferred

                if checkpoints is not None:
                    checkpoints.offer(run, state)
                if signals:
                    return "interrupted"
                report(budget.best.value, budget.evaluations, budget.seconds)

                if adapt(run, state):
                    state.current = None
                else:
                    budget.check_gradient(state.current)
                    _step(run, state, state.current, partial(budget.evaluate, loss))
            except Stop as stop:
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


def _step(run: Run, state: TrainingState, current: Sample, evaluate: Evaluate) -> None:
    """One step of Adam while the warm-up lasts, and after that one of the optimizer."""
    adam_steps = run.settings.adam_steps
    if state.warm_up.steps >= adam_steps:
        state.current, state.optimizer = run.optimizer.step(evaluate, current, state.optimizer)
        return
    state.budget.reset_stall_window()  # Adam's loss goes up and down, which is not a stall.
    state.current, state.warm_up = run.warm_up.step(evaluate, current, state.warm_up)
    if state.current.value == math.inf or state.warm_up.steps == adam_steps:
        state.current, state.warm_up = state.budget.best, state.warm_up._replace(steps=adam_steps)
