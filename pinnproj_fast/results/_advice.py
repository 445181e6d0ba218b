"""Why a solve's error is too large, and what to try. tests/results/test_advice.py follows each."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..conservation import Analysis
from ..problems import Definition
from ._metrics import TOLERANCE, percent
from .error import ErrorEstimate

_OVERFIT = 10.0  # A network overfits if its residual is this many times larger at fresh points.
_MAGNIFIED = 30.0  # Errors grow if the last one is this many times what the training made.
_TRY_MORE = "Try a shorter time, a wider network or a lower --stall-tolerance."


def likely_causes(
    problem: Definition,
    analysis: Analysis,
    metrics: Mapping[str, Any],
    estimate: ErrorEstimate | None,
    parameters: int,
    has_ended: bool,
) -> Iterator[str]:
    """The likeliest comes first. ``parameters`` is the size of the last window's network."""
    if has_ended:
        yield from _in_the_problem(problem, analysis, metrics)
    points = metrics["collocation_points"] * problem.fields.outputs
    fresh = metrics["fresh_residual"] or 0.0
    # A larger residual at fresh points means overfitting only if there are fewer points than
    # parameters. Otherwise it comes from a layer that is thinner than the points' spacing.
    if points < parameters and fresh > _OVERFIT * (metrics["loss"] or 0.0) ** 0.5:
        yield (
            f"The network overfits: its residual is {metrics['residual']:.1e} at its own points "
            f"and {fresh:.1e} at fresh ones. Raise collocation_points."
        )
    if not has_ended:
        return
    if metrics["projection_deferred"]:
        source = (
            "data may be too coarse for" if problem.reference else "network may be too small for"
        )
        yield (
            "The network never came near its quadratic target, so it was projected only after "
            f"training. The {source} that integral: try --conserve linear."
        )
    if estimate is not None:
        yield _in_the_solution(estimate, metrics)


def _in_the_problem(
    problem: Definition, analysis: Analysis, metrics: Mapping[str, Any]
) -> Iterator[str]:
    if metrics["stop_reason"] == "tolerance" and metrics["settings"]["tolerance"] > TOLERANCE:
        yield (
            "Training stopped at its tolerance, which allows an error of over "
            f"{percent(TOLERANCE)}. Lower --tolerance to {TOLERANCE:g} or less."
        )
    if (when := analysis.forecast.shock_time) is not None:
        yield (
            f"A shock forms at t = {problem.shown_time(when):.3g}, and a network cannot follow a "
            "jump. End the run before that, or add a little diffusion."
        )
    yield from analysis.counting.surplus
    for axis, place in problem.features.jumps[:1]:
        name = problem.axes[axis]
        place = place if axis else problem.shown_time(place)
        place = place if abs(place) > 1e-9 * np.ptp(problem.spans[axis]) else 0.0
        yield (
            f"The problem has a jump at {name} = {place:.6g}, and a network cannot follow a jump. "
            f"Smooth it, as in tanh(({name} - {place:.6g})/WIDTH). If it travels as a shock, add a "
            "little diffusion too."
        )


def _in_the_solution(estimate: ErrorEstimate, metrics: Mapping[str, Any]) -> str:
    if estimate.map is None:
        return (
            "The error could not be solved for, since the problem is too large or too unstable for "
            f"that. A cautious guess is {percent(estimate.total)}. Check that the equations have a "
            "solution, or try a shorter time or a lower --tolerance."
        )
    error = f"which gives an error of {percent(estimate.total)}"
    parts = dict(estimate.parts)
    if parts["residual"] > TOLERANCE:  # A network that misses the equation has ripples of its own.
        del parts["balance"]
    cause = max(parts, key=parts.__getitem__)
    has_grown = estimate.history[-1] > _MAGNIFIED * max(
        metrics["fresh_residual"] or 0, (metrics["loss"] or 0) ** 0.5
    )
    if cause != "balance" and has_grown and estimate.last_time_within(TOLERANCE) is not None:
        return (
            f"Small errors grow in this problem, as under chaos or an instability, {error}. "
            "End the run sooner."
        )
    remedy = "Raise --condition-weight."
    if metrics["settings"]["condition_weight"] >= 1:
        remedy = "Smooth any detail of it that is too fine for the network, or try a wider one."
    return {
        "residual": f"The equation is not met at fresh points, {error}. {_TRY_MORE}",
        "initial": f"The initial condition is not met, {error}. {remedy}",
        "boundary": f"The condition at {estimate.side} is not met, {error}. {remedy} Check too "
        "that it agrees with the initial condition.",
        "balance": f"The balance fails across a thin layer near {estimate.place}, {error}. If that "
        "is a shock, add a little diffusion.",
    }[cause]
