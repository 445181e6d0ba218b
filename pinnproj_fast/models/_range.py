"""The places and times that a model was trained for. Beyond them its numbers mean nothing."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._errors import InputError
from ..grids import Span

# A value may lie this share of an axis's length beyond it, since text rounds the axis's ends.
_SLACK = 1e-6


class TrainedRange(NamedTuple):
    axes: Sequence[str]
    spans: Sequence[Span]
    periodic: Sequence[bool]  # A periodic axis wraps, so no value lies beyond it.
    planned_end: float  # The problem's last time. A run that stopped short did not reach it.

    def outside(self, axis: int, values: Tensor) -> Tensor:
        """Which values lie beyond the axis, by more than their own type would round its ends."""
        if self.periodic[axis]:
            return torch.zeros_like(values, dtype=torch.bool)
        low, high = self.spans[axis]
        rounding = torch.finfo(values.dtype).eps if values.is_floating_point() else 0.0
        slack = _SLACK * (high - low) + rounding * max(abs(low), abs(high))
        values = values.double()
        return (values < low - slack) | (values > high + slack)

    def require_inside(self, arguments: Sequence[Tensor]) -> None:
        for axis, given in enumerate(arguments):
            values = torch.func.debug_unwrap(given).detach()
            if (found := values[self.outside(axis, values)]).numel():
                raise InputError(self._refusal(axis, found[0].item()))

    def _refusal(self, axis: int, value: float) -> str:
        low, high = self.spans[axis]
        if axis == 0 and high < min(value, self.planned_end):
            remedy = f"Its run stopped before {self.planned_end:.12g}, so train it further"
        else:
            remedy = "Stay within it, or train on a larger one"
        return (
            f"{self.axes[axis]} = {value:.12g} is outside the model's range, {low:.12g} to "
            f"{high:.12g}. {remedy}. In Python, extrapolate=True gives the network's guess."
        )
