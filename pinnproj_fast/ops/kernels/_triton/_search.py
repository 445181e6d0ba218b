"""The search for the clipped cells, with each step's arithmetic in one kernel.

The solvers in ops/bounded take some sixty launches a step, and this takes three. It serves the
ordinary call alone, and gives up on any row that needs care. Those solvers then start afresh.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import tensor

from .._passes import SETTLED, SUMS_PER_ROW, Pass, Table
from ._arguments import both
from ._clipped import CENTRE, IS_SKIPPED, MAP_SIZE, OFFSET, SCALE, run_pass
from ._launch import COMPILE_OPTIONS

SHIFT, FACTOR, POSITIVE_PART, BOTH = map(tl.constexpr, range(4))
DONE, SEARCHING, GIVEN_UP = map(tl.constexpr, range(3))
_MOST_STEPS, _ROWS = 24, 128


def search(
    table: Table, linear: Tensor | None, quadratic: Tensor | None, scales: bool
) -> tuple[Tensor, Tensor] | None:
    """The three rows of the maps, and the four of the sums under them."""
    kind = (
        FACTOR
        if scales
        else SHIFT
        if quadratic is None
        else POSITIVE_PART
        if linear is None
        else BOTH
    )
    maps = table.weight.new_empty(table.row_count, MAP_SIZE.value)
    sums, brackets = (maps.new_empty(len(maps), n) for n in (SUMS_PER_ROW, 2))
    statuses = maps.new_empty(triton.cdiv(len(maps), _ROWS), dtype=torch.int32)
    targets, found = [maps if x is None else x.contiguous() for x in (linear, quadratic)], sums
    for step in range(_MOST_STEPS):
        with torch.cuda.device(maps.device if maps.is_cuda else -1):
            advance[(len(statuses),)](
                found, sums, maps, brackets, *targets, statuses, len(maps), step,
                SETTLED[table.field.dtype], kind.value, _ROWS, **COMPILE_OPTIONS,
            )  # fmt: skip
        status = max(statuses.tolist()) if step else SEARCHING.value
        if status != SEARCHING.value:
            return (maps.T[:3], sums.T) if status == DONE.value else None
        found = run_pass(Pass.SUMS, table, maps, table.field).T
    return None


@triton.jit(do_not_specialize=["count", "step"])
def advance(
    found: tensor,
    sums: tensor,
    maps: tensor,
    brackets: tensor,
    linear: tensor,
    quadratic: tensor,
    statuses: tensor,
    count: tensor,
    step: tensor,
    close: tensor,
    KIND: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    """From the sums that the last pass has ``found`` to the next maps. Step zero sets the first."""
    row = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)
    own, bracket, zero = maps + row * MAP_SIZE, brackets + 2 * row, tl.zeros((ROWS,), tl.float64)
    if step == 0:
        # For both targets, a map that clips nothing gives the plain moments first.
        tl.store(own + CENTRE, zero, mask=row < count)
        tl.store(own + SCALE, zero + (KIND != BOTH), mask=row < count)
        tl.store(own + OFFSET, zero + (KIND == BOTH), mask=row < count)
        tl.store(own + IS_SKIPPED, zero, mask=row < count)
        tl.store(bracket, zero if KIND == FACTOR else zero - float("inf"), mask=row < count)
        tl.store(bracket + 1, zero + float("inf"), mask=row < count)
    else:
        live = tl.load(own + IS_SKIPPED, mask=row < count, other=1.0) == 0
        free = tl.load(found + 4 * row, mask=live, other=1.0)
        total = tl.load(found + 4 * row + 1, mask=live, other=0.0)
        squares = tl.load(found + 4 * row + 2, mask=live, other=0.0)
        bounded = tl.load(found + 4 * row + 3, mask=live, other=0.0)
        low, high = (
            tl.load(bracket, mask=live, other=0.0),
            tl.load(bracket + 1, mask=live, other=0.0),
        )
        if KIND == POSITIVE_PART:
            scale = tl.sqrt(tl.load(quadratic + row, mask=live, other=1.0) / squares)
            is_done, is_sound = live, (scale > 0) & (scale < float("inf")) & (bounded == 0)
            tl.store(own + SCALE, scale, mask=live)
        elif KIND == BOTH:  # The high end of the bracket holds the last step's free volume.
            mean, height = total / free, tl.load(linear + row, mask=live, other=0.0) / free
            square = tl.load(quadratic + row, mask=live, other=0.0) / free
            variance, wanted = squares / free - mean * mean, square - height * height
            scale, is_done = tl.sqrt(wanted / variance), both(~(free < high), step > 2)
            is_sound = (height > 0) & (wanted > 1e-9 * square) & (variance > 1e-9 * squares / free)
            is_sound = ~both(~is_sound, step > 1) & (bounded == 0)
            centre = tl.load(own + CENTRE, mask=live, other=0.0)
            moved = tl.where(is_done, centre, centre + mean)
            tl.store(own + CENTRE, moved, mask=live)
            tl.store(own + SCALE, scale, mask=both(live, step > 1))
            tl.store(
                own + OFFSET, height + (moved - centre - mean) * scale, mask=both(live, step > 1)
            )
            tl.store(bracket + 1, free, mask=live)
        else:  # Newton's method inside the bracket.
            place, target = (
                own + (SCALE if KIND == FACTOR else OFFSET),
                tl.load(linear + row, mask=live, other=0.0),
            )
            x, size = tl.load(place, mask=live, other=0.0), tl.abs(target)
            if KIND == FACTOR:
                slope, rest = total, target - bounded
            else:
                slope, rest = free, target - bounded - total
                spread = tl.maximum(free * (squares + x * (2 * total + free * x)), 0.0)
                size = tl.maximum(size, tl.sqrt(spread))
            gap, newton = rest - slope * x, rest / slope
            low, high = tl.where(gap > 0, x, low), tl.where(gap < 0, x, high)
            is_newton, is_done = (
                (low < newton) & (newton < high),
                (tl.abs(gap) <= close * size) | (newton == x),
            )
            x = tl.where(is_newton, newton, tl.where(is_done, x, (low + high) / 2))
            is_sound = (tl.abs(x) < float("inf")) & (gap == gap) & ((free > 0) | ~is_done)
            tl.store(place, x, mask=live)
            tl.store(bracket, low, mask=live)
            tl.store(bracket + 1, high, mask=live)
        tl.store(own + IS_SKIPPED, is_done.to(tl.float64), mask=live)
        for k in tl.static_range(4):
            tl.store(sums + 4 * row + k, tl.load(found + 4 * row + k, mask=live), mask=live)
        status = tl.where(
            live, tl.where(is_sound, tl.where(is_done, DONE, SEARCHING), GIVEN_UP), DONE
        )
        tl.store(statuses + tl.program_id(0), tl.max(status))
