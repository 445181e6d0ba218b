"""Whether a finished run can be trusted, and if not, why and what to try."""

import math
from collections.abc import Callable
from functools import partial

from ..conservation import Analysis, Constraints, Sampler, contradictions
from ..models import ErrorMap, field_at, give_error_map, give_verdict, parts_of
from ..problems import Definition, count_conditions
from ._advice import likely_causes
from ._fit_report import FitEvidence, fit_faults
from ._metrics import TOLERANCE, percent
from ._result import Result, details_of
from .error import ErrorEstimate, error_of_variation

_LIMITS = {
    "max_evaluations": ("the limit on evaluations came first", "Raise or drop --max-evaluations"),
    "max_seconds": ("the limit on time came first", "Raise or drop --max-seconds"),
    "interrupted": ("the run was interrupted", "Run it again"),
}


def judge(
    problem: Definition,
    analysis: Analysis,
    constraints: Constraints | None,
    result: Result,
    sample: Sampler,
    solve_for_error: Callable[[], ErrorEstimate],
    fit: FitEvidence | None = None,
) -> None:
    """Gives the result's metrics and its model the verdict, and the model a map of its error.

    Any fault makes a run suspect. Likely causes only add to the warnings of an inaccurate run.
    """
    metrics = result.metrics
    limit = _LIMITS.get(result.stop_reason)
    faults = list(analysis.warnings)
    if result.stop_reason == "not_finite":
        faults.append("Training stopped at a loss that is not finite. Check for log, sqrt or 1/u.")
        return _record(result, "suspect", f"Suspect. {faults[0]}", math.inf, None, faults)

    # A fit may not use its reference, and its observations take the place of lacking conditions.
    estimate = None
    if fit is None and problem.reference is not None and metrics["error_u"] is not None:
        prediction = details_of(result).prediction
        error = error_of_variation(problem, prediction, problem.reference.u)
        amount = f"it is {percent(error)} from the reference"
        misses = problem.fields.split(prediction - problem.reference.u)
        give_error_map(
            result.model, ErrorMap((problem.times, *problem.grid.coords), misses).thinned()
        )
    else:
        estimate = solve_for_error()
        error = estimate.total
        if fit is not None:  # The estimate leaves out the error that the noise causes.
            amount = fit.in_words()
            if error > TOLERANCE:
                amount += f", and the solution of its equations by {percent(error)}"
        elif estimate.map is None:
            amount = f"its error could not be solved for, and a cautious guess is {percent(error)}"
        else:
            amount = f"the checks put its error near {percent(error)}"
            give_error_map(result.model, estimate.map)
    if limit is None and fit is not None:
        faults += fit_faults(problem, fit, error)
    elif limit is None and not analysis.counting.lacking:  # An inflow may have begun later.
        faults += count_conditions(problem, partial(field_at, result.model)).lacking
    # Halfway through training even a true law may seem to drift, and a fit's targets are guesses.
    if constraints is not None and not (limit and fit):
        contradicted = contradictions(problem, constraints, sample).items()
        # A false law would also show in the error, so a small error vouches for the derived ones.
        is_vouched = limit or (estimate and estimate.map and error <= TOLERANCE and fit is None)
        faults += [
            x.message for pair, x in contradicted if not is_vouched or pair in constraints.unproven
        ]
    if not problem.features.partition.is_resolved:
        faults.append(
            "A formula of the problem has more fine detail than the checks can follow. Shorten the "
            "time, shrink the domain, or widen its features."
        )

    is_inaccurate = fit is None and not error <= TOLERANCE
    causes: list[str] = []
    trusted = ""
    if is_inaccurate:
        parameters = parts_of(result.model).networks[-1].size
        causes += likely_causes(problem, analysis, metrics, estimate, parameters, limit is None)
        until = estimate.last_time_within(TOLERANCE) if estimate and not faults else None
        if until is not None:
            reach = "back to" if problem.is_backward else "up to"
            trusted = (
                f" It can be trusted {reach} t = {problem.shown_time(until):.{_digits(problem)}g}."
            )
    if faults or (is_inaccurate and limit is None):
        warnings = faults + causes or [
            f"The solution may be wrong: {amount}. Check the equation against the data, or try a "
            "wider network."
        ]
        return _record(
            result, "suspect", f"Suspect. {warnings[0]}{trusted}", error, estimate, warnings
        )
    if limit:
        resume = ", with --resume if it has --out" * (result.stop_reason == "interrupted")
        text = f"Unfinished: {limit[0]}, and {amount}.{trusted} {limit[1]}{resume}."
        return _record(result, "unfinished", text, error, estimate, causes)
    text = f"Solved: training ended by itself, and {amount}."
    return _record(result, "solved", text, error, estimate, [])


def _digits(problem: Definition) -> int:
    """How many digits give a time to a thousandth of the span."""
    first, last = problem.time
    return 3 + int(math.log10(max(-first, last) / (last - first) + 1))


def _record(
    result: Result,
    status: str,
    text: str,
    error: float,
    estimate: ErrorEstimate | None,
    warnings: list[str],
) -> None:
    def finite(value: float) -> float | None:
        return value if math.isfinite(value) else None

    result.metrics |= {
        "status": status,
        "verdict": text,
        "checked_error": finite(error),
        "checks": estimate and {name: finite(part) for name, part in estimate.parts.items()},
        "warnings": warnings,
    }
    give_verdict(result.model, result.metrics)
