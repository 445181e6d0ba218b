"""A fit's estimates for the metrics, and whether they can be trusted."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..conservation import Analysis, Constraints, Sampler, contradictions
from ..grids import Array
from ..models import FittedUnknown
from ..problems import Definition, Unknowns
from ._estimate import estimate_error
from ._misfit import Misfit
from ._verdict import TOLERANCE, conclude, is_cut_short, percent

_ENTANGLED = 0.95  # The correlation at which another unknown is named with an ill-determined one.
_WELL_ABOVE = 1.3  # The misfit over the stated noise, beyond what chance adds.
_LEAST_FREEDOM = 5  # To estimate the noise from.


def estimates_of(unknowns: Unknowns, covariance: Array) -> list[FittedUnknown]:
    return [
        FittedUnknown(unknown, unknowns.coefficients[own], covariance[own, own])
        for unknown, own in unknowns.slices.items()
    ]


def report_fit(
    problem: Definition, covariance: Array, misfits: Mapping[str, Misfit]
) -> dict[str, Any]:
    unknowns, observations = problem.unknowns, problem.observations
    assert unknowns is not None
    assert observations is not None
    errors = [
        x.expected_error / math.sqrt(np.mean(np.abs(observations.measured[field].values) ** 2) or 1)
        for field, x in misfits.items()
    ]
    return {
        "unknowns": {x.unknown.name: x.report() for x in estimates_of(unknowns, covariance)},
        "correlations": _correlations(unknowns, covariance),
        "observations": {
            field: {
                "count": x.count,
                "misfit": x.rms,
                "noise": x.noise,
                "noise_is_stated": x.is_stated,
                "reduced_chi_square": x.ratio**2 if x.is_stated else None,
            }
            for field, x in misfits.items()
        },
        "observations_note": " ".join([*observations.notes, *_gap_notes(problem)]) or None,
        "error_estimate": max(errors),
        "error_estimate_note": "It is what the noise leaves of the error where the observations "
        "are. Far from them, the error may be much larger.",
    }


def estimates_in_words(metrics: Mapping[str, Any]) -> list[str]:
    found = []
    for name, each in metrics.get("unknowns", {}).items():
        value, error = each["value"], each["standard_error"]
        if isinstance(value, list):
            axes = ", ".join(key for key in each if key not in ("value", "standard_error"))
            found.append(f"{name}({axes}) runs from {np.min(value):.4g} to {np.max(value):.4g}")
        elif not error:
            found.append(f"{name} = {value:.4g}, undetermined")
        else:
            digits = int(np.clip(np.ceil(np.log10(abs(value) / error + 1)) + 1, 3, 12))
            found.append(f"{name} = {value:#.{digits}g} ± {error:.2g}")
    return found


def judge_fit(
    problem: Definition,
    analysis: Analysis,
    constraints: Constraints | None,
    sample: Sampler,
    covariance: Array,
    misfits: Mapping[str, Misfit],
    stop_reason: str,
) -> dict[str, Any]:
    """The same keys as ``judge`` gives."""
    assert problem.unknowns is not None
    faults, estimate = list(analysis.warnings), estimate_error(problem, sample)
    if problem.features.gaps:  # The estimate would count what the conditions miss in those.
        estimate = estimate._replace(initial=0.0, boundary=0.0)
    noise = max(x.noise / x.variation for x in misfits.values())
    if not is_cut_short(stop_reason):  # Halfway, none of these says anything.
        faults += (message for field, x in misfits.items() for message in _misfit_faults(field, x))
        faults += _undetermined(problem.unknowns, covariance)
        if not estimate.total <= max(TOLERANCE, noise):
            faults.append(
                f"The fit bends the equation or its conditions, which may mean an error of "
                f"{percent(estimate.total)}. Check them and their units against the observations, "
                "or try a shorter time."
            )
        if constraints is not None:
            faults += (x.message for x in contradictions(problem, constraints, sample).values())
    misfit = max(x.rms / x.variation for x in misfits.values())
    amount = f"it misses the observations by {percent(misfit)} of their variation"
    return conclude(stop_reason, faults, [], amount, estimate.total, estimate)


def _gap_notes(problem: Definition) -> Iterator[str]:
    for axis, place, reach, side in problem.features.gaps:
        what = (
            "The initial condition"
            if side is None
            else f"The condition at {side.name(problem.axes)}"
        )
        yield (
            f"{what} jumps or meets another at {problem.axes[axis]} = {place:.4g}, and is left "
            f"out within {reach:.2g} of that."
        )


def _misfit_faults(field: str, misfit: Misfit) -> Iterator[str]:
    chance = 3 / math.sqrt(2 * misfit.freedom)
    if misfit.is_stated and misfit.ratio > _WELL_ABOVE + chance:
        yield (
            f"The misfit of {field} is {misfit.ratio:.3g} times its stated noise. Either the noise "
            "is larger than stated, or the equation or a condition does not describe the data."
        )
    elif misfit.is_unexplained and misfit.is_far:
        yield (
            f"The fit explains little of {field}: what is left is about "
            f"{percent(misfit.noise / misfit.variation)} of its variation. Give closer guesses or "
            "a shorter time. If the noise is really so large, state it with --noise."
        )
    elif misfit.is_unexplained and misfit.rms > TOLERANCE * misfit.variation:
        yield (
            f"The misfit of {field}, {percent(misfit.rms / misfit.variation)} of its variation, is "
            f"not noise: neighbouring values have a correlation of {misfit.correlation:.2f}. Check "
            "the equation, its conditions and the sensors' offsets, or state the noise."
        )
    elif not misfit.is_stated and misfit.freedom < _LEAST_FREEDOM:
        yield (
            f"The {misfit.count} observations of {field} are too few to estimate their noise from. "
            "Give it with --noise, or give more observations or conditions."
        )


def _undetermined(unknowns: Unknowns, covariance: Array) -> Iterator[str]:
    """Those whose interval has no bound, or reaches the end of their range."""
    correlations, vague = _correlations(unknowns, covariance, of_functions=True), {}
    for estimate in estimates_of(unknowns, covariance):
        unknown, (values, errors) = estimate.unknown, estimate.table()
        room = np.minimum(values - unknown.low, unknown.high - values)
        others = (x for name, x in correlations[unknown.name].items() if name != unknown.name)
        if unknown.is_unbounded and max(map(abs, others), default=0) > 0.99:
            room = np.maximum(np.abs(values), abs(unknown.guess))
        if np.mean(2 * errors >= room) >= 0.5:
            vague[unknown.name] = float(np.median(values)), float(np.median(errors))
    while vague:
        first = next(iter(vague))
        group = [name for name, x in correlations[first].items() if abs(x) > _ENTANGLED]
        value, error = vague[first]
        vague = {name: x for name, x in vague.items() if name not in (first, *group)}
        if len(group) > 1:
            yield (
                f"The observations cannot tell {_joined(group)} apart: one makes up for another. "
                "Give one of them as a constant, or fit their combination."
            )
        else:
            yield (
                f"The observations do not determine {first}: it is {value:.3g} ± {error:.2g}. "
                "Measure where it matters more. If it may be zero or have the other sign, or lies "
                f"at an end of its range, give a wider one, as in --unknown {first}=GUESS:LOW:HIGH."
            )


def _correlations(
    unknowns: Unknowns, covariance: Array, of_functions: bool = False
) -> dict[str, dict[str, float]]:
    """Between the values of the constants, and if asked for the functions' mean levels."""
    rows = {x: own.start for x, own in unknowns.slices.items() if of_functions or not x.bases}
    signs = np.array([np.sign(x.slopes(np.zeros(1))[0]) for x in rows])
    own = covariance[np.ix_([*rows.values()], [*rows.values()])]
    scales = signs / np.sqrt(own.diagonal())
    matrix, names = (own * scales * scales[:, None]).clip(-1, 1), [x.name for x in rows]
    pairs = zip(names, matrix.tolist(), strict=True)
    return {name: dict(zip(names, row, strict=True)) for name, row in pairs}


def _joined(names: Sequence[str]) -> str:
    return f"{', '.join(names[:-1])} and {names[-1]}"
