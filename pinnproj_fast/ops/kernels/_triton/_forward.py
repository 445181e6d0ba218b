"""The forward kernel. With a row's volume V = Σw, its mean μ and its variance σ², it writes

    y = (u − μ) · scale + linear/V,    scale = √(quadratic/V − |linear/V|²) / σ.

With ``linear`` alone the scale is one, and with ``quadratic`` alone, or a factor, μ counts as zero.
Without ``out`` it stores the two integrals instead.

A short row is read once, held in registers and written. A long one is summed tile by tile, and read
again from the L2 cache to be written, as _tickets.py describes.
"""

import triton
import triton.language as tl
from triton.language import tensor

from . import _moments
from ._float32 import from_root, on_line
from ._moments import Moments, merge_moments, store_moments, tile_moments
from ._rounding import round_balanced
from ._states import (
    BOTH,
    QUADRATIC,
    State,
    frame_of,
    load_state,
    row_state,
    store_state,
    with_ramps,
)
from ._tickets import (
    hand_over,
    has_all_sums,
    partial_sums,
    records_of,
    signal_of,
    take_tile,
    wait_for,
)
from ._tiles import (
    Tile,
    first_tile,
    is_finite,
    load,
    over_parts,
    part_pointers,
    per_row,
    row_offsets,
    store,
    tile_at,
    unit_weight,
    unmasked,
    weights,
    wide,
)

MOMENT_COUNT = tl.constexpr(_moments.MOMENT_COUNT)


@triton.jit(debug=True, do_not_specialize=["lanes", "blocks", "blocks_across", "chunks", "lag"])
def forward(
    field: tensor,
    out: tensor,
    weight: tensor,
    mask: tensor,
    unit: tensor,
    linear: tensor,
    quadratic: tensor,
    states: tensor,
    work: tensor,
    unit_number: tl.float64,
    linear_real: tl.float64,
    linear_imag: tl.float64,
    quadratic_number: tl.float64,
    tolerance: tl.float64,
    KIND: tl.constexpr,
    WEIGHT_ROUNDING: tl.constexpr,
    PIECES: tl.constexpr,
    IS_SHARED: tl.constexpr,
    layouts: tl.tuple,
    lanes: tensor,
    cells: tensor,
    blocks: tensor,
    blocks_across: tensor,
    chunks: tensor,
    lag: tensor,
    ROWS: tl.constexpr,
    PARTS: tl.constexpr,
    CELLS: tl.constexpr,
    DTYPE: tl.constexpr,
    INDEX: tl.constexpr,
    IS_FULL: tl.constexpr,
) -> None:
    """Each of ``unit``, ``linear`` and ``quadratic`` is in memory, or is None and has a number.

    ``debug`` keeps the assertions.
    """
    IS_PRECISE: tl.constexpr = out is None or out.dtype.element_ty.primitive_bitwidth > 16
    FIRST_READ: tl.constexpr = "" if out is None else "evict_last"
    writes, block, chunk = take_tile(work, blocks, chunks, lag, IS_SHARED)
    rows = first_tile(block, blocks_across, lanes, ROWS, PARTS, CELLS, INDEX)
    domain = weight, mask, unit_weight(unit, unit_number), cells
    targets = linear, quadratic, linear_real, linear_imag, quadratic_number, tolerance

    if work is None:  # Each row is one tile.
        tile = tile_at(rows, chunk, cells, IS_FULL)
        u = load(part_pointers(field, tile, layouts.field), tile.present, DTYPE, "")
        moments = tile_moments(u, weight, mask, tile, layouts, IS_PRECISE)
        if out is None:
            _store_integrals(moments, domain, targets, rows, layouts, WEIGHT_ROUNDING)
        else:
            state = _finish(states, moments, domain, targets, rows, layouts, KIND, WEIGHT_ROUNDING)
            _write(out, u, weight, mask, state, tile, chunk, layouts, KIND, PIECES, "")
    else:
        end = chunk + 1 if IS_SHARED else chunks
        if states is not None:
            kept = states
        else:  # The writers need the states even if no backward pass does.
            kept = partial_sums(work, blocks) + blocks.to(tl.int64) * chunks * (
                ROWS * PARTS * MOMENT_COUNT
            )
        if not IS_SHARED or not writes:
            records = records_of(work, block, blocks, chunks, ROWS, PARTS, MOMENT_COUNT)
            own = chunk
            while own < end:
                tile = tile_at(rows, own, cells, IS_FULL)
                u = load(part_pointers(field, tile, layouts.field), tile.present, DTYPE, FIRST_READ)
                sums = tile_moments(u, weight, mask, tile, layouts, IS_PRECISE)
                store_moments(records, own, chunks, sums)
                own += 1
            if has_all_sums(work, block, chunks, IS_SHARED):
                moments = merge_moments(records, chunks, weight is not None, CELLS)
                if out is None:
                    _store_integrals(moments, domain, targets, rows, layouts, WEIGHT_ROUNDING)
                else:
                    _finish(kept, moments, domain, targets, rows, layouts, KIND, WEIGHT_ROUNDING)
                    hand_over(work, block, blocks, IS_SHARED)
        if out is not None and (not IS_SHARED or writes):
            own = chunk
            while own < end:
                tile = tile_at(rows, own, cells, IS_FULL)
                pointers = part_pointers(field, tile, layouts.field)
                u = load(pointers, tile.present, DTYPE, "evict_first")
                if IS_SHARED:  # The tile loads while the program waits.
                    wait_for(signal_of(work, block, blocks), 1)
                state = load_state(kept, tile, layouts)
                _write(out, u, weight, mask, state, tile, own, layouts, KIND, PIECES, "evict_first")
                own += 1


