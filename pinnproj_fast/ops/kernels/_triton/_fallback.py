"""The search's replacement for a row that has no nearest point, as in ops/rowwise/_fit.py."""

import triton
import triton.language as tl
from triton.language import tensor

from ._records import CHOSEN_CELL, FALLBACK, RESIZE, load_map
from ._states import BOTH
from ._table import (
    Place,
    cells_of,
    pointers_to,
    read,
)
from ._tickets import load_shared
from ._tiles import wide


@triton.jit
def fall_back(
    pointers: tensor,
    u: tensor,
    counted: tensor,
    position: tl.tuple,
    record: tensor,
    phase: tensor,
    KIND: tl.constexpr,
    IS_BOUNDED: tl.constexpr,
) -> tensor:
    """Writes the replacement of each row that has no nearest point, and returns the new tile."""
    part, cell, live = position
    if phase == RESIZE:  # Without bounds, or rounding would decide which cells have a derivative.
        centre, scale, offset = load_map(record, live)
        values = (u - centre) * scale + offset
    else:
        if KIND == BOTH:
            shape = cell.to(tl.float64)
        elif IS_BOUNDED:
            chosen = load_shared(record + CHOSEN_CELL, live)
            shape = tl.where(chosen < 0, u == 0, cell.to(tl.float64) == chosen).to(tl.float64)
        else:
            shape = wide(1.0)
        values = tl.where(part == 0, shape, tl.zeros_like(u))
    is_replaced = counted & (load_shared(record + FALLBACK, live) != 0)
    values = values.to(pointers.dtype.element_ty)
    tl.debug_barrier()  # In a small tile several threads read the same cell.
    tl.store(pointers, values, mask=is_replaced)
    return tl.where(is_replaced, values.to(tl.float64), u)


@triton.jit
def choose_cell(
    record: tensor,
    operands: tl.tuple,
    place: Place,
    row: tensor,
    live: tensor,
    WEIGHT_VARIES: tl.constexpr,
    CELLS: tl.constexpr,
) -> None:
    """For a row with no positive cell, records the first that is cheapest to raise.

    If the row has zeros, it records −1, which stands for all of them. This is rare, so one
    program goes over the whole row.
    """
    field, weight, order, strides = operands
    best = tl.full(row.shape, -float("inf"), tl.float64)
    chosen, number = tl.zeros_like(best), place.first
    while number < place.first + place.tiles:
        cell, exists = cells_of(number, place, order, CELLS)
        u = load_shared(pointers_to(field, strides[0], row, cell), live & exists).to(tl.float64)
        w = read(weight, strides[1], row, cell, live, exists, WEIGHT_VARIES)
        cost = tl.where(live & exists & (w > 0), u * tl.sqrt(tl.maximum(w, 0.0)), -float("inf"))
        most = tl.max(cost, 2, keep_dims=True)
        first = tl.min(tl.where(cost == most, cell.to(tl.float64), float("inf")), 2, keep_dims=True)
        chosen, best = tl.where(most > best, first, chosen), tl.maximum(most, best)
        number += 1
    tl.store(record + CHOSEN_CELL, tl.where(best == 0, -1.0, chosen), mask=live)
