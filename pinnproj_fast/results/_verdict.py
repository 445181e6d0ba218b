"""Whether a finished run can be trusted, and if not, why and what to try."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from ..conservation import Analysis, Constraints, Sampler, contradictions
from ..equations import as_tensor
from ..grids import Array
from ..models import Model
from ..problems import Definition, count_conditions
from ._estimate import ErrorEstimate, estimate_error

TOLERANCE = 0.01  # The relative error below which a run is solved.

_OVERFIT = 10.0  # The residual on fresh points, over that on the trained ones.
_STALLED = 1e-4  # The loss of a residual that is a hundredth of the equation's terms.
_LIMITS = {
    "max_evaluations": ("the limit on evaluations came first", "Raise or drop --max-evaluations"),
    "max_seconds": ("the limit on time came first", "Raise or drop --max-seconds"),
    "interrupted": ("the run was interrupted", "Run it again"),
}


def judge(
    problem: Definition,
    analysis: Analysis,
    constraints: Constraints | None,
    model: Model,
    sample: Sampler,
    metrics: Mapping[str, Any],
) -> dict[str, Any]:
    """The keys ``status``, ``verdict``, ``checked_error``, ``checks`` and ``warnings``."""
    limit, faults, estimate = _LIMITS.get(metrics["stop_reason"]), list(analysis.warnings), None
    if metrics["stop_reason"] == "not_finite":
        return conclude("not_finite", faults, [], "", math.inf, None)
    if limit is None and not analysis.counting.lacking:  # An inflow may have begun later.
        faults += count_conditions(problem, lambda f, points: _at(model, f, points)).lacking
    if constraints is not None:  # Halfway through training, even a true law may seem to drift.
        found = contradictions(problem, constraints, sample)
        faults += [x.message for k, x in found.items() if not limit or k in constraints.unproven]
    if metrics["error_u"] is not None:
        error = max(x or 0.0 for key, x in metrics.items() if key.startswith("error_u"))
        amount = f"it is {percent(error)} from the reference"
    else:
        estimate = estimate_error(problem, sample)
        error = estimate.total
        amount = f"the checks put its error near {percent(error)}"
    if not problem.features.partition.is_resolved:
        faults.append(
            "A formula of the problem has more fine detail than the checks can follow. Shorten the "
            "time, shrink the domain, or widen its features."
        )
    signs = _signs(analysis, metrics, estimate, limit is None) if not error <= TOLERANCE else []
    if limit is None and not error <= TOLERANCE and not faults:
        faults, signs = signs or [f"The solution may be wrong: {amount}. {_TRY_MORE}"], []
    return conclude(metrics["stop_reason"], faults, signs, amount, error, estimate)


def is_cut_short(stop_reason: str) -> bool:
    return stop_reason in (*_LIMITS, "not_finite")


def conclude(
    stop_reason: str,
    faults: list[str],
    signs: list[str],
    amount: str,
    error: float,
    estimate: ErrorEstimate | None,
) -> dict[str, Any]:
    """Any fault makes the run suspect. The signs only add to its warnings."""
    if stop_reason == "not_finite":
        faults = [
            *faults,
            "Training stopped at a loss that is not finite. Check for log, sqrt or 1/u.",
        ]
    if faults:
        return _outcome("suspect", f"Suspect. {faults[0]}", error, estimate, faults + signs)
    if limit := _LIMITS.get(stop_reason):
        resume = ", with --resume if it has --out" * (stop_reason == "interrupted")
        text = f"Unfinished: {limit[0]}, and {amount}. {limit[1]}{resume}."
        return _outcome("unfinished", text, error, estimate, signs)
    return _outcome(
        "solved", f"Solved: training ended by itself, and {amount}.", error, estimate, []
    )


_TRY_MORE = "Try a shorter time, a wider network or a lower --stall-tolerance."


def _signs(
    analysis: Analysis, metrics: Mapping[str, Any], estimate: ErrorEstimate | None, has_ended: bool
) -> list[str]:
    """What may explain too large an error, the likeliest first."""
    found, loss = [], metrics["loss"] or 0.0
    if has_ended and (when := analysis.forecast.shock_time) is not None:
        found.append(
            f"A shock forms at t = {when:.3g}, and a network cannot follow a jump. End the run "
            "before that, or add a little diffusion."
        )
    found += analysis.counting.surplus * has_ended
    if (fresh := metrics["fresh_residual"] or 0) > _OVERFIT * loss**0.5:
        found.append(
            f"The network overfits: its residual is {metrics['residual']:.1e} at its own points "
            f"and {fresh:.1e} at fresh ones. Raise collocation_points."
        )
    if not has_ended:
        return found
    if estimate is not None:
        found.append(_largest_part(estimate))
    if metrics["settings"]["scaling"] == "always" and loss > _STALLED:
        found.append(
            f"Training stalled at a loss of {loss:.1e}, so the solution may be far off. "
            "Check the equation and its conditions, or try a shorter time or a wider network."
        )
    if metrics["projection_deferred"]:
        found.append(
            "The network never came near its quadratic target, so it was projected only after "
            "training. The data may be too coarse for that integral: try --conserve linear."
        )
    return found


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


def percent(error: float) -> str:
    if not error < 1:
        return "100% or more"
    return f"{100 * error:.2g}%" if 1e-4 <= error < 0.995 else f"{error:.0e}".replace("e-0", "e-")


def _at(model: Model, field: str, points: Array) -> np.ndarray:
    with torch.no_grad():
        u = model(*points.T).reshape(len(points), -1)[:, model.fields.index(field)]
    return as_tensor(u, u.real).numpy()
