"""Where a fit leaves its conditions out: near their jumps, and where two of them disagree.

No network can follow the solution there. The residual that remains would bias the unknowns toward
values that make the jump cost less. Leaving a condition out adds no bias, since the true solution
still meets the other conditions. The standard errors allow for the lost information.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch

from ..equations import Equation, Expression, Symbol, as_tensor, axes_of, differentiate, is_opaque
from ..grids import Array, Span
from ._boundary import Boundary, Side
from ._formulas import values_at

_REACH = 0.04  # The half-width of a gap, as a fraction of the axis.
# The initial values disagree with a boundary condition if its residual exceeds this fraction of the
# change that the fields' variation would cause in it.
_DISAGREEMENT = 0.01


class Gap(NamedTuple):
    """An interval of one axis in which a condition is left out.

    A gap in space applies to the initial condition. A gap in time applies to the boundary
    conditions on ``side``.
    """

    axis: int
    place: float
    reach: float
    side: Side | None

    @classmethod
    def around(
        cls, spans: Sequence[Span], axis: int, place: float, side: Side | None = None
    ) -> "Gap":
        return cls(axis, place, _REACH * (spans[axis][1] - spans[axis][0]), side)

    def holds(self, points: Array, spans: Sequence[Span]) -> np.ndarray:
        """For each row of (t, x, …), whether it lies in the gap."""
        is_near = np.abs(points[:, self.axis] - self.place) < self.reach
        if self.side is None:
            return is_near
        return is_near & (points[:, self.side.axis] == spans[self.side.axis][self.side.end])


def disagreements(
    boundary: Boundary,
    initial: Mapping[Symbol, Expression],
    spans: Sequence[Span],
    sizes: Mapping[str, float],
) -> Iterator[Gap]:
    """The gaps at each side whose conditions the initial values do not meet.

    ``sizes`` gives how much each field varies.
    """
    for side in boundary.walls:
        if any(_disagrees(x, side, initial, spans, sizes) for x in boundary.on(side)):
            yield Gap.around(spans, side.axis, spans[side.axis][side.end])
            yield Gap.around(spans, 0, spans[0][0], side)


def _disagrees(
    condition: Equation,
    side: Side,
    initial: Mapping[Symbol, Expression],
    spans: Sequence[Span],
    sizes: Mapping[str, float],
) -> bool:
    coords = [np.linspace(*span, 7)[1:-1] for span in spans]
    coords[0] = np.array(spans[0][:1])
    coords[side.axis] = np.array([spans[side.axis][side.end]])
    columns = [x.ravel() for x in np.meshgrid(*coords)]
    known = {}
    for symbol in condition.symbols:
        in_space = axes_of((0, *symbol.derivative[1:]))
        formula = initial.get(Symbol(symbol.field, (symbol.derivative[0], *[0] * (len(spans) - 1))))
        if formula is None or (in_space and is_opaque(formula)):
            return False
        for axis in in_space:
            formula = differentiate(formula, condition.axes, axis)
        known[symbol] = torch.tensor(values_at(formula, condition.axes, columns))
    at = list(map(torch.tensor, columns))
    allowed = np.zeros(condition.count)
    rows = condition.linearise(known, at)
    for row, (_, slopes) in enumerate(rows):
        for (field, orders), slope in slopes.items():
            length = math.prod((b - a) ** n for (a, b), n in zip(spans, orders, strict=True))
            allowed[row] += _DISAGREEMENT * float(slope.abs().max()) * sizes[field] / length
    return any(
        as_tensor(x, at[0]).abs().max() > most for (x, _), most in zip(rows, allowed, strict=True)
    )
