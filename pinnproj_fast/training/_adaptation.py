"""How the objective changes between steps: its nodes, its projection, its integrals, its points."""

import math

from ..engines import Engine
from ..grids import Array
from ..loss import Objective, ValidationPoints
from ..optimizers import Stop
from ..settings import LEAST_SQUARES, Settings
from ._dropping import FIRST_CHECK, drop_false_integrals
from ._measuring import amplification
from ._refinement import refine_nodes
from ._state import Run, TrainingState

_EVALUATIONS_BETWEEN_CHECKS = 200  # A check of the moments costs about as much as two.
# If new points raise the loss by this factor, there are too few of them, and their number grows.
_OVERFIT, _GROWTH, _MOST_GROWTH = 4.0, 1.25, 4
_NEAR = 2.0  # A deferred projection begins once it raises the loss by no more than this factor.


def adapt(run: Run, state: TrainingState) -> bool:
    """Makes the changes that are due, and says whether the state has a new objective."""
    before, evaluations = state.objective, state.budget.evaluations
    if evaluations >= state.next_check:
        check_objective(run, state)
    is_due = evaluations >= max(state.next_balance_check, FIRST_CHECK)
    if is_due and drop_false_integrals(run, state, has_converged=False):
        return True  # The best loss is stale until the new objective has been evaluated.
    if run.settings.resample_every and evaluations >= state.next_resampling:
        _resample(run, state)
    return state.objective is not before


def check_error(run: Run, state: TrainingState) -> None:
    loss = state.budget.best.value
    if run.settings.point_sets == 1 and state.validation_losses:
        # That loss is on the very points that were fitted, and may be far too low.
        loss = max(loss, state.validation_losses[-1][1])
    if run.goal and state.amplification * loss**0.5 <= run.goal.error:
        raise Stop("tolerance")


def _measure_amplification(run: Run, state: TrainingState) -> None:
    """One measurement is noisy, so it moves the value halfway, and down by at most a half."""
    before, best, known = state.measured_at, state.budget.best.parameters, state.amplification
    if run.goal is not None and before is not None:
        found = amplification(run.engine, state.objective, run.goal.sizes, before, best)
        state.amplification = max(known / 2, math.sqrt(known * (found or known)))
    state.measured_at = best


def double_times(run: Run, state: TrainingState) -> bool:
    """For a loss that is not finite: between too few times, a variance can come out negative."""
    times, places = state.objective.nodes.counts
    if not (run.goal and run.engine.uses_nodes and state.objective.ansatz.projects) or times > 64:
        return False
    state.objective = state.objective.with_nodes(2 * times, places)
    return True


def check_objective(run: Run, state: TrainingState) -> bool:
    """Refines the nodes and ends a deferral where it is time to, and says whether it did."""
    before, best, evaluations = state.objective, state.budget.best, state.budget.evaluations
    interval = _EVALUATIONS_BETWEEN_CHECKS // (2 if run.settings.optimizer == LEAST_SQUARES else 1)
    state.next_check = evaluations + interval
    tolerance = run.settings.moment_tolerance
    state.objective = refine_nodes(run.engine, before, best.parameters, best.value, tolerance)
    if before.ansatz.is_deferred and evaluations >= interval:
        projected = state.objective.with_deferral(False)
        if pde_loss(run.engine, projected, best.parameters) <= _NEAR * best.value:
            state.objective = projected
    return state.objective is not before


def pde_loss(engine: Engine, objective: Objective, parameters: Array) -> float:
    """The PDE's term of the loss."""
    return float(engine.pointwise_loss(objective, objective.pde, parameters).mean())


def validate(
    engine: Engine, objective: Objective, parameters: Array, seed: tuple[int, ...]
) -> tuple[ValidationPoints, Array]:
    """Fresh points, and the squared residual at each."""
    fresh = ValidationPoints.draw(objective, seed)
    return fresh, engine.pointwise_loss(
        objective, objective.pde_at(fresh.points), parameters
    ).numpy()


def _resample(run: Run, state: TrainingState) -> None:
    engine, settings, objective = run.engine, run.settings, state.objective
    best, evaluations = state.budget.best, state.budget.evaluations
    state.next_resampling = evaluations + settings.resample_every
    fresh, squares = validate(engine, objective, best.parameters, (run.seed, evaluations))
    if settings.point_sets == 1:
        conditions = max(0.0, best.value - pde_loss(engine, objective, best.parameters))
    else:  # The best loss is then that of one batch, and not of all points.
        others = [term for term in objective.terms if term is not objective.pde]
        conditions = engine.loss(objective, best.parameters, others)
    _measure_amplification(run, state)
    state.validation_losses.append((evaluations, conditions + float(squares.mean())))
    if _is_on_plateau(settings, state):
        raise Stop("no_progress")
    count = len(objective.pde.points)
    moved = objective.with_points(*fresh.choose(squares, count))
    jump = (conditions + pde_loss(engine, moved, best.parameters)) / best.value
    if jump > _OVERFIT and count < _MOST_GROWTH * settings.collocation_points * settings.point_sets:
        moved = objective.with_points(*fresh.choose(squares, int(count * _GROWTH)))
    state.objective = moved


def _is_on_plateau(settings: Settings, state: TrainingState) -> bool:
    """The stall rule on the validation losses, so that overfitting does not count as progress."""
    window = range(
        max(settings.adam_steps, 1), state.budget.evaluations - settings.stall_window + 1
    )
    before = [value for count, value in state.validation_losses if count in window]
    best = min(value for _, value in state.validation_losses)
    return bool(before) and best >= (1 - settings.stall_tolerance) * min(before)
