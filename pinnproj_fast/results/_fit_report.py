"""A fit's estimates for the metrics, and the faults that only a fit can have."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..grids import Array
from ..models import FittedUnknown
from ..problems import Definition, Unknowns
from ._metrics import TOLERANCE, percent
from ._misfit import Misfit

_ENTANGLED = 0.95  # An unknown that correlates more with an undetermined one is named with it.
_WELL_ABOVE = 1.3  # A misfit is too large at this many times the stated noise, plus chance.
_LEAST_FREEDOM = 5  # The noise cannot be estimated from fewer degrees of freedom.


class FitEvidence(NamedTuple):
    """What the verdict knows of a fit and not of a solve."""

    covariance: Array
    misfits: Mapping[str, Misfit]
    rival: Array | None  # The coefficients from another start that fits as well, and disagrees.

    def in_words(self) -> str:
        misfit = max(x.rms / x.variation for x in self.misfits.values())
        return f"it misses the observations by {percent(misfit)} of their variation"


def estimates_of(unknowns: Unknowns, covariance: Array) -> list[FittedUnknown]:
    return [
        FittedUnknown(unknown, unknowns.coefficients[part], covariance[part, part])
        for unknown, part in unknowns.slices.items()
    ]


def report_fit(
    problem: Definition, covariance: Array, misfits: Mapping[str, Misfit]
) -> dict[str, Any]:
    unknowns = problem.unknowns
    observations = problem.observations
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
                "noise_drifts": x.is_drifting,
                "reduced_chi_square": x.ratio**2 if x.is_stated else None,
            }
            for field, x in misfits.items()
        },
        "observations_note": " ".join(observations.notes) or None,
        "error_estimate": max(errors),
        "error_estimate_note": "This is the error that the noise causes near the observations. "
        "Far from them, the error may be much larger.",
    }


def estimates_in_words(metrics: Mapping[str, Any]) -> list[str]:
    lines = []
    for name, each in metrics.get("unknowns", {}).items():
        value, error = each["value"], each["standard_error"]
        if isinstance(value, list):
            axes = ", ".join(key for key in each if key not in ("value", "standard_error"))
            lines.append(f"{name}({axes}) runs from {np.min(value):.4g} to {np.max(value):.4g}")
        elif not error:
            lines.append(f"{name} = {value:.4g}, undetermined")
        else:
            digits = int(np.clip(np.ceil(np.log10(abs(value) / error + 1)) + 1, 3, 12))
            lines.append(f"{name} = {value:#.{digits}g} ± {error:.2g}")
    return lines


def fit_faults(problem: Definition, fit: FitEvidence, error: float) -> Iterator[str]:
    """What is wrong with a fit that has ended by itself. ``error`` is the checks' estimate."""
    assert problem.unknowns is not None
    for field, misfit in fit.misfits.items():
        yield from _misfit_faults(field, misfit)
    yield from _undetermined(problem.unknowns, fit.covariance)
    if fit.rival is not None:
        pairs = problem.unknowns.slices.items()
        values = [f"{x.name} = {x.values(fit.rival[rows][:1])[0]:.3g}" for x, rows in pairs]
        yield (
            f"The starts of the fit disagree: one ends at {', '.join(values)}, and fits about as "
            "well. Give more observations or conditions, or a range for each unknown."
        )
    if not error <= max(TOLERANCE, *(x.noise / x.variation for x in fit.misfits.values())):
        yield (
            "The fit bends the equation or its conditions, which may mean an error of "
            f"{percent(error)}. Check them and their units against the observations, or try a "
            "shorter time."
        )


def _misfit_faults(field: str, misfit: Misfit) -> Iterator[str]:
    if misfit.is_stated and misfit.ratio > _WELL_ABOVE + misfit.chance:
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
    """A message for the unknowns whose interval has no bound, or reaches the end of their range."""
    correlations = _correlations(unknowns, covariance, of_functions=True)
    vague = {}
    for estimate in estimates_of(unknowns, covariance):
        unknown = estimate.unknown
        values, errors = estimate.table()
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
    """The correlations between the constants. ``of_functions`` adds the functions' mean levels."""
    rows = {x: part.start for x, part in unknowns.slices.items() if of_functions or not x.bases}
    signs = np.array([np.sign(x.slopes(np.zeros(1))[0]) for x in rows])
    block = covariance[np.ix_([*rows.values()], [*rows.values()])]
    scales = signs / np.sqrt(block.diagonal())
    matrix = (block * scales * scales[:, None]).clip(-1, 1)
    names = [x.name for x in rows]
    pairs = zip(names, matrix.tolist(), strict=True)
    return {name: dict(zip(names, row, strict=True)) for name, row in pairs}


def _joined(names: Sequence[str]) -> str:
    return f"{', '.join(names[:-1])} and {names[-1]}"
