"""Dropping an integral that was chosen automatically, once the solution contradicts it."""

from functools import partial

from ..conservation import Constraints, Sampler, contradictions
from ..problems import Definition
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
    drifts = _drifts(problem, constraints, sample)
    earlier, state.drifts = state.drifts, drifts
    if not has_converged:
        drifts = {k: x for k, x in drifts.items() if x > _PERSISTS * earlier.get(k, float("inf"))}
    if reasons := _reasons(drifts):
        state.objective = objective.without(reasons)
        state.validation_losses.clear()
    return bool(reasons)


def false_integrals(
    problem: Definition, constraints: Constraints, sample: Sampler
) -> dict[str, str]:
    """Those that a converged solution contradicts, by their labels, with the reasons."""
    return _reasons(_drifts(problem, constraints, sample))


def _drifts(problem: Definition, constraints: Constraints, sample: Sampler) -> dict[str, float]:
    found = contradictions(problem, constraints, sample)
    return {problem.fields.label(*pair): x.share for pair, x in found.items()}


def _reasons(drifts: dict[str, float]) -> dict[str, str]:
    return {
        label: f"the solution contradicts it, by {drift:.0%} of its size"
        for label, drift in drifts.items()
        if drift > _LEAST_DRIFT
    }
