"""Dropping an integral that was chosen automatically, once the solution contradicts it."""

from functools import partial

from ..conservation import contradictions
from ._state import Run, TrainingState

FIRST_CHECK = 250  # Evaluations. Each later check comes after twice as many.
_LEAST_DRIFT = 1e-2  # Of the integral's size.
# The drift of a true law falls as the network learns, and that of a false one stays.
_PERSISTS = 0.7


def drop_false_integrals(run: Run, state: TrainingState, has_converged: bool) -> bool:
    """Says whether the state has a new objective."""
    objective, evaluations = state.objective, state.budget.evaluations
    if run.checked is None or not objective.ansatz.targets:
        return False
    state.next_balance_check = 2 * max(evaluations, FIRST_CHECK)
    problem, constraints = run.checked[0], run.checked[1].without(objective.dropped)
    ansatz = objective.with_deferral(False).ansatz
    sample = partial(run.engine.symbols, ansatz, state.budget.best.parameters)
    found = contradictions(problem, constraints, sample)
    drifts = {problem.fields.label(*pair): x.share for pair, x in found.items()}
    reasons = {
        label: f"the solution contradicts it, by {drift:.0%} of its size"
        for label, drift in drifts.items()
        if drift > _LEAST_DRIFT
        and (has_converged or drift > _PERSISTS * state.drifts.get(label, float("inf")))
    }
    state.drifts = drifts
    if reasons:
        state.objective = objective.without(reasons)
        state.validation_losses.clear()
    return bool(reasons)
