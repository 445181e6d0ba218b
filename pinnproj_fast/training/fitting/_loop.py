"""The loop of a fit: pose a round, take a few steps, review them, and choose the next round."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from torch import Tensor

from ...engines import Engine
from ...grids import Array
from ...optimizers import EvaluationBudget, LevenbergMarquardt, Limits, Stop
from .._state import Clock
from ._review import review
from ._round import FitSetup, Round
from ._state import FitState
from ._steering import Steering

_STEPS = 7  # In a round.


def fit(
    setup: FitSetup,
    state: FitState,
    engine: Engine,
    report: Callable[[float, int, float], object],
    keep: Callable[[FitState], object],
    signals: Sequence[int],
) -> tuple[FitState, str]:
    """The last state, and the reason for stopping. ``keep`` gets the state before each round."""
    settings = setup.settings
    limits = Limits(max_evaluations=settings.max_evaluations, max_seconds=settings.max_seconds)
    budget = EvaluationBudget(state.coefficients, limits, Clock(engine))
    budget.resume(budget.best, *state.spent, [])

    def timed(found: FitState) -> FitState:
        return replace(found, spent=(budget.evaluations, budget.seconds))

    reached = None
    while True:
        keep(state := timed(state))
        try:
            posed = Round(setup, state, engine)
            parameters, damping, reason = _take_steps(posed, budget, report, signals)
            if reason and reached and state.pieces[0].network is None:  # They have barely begun.
                return timed(reached), reason
            reached = replace(posed.state_at(parameters), damping=damping)
            if reason is not None:
                return timed(reached), reason
            found = review(posed, _STEPS, parameters)
            following = Steering(posed, reached, found).following()
        except Stop as stop:
            return timed(reached or state), stop.reason
        except KeyboardInterrupt:
            return timed(reached or state), "interrupted"
        if isinstance(following, str):
            return timed(replace(reached, noise=found.noise, scores=(found.score,))), following
        state = following


def _take_steps(
    posed: Round,
    budget: EvaluationBudget,
    report: Callable[[float, int, float], object],
    signals: Sequence[int],
) -> tuple[Array, float, str | None]:
    """The parameters, the damping, and the reason if the whole fit is to stop."""
    optimizer, best, lowest = LevenbergMarquardt(posed.state.damping), posed.start, math.inf
    state, reason = optimizer.init(best), None

    def probe(at: Array) -> tuple[float, Tensor]:
        nonlocal best, lowest
        budget.count_pass()
        value, gradient = local.probe(at)
        if value < lowest:  # So that a limit does not waste what a step has gained so far.
            best, lowest = at, value
        return value, gradient

    try:
        for index in range(_STEPS):
            if signals:
                return best, state.damping, "interrupted"
            budget.count_pass()
            local = posed.linearise(index, best)
            report(lowest := local.value, budget.evaluations, budget.seconds)
            _, state = optimizer.step(local._replace(probe=probe), best, state)
    except Stop as stop:
        reason = None if stop.reason == "no_progress" else stop.reason
    except KeyboardInterrupt:
        reason = "interrupted"
    return best, state.damping, reason
