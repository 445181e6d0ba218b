"""Interval arithmetic: the values that each part of a formula can take over a box.

It finds the peak of a narrow pulse that falls between all samples.
"""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ._complex import Complex, as_tensor, is_complex
from ._expression import Call, Expression, calls_in

# Shaped 2 × boxes: the low and the high ends. Those of complex values bound each part.
Interval = Tensor

_TINY = 1e-300


def intervals(expression: Expression, boxes: Mapping[str, Interval]) -> dict[Call, Interval]:
    """For each call of a formula in the coordinates."""
    like = next(iter(boxes.values()))
    found: dict[Any, Interval] = dict(boxes)
    for part in calls_in(expression):
        arguments = [found[x] if x in found else as_tensor(x, like) for x in part.arguments]
        candidates = [_candidates(x, is_alone=len(arguments) == 1) for x in arguments]
        choices = torch.cartesian_prod(*(torch.arange(len(x)) for x in candidates))
        columns = choices.reshape(-1, len(arguments)).T
        chosen = [x[column] for x, column in zip(candidates, columns, strict=True)]
        values = part.function(*(Complex.of(x) if is_complex(x) else x for x in chosen))
        found[part] = extremes(as_tensor(values, chosen[0].real))
    return found


def extremes(values: Tensor) -> Interval:
    """Over the first axis, and without NaN."""
    if values.is_complex():
        return torch.complex(extremes(values.real), extremes(values.imag))
    low, high = (values.nan_to_num(x, math.inf, -math.inf) for x in (math.inf, -math.inf))
    return torch.stack([low.amin(0), high.amax(0)])


def _candidates(interval: Interval, is_alone: bool) -> Tensor:
    """Each function is monotone between the ends, zero and the multiples of π/2."""
    if interval.is_complex():
        real, imag = (_candidates(part, False)[:3] for part in (interval.real, interval.imag))
        return torch.complex(real.repeat(3, 1), imag.repeat_interleave(3, 0))
    low, high = interval
    inner = [torch.full_like(low, _TINY), torch.full_like(low, -_TINY)]
    if is_alone:
        inner += [((low / (math.pi / 2)).ceil() + k) * (math.pi / 2) for k in range(4)]
    return torch.cat([interval, torch.stack(inner).clamp(low, high)])
