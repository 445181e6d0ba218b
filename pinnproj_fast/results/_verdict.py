"""Whether a finished run can be trusted, and if not, why and what to try."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

from ..conservation import Analysis, Constraints, Sampler, contradictions
from ..models import field_at
from ..problems import Definition, count_conditions
from ._estimate import TOLERANCE, ErrorEstimate, estimate_error, percent
from ._fit_report import FitEvidence, fit_faults
from ._metrics import error_of_variation
from ._result import Result, details_of

_OVERFIT = 10.0  # A network overfits if its residual is this many times larger at fresh points.
_STALLED = 1e-4  # The loss of a residual that is a hundredth of the equation's terms.
_TRY_MORE = "Try a shorter time, a wider network or a lower --stall-tolerance."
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
    fit: FitEvidence | None = None,
) -> dict[str, Any]:
    """The keys ``status``, ``verdict``, ``checked_error``, ``checks`` and ``warnings``.

    Any fault makes a run suspect. Signs only add to the warnings of a run that is not solved.
    """
    metrics = result.metrics
    limit = _LIMITS.get(result.stop_reason)
    faults = list(analysis.warnings)
    if result.stop_reason == "not_finite":
        faults.append("Training stopped at a loss that is not finite. Check for log, sqrt or 1/u.")
        return _outcome("suspect", f"Suspect. {faults[0]}", math.inf, None, faults)

    # A fit may not use its reference, and its observations take the place of lacking conditions.
    estimate = None
    if fit is None and problem.reference is not None and metrics["error_u"] is not None:
        error = error_of_variation(problem, details_of(result).prediction, problem.reference.u)
        amount = f"it is {percent(error)} from the reference"
    else:
        estimate = estimate_error(problem, sample)
        # The conditions are left out there, so their misses do not count.
        if problem.features.gaps:
            estimate = estimate._replace(initial=0.0, boundary=0.0)
        error = estimate.total
        amount = fit.in_words() if fit else f"the checks put its error near {percent(error)}"
    if limit is None and fit is not None:
        faults += fit_faults(problem, fit, error)
    elif limit is None and not analysis.counting.lacking:  # An inflow may have begun later.
        faults += count_conditions(problem, partial(field_at, result.model)).lacking
    # Halfway through training even a true law may seem to drift, and a fit's targets are guesses.
    if constraints is not None and not (limit and fit):
        contradicted = contradictions(problem, constraints, sample).items()
        faults += [
            x.message for pair, x in contradicted if not limit or pair in constraints.unproven
        ]
    if not problem.features.partition.is_resolved:
        faults.append(
            "A formula of the problem has more fine detail than the checks can follow. Shorten the "
            "time, shrink the domain, or widen its features."
        )

    is_inaccurate = fit is None and not error <= TOLERANCE
    signs = _signs(analysis, metrics, estimate, limit is None) if is_inaccurate else []
    if faults or (is_inaccurate and limit is None):
        warnings = faults + signs or [f"The solution may be wrong: {amount}. {_TRY_MORE}"]
        return _outcome("suspect", f"Suspect. {warnings[0]}", error, estimate, warnings)
    if limit:
        resume = ", with --resume if it has --out" * (result.stop_reason == "interrupted")
        text = f"Unfinished: {limit[0]}, and {amount}. {limit[1]}{resume}."
        return _outcome("unfinished", text, error, estimate, signs)
    text = f"Solved: training ended by itself, and {amount}."
    return _outcome("solved", text, error, estimate, [])


def _signs(
    analysis: Analysis, metrics: Mapping[str, Any], estimate: ErrorEstimate | None, has_ended: bool
) -> list[str]:
    """What may explain too large an error, the likeliest first."""
    signs = []
    loss = metrics["loss"] or 0.0
    if has_ended and (when := analysis.forecast.shock_time) is not None:
        signs.append(
            f"A shock forms at t = {when:.3g}, and a network cannot follow a jump. End the run "
            "before that, or add a little diffusion."
        )
    signs += analysis.counting.surplus * has_ended
    if (fresh := metrics["fresh_residual"] or 0) > _OVERFIT * loss**0.5:
        signs.append(
            f"The network overfits: its residual is {metrics['residual']:.1e} at its own points "
            f"and {fresh:.1e} at fresh ones. Raise collocation_points."
        )
    if not has_ended:
        return signs
    if estimate is not None:
        signs.append(_largest_part(estimate))
    if metrics["settings"]["scaling"] == "always" and loss > _STALLED:
        signs.append(
            f"Training stalled at a loss of {loss:.1e}, so the solution may be far off. "
            "Check the equation and its conditions, or try a shorter time or a wider network."
        )
    if metrics["projection_deferred"]:
        signs.append(
            "The network never came near its quadratic target, so it was projected only after "
            "training. The data may be too coarse for that integral: try --conserve linear."
        )
    return signs


def _largest_part(estimate: ErrorEstimate) -> str:
    error = f"which may mean an error of {percent(estimate.total)}"
    return {
        "residual": f"The equation is not met at fresh points, {error}. {_TRY_MORE}",
        "initial": f"The initial condition is not met, {error}. Smooth any jump in it, or raise "
        "--condition-weight.",
        "boundary": f"The condition at {estimate.side} is not met, {error}. Check that it agrees "
        "with the initial condition, or raise --condition-weight.",
        "balance": f"The balance fails across a thin layer near {estimate.place}, {error}. If that "
        "is a shock, add a little diffusion.",
    }[max(estimate.parts, key=estimate.parts.__getitem__)]


def _outcome(
    status: str, text: str, error: float, estimate: ErrorEstimate | None, warnings: list[str]
) -> dict[str, Any]:
    def finite(value: float) -> float | None:
        return value if math.isfinite(value) else None

    return {
        "status": status,
        "verdict": text,
        "checked_error": finite(error),
        "checks": estimate and {name: finite(part) for name, part in estimate.parts.items()},
        "warnings": warnings,
    }
