"""What the search keeps of each row between two rounds, and how a round changes that."""

import triton
import triton.language as tl
from triton.language import tensor

from ._states import BOTH, FACTOR, QUADRATIC, SHIFT
from ._steps import (
    FAILED,
    NEEDS_FALLBACK,
    SEARCHING,
    SETTLED,
    pooled,
    start_factor,
    start_quadratic,
    start_shift,
    step_both,
    step_factor,
    step_quadratic,
    step_shift,
)
from ._tickets import load_shared
from ._tiles import is_any, is_finite

# A block's phases. The first three all measure it.
MEASURE, REPLACE, RESIZE, SEARCH, PHASES = map(tl.constexpr, range(5))
MOST_ROUNDS = tl.constexpr(400)
# The columns of each row's record. FALLBACK is REPLACE or RESIZE once that phase is due for the
# row.
MAP, SUMS, MEMORY, STATUS, FALLBACK, CHOSEN_CELL, RECORD_SIZE = map(
    tl.constexpr, (0, 3, 7, 12, 13, 14, 15)
)


@triton.jit
def load_map(record: tensor, live: tensor) -> tl.tuple:
    own = record + MAP
    return load_shared(own, live), load_shared(own + 1, live), load_shared(own + 2, live)


@triton.jit
def advance(
    record: tensor,
    live: tensor,
    phase: tensor,
    turn: tensor,
    sums: tl.tuple,
    given: tl.tuple,
    KIND: tl.constexpr,
    IS_BOUNDED: tl.constexpr,
    IS_NARROW: tl.constexpr,
    PARTS: tl.constexpr,
) -> tensor:
    """Starts each row's search or takes its next step, stores that, and returns its status."""
    linear, quadratic, tolerance, close = given
    zeros = tl.zeros_like(linear)
    if phase == SEARCH:
        before = load_shared(record + STATUS, live).to(tl.int32)
        own = record + MEMORY
        memory = (
            load_shared(own, live),
            load_shared(own + 1, live),
            load_shared(own + 2, live),
            load_shared(own + 3, live),
            load_shared(own + 4, live),
        )
        row_map = load_map(record, live)
        if KIND == FACTOR:
            row_map, memory, status = step_factor(row_map, memory, sums, linear, close, tolerance)
        elif KIND == SHIFT:
            row_map, memory, status = step_shift(row_map, memory, sums, linear, close)
        elif KIND == QUADRATIC:
            row_map, memory, status = step_quadratic(memory, sums, quadratic, PARTS)
        else:
            has_fallen_back = load_shared(record + FALLBACK, live) != 0
            row_map, memory, status = step_both(
                row_map, memory, sums, given, has_fallen_back, IS_BOUNDED, PARTS
            )
        status = tl.where((status == SEARCHING) & (zeros + turn >= MOST_ROUNDS), FAILED, status)
        changes = before == SEARCHING
        status = tl.where(changes, status, before)
    else:
        if KIND == FACTOR:
            row_map, memory, status = start_factor(sums, linear, IS_BOUNDED)
        elif KIND == SHIFT:
            row_map, memory, status = start_shift(
                sums, linear, tolerance, IS_NARROW and not IS_BOUNDED
            )
        else:
            row_map, memory, status = start_quadratic(
                sums, linear, quadratic, tolerance, KIND == BOTH, IS_BOUNDED, PARTS
            )
        # A row with no volume is left as it is, if its targets ask for nothing. A value or a target
        # that is not finite spoils its row, which is no failure.
        volume, total, _, _ = sums
        is_asked = pooled((tl.abs(linear) > 0).to(tl.float64), PARTS) > 0
        is_empty = (volume == 0) & ~(is_asked | (tl.abs(quadratic) > 0))
        is_spoilt = ~is_finite(total + linear + quadratic)
        if KIND >= QUADRATIC:
            is_spoilt = pooled(is_spoilt.to(tl.float64), PARTS) > 0
        status = tl.where(
            (volume > 0) & is_finite(volume), tl.where(is_spoilt, SETTLED, status), FAILED
        )
        status = tl.where(is_empty, SETTLED, status)
        centre, scale, offset = row_map
        scale = tl.where(is_empty, 1.0, tl.where(is_spoilt, float("nan"), scale))
        row_map = tl.where(is_empty, 0.0, centre), scale, tl.where(is_empty, 0.0, offset)
        is_free = is_finite(offset) & ~is_empty
        sums = tl.where(is_free, volume, 0.0), tl.where(is_free, total, 0.0), zeros, zeros
        changes = zeros == 0
    tl.debug_barrier()  # Several threads read each record, and must have done so before it changes.
    changes &= live
    tl.store(record + MAP, row_map[0], mask=changes)
    tl.store(record + MAP + 1, tl.where(status == FAILED, float("nan"), row_map[1]), mask=changes)
    tl.store(record + MAP + 2, row_map[2], mask=changes)
    for k in tl.static_range(len(sums)):
        tl.store(record + SUMS + k, sums[k], mask=changes)
    for k in tl.static_range(len(memory)):
        tl.store(record + MEMORY + k, memory[k], mask=changes)
    tl.store(record + STATUS, status.to(tl.float64), mask=changes)
    return status


@triton.jit
def next_phase(record: tensor, live: tensor, status: tensor) -> tensor:
    """The block's next phase, or MEASURE if it has finished."""
    phase = tl.full((), SEARCH, tl.int64)
    if not is_any(live & (status == SEARCHING)):
        fallback = load_shared(record + FALLBACK, live).to(tl.int32)
        is_replaced = live & (status == NEEDS_FALLBACK) & (fallback == 0)
        phase = tl.where(is_any(fallback == REPLACE), RESIZE, MEASURE).to(tl.int64)
        phase = tl.where(is_any(is_replaced), REPLACE, phase)
        tl.debug_barrier()
        tl.store(
            record + FALLBACK,
            tl.zeros(record.shape, tl.float64) + phase,
            mask=is_replaced | (fallback == REPLACE),
        )
    return phase
