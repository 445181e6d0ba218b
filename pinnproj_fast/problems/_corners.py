"""The walls whose conditions the initial values do not meet, so that a thin layer forms there."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import torch

from ..equations import Equation, Expression, Symbol, as_tensor, axes_of, differentiate, is_opaque
from ..grids import Span
from ._boundary import Boundary, Side
from ._formulas import values_at

# The initial values disagree with a boundary condition if its residual exceeds this fraction of the
# change that the fields' variation would cause in it.
_DISAGREEMENT = 0.03


def disagreeing_sides(
    boundary: Boundary,
    initial: Mapping[Symbol, Expression],
    spans: Sequence[Span],
    sizes: Mapping[str, float],
) -> Iterator[Side]:
    """``sizes`` gives how much each field varies."""
    for side in boundary.walls:
        if any(_disagrees(x, side, initial, spans, sizes) for x in boundary.on(side)):
            yield side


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
