"""How smooth an unknown function is taken to be, by the evidence of the data (MacKay, 1992)."""

from collections.abc import Mapping
from functools import reduce
from itertools import product

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from ...grids import Array
from ...problems import Unknown, Unknowns

Smoothness = Mapping[str, tuple[float, ...]]  # A series's amplitude and rate of decay, by name.

# Each round tries these factors on the amplitude, with each of these rates.
_FACTORS = 0.1, 0.3, 0.6, 1.0, 1.7, 3.0, 10.0
_RATES = 0.0, 0.1, 0.2, 0.3, 0.45, 0.7, 1.0
_LEAST_AMPLITUDE = 1e-2
_LEAST_DEVIATION = 1e-9


def prior_precisions(unknowns: Unknowns, smoothness: Smoothness, size: int) -> Array:
    """The prior's precision for each fitted number. It is zero for constants and mean levels."""
    precisions = np.zeros(size)
    for unknown, rows in unknowns.slices.items():
        if unknown.bases:
            precisions[rows] = _precisions(unknown, *smoothness[unknown.name])
    return precisions


def likeliest_smoothness(
    unknowns: Unknowns, smoothness: Smoothness, information: Array, estimates: Array
) -> Smoothness:
    """``information`` is the data's alone. ``estimates`` are the best under the present prior."""
    scales = np.abs(information.diagonal()).clip(1e-300) ** -0.5
    before = prior_precisions(unknowns, smoothness, estimates.size)
    pull = scales * (information @ estimates + before * estimates)
    scaled = information * scales * scales[:, None] + 1e-10 * np.eye(scales.size)

    def evidence(choice: Smoothness) -> float:
        precisions = prior_precisions(unknowns, choice, estimates.size)
        try:
            factor = cho_factor(scaled + np.diag(precisions * scales**2))
        except (LinAlgError, ValueError):
            return -np.inf
        volume = np.log(precisions[precisions > 0]).sum() - 2 * np.log(factor[0].diagonal()).sum()
        return float(pull @ cho_solve(factor, pull) + volume)

    for unknown in (x for x in unknowns.each if x.bases):
        amplitude = smoothness[unknown.name][0]
        least = 0.0 if unknown.is_unbounded else _LEAST_AMPLITUDE
        pairs = product((max(amplitude * x, least) for x in _FACTORS), _RATES)
        smoothness = max(
            [smoothness, *({**smoothness, unknown.name: x} for x in pairs)], key=evidence
        )
    return smoothness


def _precisions(unknown: Unknown, amplitude: float, rate: float) -> Array:
    waves = np.sqrt(reduce(np.add.outer, (x.waves**2.0 for x in unknown.bases))).ravel()[1:]
    deviations = np.maximum(np.exp(-rate * (waves - 1)) / waves, _LEAST_DEVIATION)
    return np.append(0.0, (amplitude * deviations) ** -2.0)