@triton.jit
def _has_bad_weight(moments: Moments, unit: tensor, WEIGHT_ROUNDING: tl.constexpr) -> tensor:
    is_negative = moments.least_weight < moments.largest_weight * -WEIGHT_ROUNDING
    return (unit < 0) | is_negative | ~is_finite(moments.weight * unit)


@triton.jit
def _store_integrals(
    moments: Moments,
    domain: tl.tuple,
    integrals: tl.tuple,
    rows: Tile,
    layouts: tl.tuple,
    WEIGHT_ROUNDING: tl.constexpr,
) -> None:
    is_bad = _has_bad_weight(moments, domain[2], WEIGHT_ROUNDING)
    tl.device_assert(~(is_bad & rows.live), "Weights must be finite and not negative")
    unit = tl.where(is_bad, float("nan"), domain[2])
    total = moments.first + moments.weight * moments.origin
    squares = over_parts(unit * (moments.second + moments.origin * (moments.first + total)))
    linear = integrals[0] + row_offsets(rows, layouts.linear) + rows.part
    tl.store(linear, unit * total, mask=rows.live)
    tl.store(integrals[1] + row_offsets(rows, layouts.quadratic), squares, mask=rows.live)


@triton.jit
def _finish(
    states: tensor,
    moments: Moments,
    domain: tl.tuple,
    targets: tl.tuple,
    rows: Tile,
    layouts: tl.tuple,
    KIND: tl.constexpr,
    WEIGHT_ROUNDING: tl.constexpr,
) -> State:
    """Finds the rows' states, and stores them if there is a place.

    An impossible row is NaN, and trips an assertion that the host learns of at a later call.
    """
    number = tl.where(rows.part == 0, wide(targets[2]), wide(targets[3]))
    linear = per_row(targets[0], number, rows.part, rows, layouts.linear)
    quadratic = per_row(targets[1], wide(targets[4]), 0, rows, layouts.quadratic)
    is_bad = _has_bad_weight(moments, domain[2], WEIGHT_ROUNDING)
    wanted = linear, quadratic, wide(targets[5])
    state, is_bad = row_state(moments, is_bad, wanted, domain, rows, layouts, KIND)
    tl.device_assert(
        ~(is_bad & rows.live),
        "project needs weights >= 0, a volume V > 0, quadratic >= |linear|^2/V, and a sum to scale",
    )
    if states is not None:
        store_state(states, rows, layouts, state)
    return state


@triton.jit
def _write(
    out: tensor,
    u: tensor,
    weight: tensor,
    mask: tensor,
    state: State,
    tile: Tile,
    chunk: tensor,
    layouts: tl.tuple,
    KIND: tl.constexpr,
    PIECES: tl.constexpr,
    POLICY: tl.constexpr,
) -> None:
    counted = unmasked(mask, tile, layouts)
    if weight is not None:  # A cell that is not finite has weight zero, or has spoilt its row.
        counted &= is_finite(u)
    if KIND == BOTH:
        u = with_ramps(u, counted, state, tile, layouts)
    unit, origin, back, rest = frame_of(state, u.dtype, KIND)
    slope, intercept = state.scale * back, state.target_mean - rest * state.scale
    if out.dtype.element_ty.primitive_bitwidth > 16:
        y = tl.where(counted, on_line(u * unit - origin, slope, intercept), u)
    else:
        y = tl.where(counted, from_root(u * unit, origin, slope, intercept), u)
        w = weights(weight, tile, layouts, counted, u.dtype)
        HAS_LINEAR: tl.constexpr = KIND != QUADRATIC
        HAS_QUADRATIC: tl.constexpr = KIND >= QUADRATIC
        y = round_balanced(
            y, w, counted, chunk, out.dtype.element_ty, HAS_LINEAR, HAS_QUADRATIC, PIECES
        )
    store(part_pointers(out, tile, layouts.out), y, tile.present, POLICY)
