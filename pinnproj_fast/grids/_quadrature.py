"""Which rule fits an axis: what its first and last points are to the domain's ends."""

import math
from typing import NamedTuple

import numpy as np

from ._grid import Array, Span, widths_between

GRIDS = ("auto", "cells", "nodes", "periodic")
DESCRIPTIONS = {
    "cells": "midpoint rule: the points are cell centres",
    "nodes": "trapezoid rule: the first and last points are on the ends",
    "periodic": "plain sum: one periodic end point is left out",
}
_MOST_DIGITS = 6


class AxisRule(NamedTuple):
    kind: str
    span: Span
    widths: Array
    is_guess: bool = False  # Neither the file nor the user has said what the points are.


def rule_for(kind: str, x: Array) -> AxisRule:
    before, after = x[1] - x[0], x[-1] - x[-2]
    ends = (x[0], x[-1]) if kind == "nodes" else (x[0] - before / 2, x[-1] + after / 2)
    span = (x[0], x[-1] + (before + after) / 2) if kind == "periodic" else ends
    return AxisRule(kind, (float(span[0]), float(span[1])), widths_between(x, ends))


def rule_of_edges(edges: Array) -> AxisRule:
    return AxisRule("cells", (float(edges[0]), float(edges[-1])), np.diff(edges))


def detect(x: Array, u: np.ndarray) -> str:
    """The kind of the axis ``x``, which is the first of ``u``.

    Values that repeat at the ends settle it. Otherwise domains tend to end at round numbers.
    """
    if repeats_end(u) and _passes_smoothly(u):
        return "nodes"
    digits = {kind: _digits(rule_for(kind, x).span) for kind in DESCRIPTIONS}
    step = x[1] - x[0]
    if np.ptp(np.diff(x)) > 1e-2 * step:
        return "cells" if digits["cells"] < digits["nodes"] else "nodes"
    digits["periodic"] = min(digits["periodic"], _digits((x[0] - step, x[-1])))
    if _is_small(np.abs(u[1] - u[0]) + np.abs(u[-1] - u[-2]), u[0] - u[-1], 0.2):
        del digits["periodic"]  # The values would jump there.
    roundest = [kind for kind, count in digits.items() if count == min(digits.values())]
    wraps = _is_small(2 * (u[0] - u[-1]) - (u[1] - u[0]) - (u[-1] - u[-2]), u[0] - u[-1], 0.5)
    if wraps and not repeats_end(u):
        return "cells" if roundest == ["cells"] else "periodic"
    return "nodes" if "nodes" in roundest else roundest[0]


def lacks_first_node(x: Array) -> bool:
    """Whether even points such as 0.05, 0.1 … 1 leave out the low end, and not the high one."""
    step = x[1] - x[0]
    return _digits((x[0] - step, x[-1])) < _digits((x[0], x[-1] + step))


def _passes_smoothly(u: np.ndarray) -> bool:
    """Whether the slope, or at a crest the curvature, goes on through a repeated end point."""
    bend = u[1] - 2 * u[0] + u[-2]
    beside = (u[2] - 2 * u[1] + u[0] + u[-1] - 2 * u[-2] + u[-3]) / 2
    return _is_small(bend, u[1] - u[0], 0.5) or _is_small(bend - beside, beside, 0.3)


def repeats_end(u: np.ndarray) -> bool:
    """Whether the first and last points agree far better than neighbours do."""
    steps = np.abs(u[1] - u[0]) + np.abs(u[-1] - u[-2])
    return bool(np.abs(u[0] - u[-1]).max() <= 1e-2 * steps.max() + 1e-7 * np.abs(u).max())


def _is_small(values: np.ndarray, beside: np.ndarray, fraction: float) -> bool:
    return bool(np.abs(values).sum() < fraction * np.abs(beside).sum())


def _digits(span: Span) -> int:
    """Decimal places, counted from the length's first digit, that the ends need.

    π counts as 1, and a power of two as round.
    """
    length = span[1] - span[0]
    if math.frexp(length)[0] == 0.5 and span[0] in (0, -length / 2):
        return 0
    for digits in range(_MOST_DIGITS):
        for unit in (1, math.pi):
            ends = np.array(span) / unit
            length = ends[1] - ends[0]
            step = 10.0 ** (math.floor(math.log10(length * 0.9)) - digits)
            if np.abs(ends - np.round(ends / step) * step).max() <= 1e-6 * length:
                return digits
    return _MOST_DIGITS
