"""A line search for the strong Wolfe conditions (Nocedal and Wright, algorithms 3.5 and 3.6).

Those of SciPy and torch interpolate through NaN and infinity. This one takes either as a step too
far. Every test in it is relative, so the scale of the loss does not matter.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from ._budget import Sample
from ._vectors import Vector, dot

SUFFICIENT_DECREASE = 1e-4
CURVATURE = 0.9
_MAX_TRIALS = 25
_MAX_GROWTH = 10.0
# A trial keeps this fraction of the bracket from each end, so that the bracket shrinks.
_MARGIN = 0.1

Evaluate = Callable[[Vector], Sample | None]  # None ends the search with no result.


class _Trial(NamedTuple):
    step: float
    slope: float
    sample: Sample


def strong_wolfe(evaluate: Evaluate, start: Sample, direction: Vector) -> Sample | None:
    """A point that meets both conditions; failing that a sufficient decrease; failing that None."""
    origin = _Trial(0.0, dot(start.gradient, direction), start)
    if not origin.slope < 0:
        return None
    step = 1.0
    low, high = origin, None  # The best sufficient decrease, and a trial beyond a minimum.
    for _ in range(_MAX_TRIALS):
        if (sample := evaluate(start.parameters + step * direction)) is None:
            return None
        trial = _Trial(step, dot(sample.gradient, direction), sample)
        enough = start.value + SUFFICIENT_DECREASE * step * origin.slope
        previous = low
        if sample.value > enough or sample.value >= low.sample.value:
            high = trial
        elif abs(trial.slope) <= -CURVATURE * origin.slope:
            return sample
        else:
            if trial.slope * (step - low.step) > 0:
                high = low
            low = trial

        if high is None:
            step = _cubic_minimum(previous, low, 2 * step, _MAX_GROWTH * step, _MAX_GROWTH * step)
            continue
        width = high.step - low.step
        if abs(width * origin.slope) <= math.ulp(start.value):
            break  # What is left to gain is below the value's rounding.
        near, far = low.step + _MARGIN * width, high.step - _MARGIN * width
        if near == low.step:
            break
        if high.sample.value == math.inf:
            step = near if low is origin else low.step + width / 2
        else:
            step = _cubic_minimum(low, high, min(near, far), max(near, far), low.step + width / 2)
    return None if low is origin else low.sample


def _cubic_minimum(a: _Trial, b: _Trial, least: float, most: float, otherwise: float) -> float:
    """The minimum of the cubic through two trials, within bounds."""
    bend = a.slope + b.slope - 3 * (b.sample.value - a.sample.value) / (b.step - a.step)
    size = max(abs(bend), abs(a.slope), abs(b.slope))  # Squares of the slopes could overflow.
    bend, first, second = bend / size, a.slope / size, b.slope / size
    discriminant = bend * bend - first * second
    if not discriminant >= 0:
        return otherwise
    root = math.copysign(math.sqrt(discriminant), b.step - a.step)
    divisor = second - first + 2 * root
    if divisor == 0:
        return otherwise
    return min(max(b.step - (b.step - a.step) * (second + root - bend) / divisor, least), most)
