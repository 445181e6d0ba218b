"""The backward kernels of the closed form.

With the cotangent g and d = u − μ, ``backward`` writes the field's gradient

    scale · (g − w/V · (Σg + d · Σg·d / σ²)),

and those of the targets. The term in Σg is there only with ``linear``, and that in Σg·d only with
``quadratic``. Rows are shared among programs as in the forward kernel.
"""

import triton
import triton.language as tl
from triton.language import tensor

from ._float32 import exponent_of, power_of_two, usable
from ._states import BOTH, FACTOR, QUADRATIC, SHIFT, frame_of, load_state, with_ramps
from ._tickets import (
    hand_over,
    has_all_sums,
    load_shared,
    merged,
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
    row_offsets,
    store,
    tile_at,
    two_sums,
    unit_weight,
    unmasked,
    weights,
    without_gaps,
)

COTANGENT_SUM_COUNT = 2
_SUMS = tl.constexpr(COTANGENT_SUM_COUNT)


@triton.jit(do_not_specialize=["lanes", "blocks", "blocks_across", "chunks", "lag"])
def backward(
    field: tensor,
    cotangent: tensor,
    out: tensor,
    weight: tensor,
    mask: tensor,
    unit: tensor,
    by_linear: tensor,
    by_quadratic: tensor,
    states: tensor,
    work: tensor,
    unit_number: tl.float64,
    KIND: tl.constexpr,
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
    writes, block, chunk = take_tile(work, blocks, chunks, lag, IS_SHARED)
    rows = first_tile(block, blocks_across, lanes, ROWS, PARTS, CELLS, INDEX)
    operands, by_targets = (field, cotangent, weight, mask, states), (by_linear, by_quadratic)
    domain = weight, mask, unit_weight(unit, unit_number), cells

    if work is None:  # Each row is one tile.
        tile = tile_at(rows, chunk, cells, IS_FULL)
        read = _read(operands, tile, layouts, KIND, DTYPE, "")
        line = _pull_back(_tile_sums(read), states, by_targets, rows, layouts, KIND, DTYPE)
        _write(out, read, line, domain, states, tile, layouts, KIND, "")
    else:
        end = chunk + 1 if IS_SHARED else chunks
        records = records_of(work, block, blocks, chunks, ROWS, PARTS, _SUMS)
        if not IS_SHARED or not writes:
            own = chunk
            while own < end:
                tile = tile_at(rows, own, cells, IS_FULL)
                total, along = _tile_sums(_read(operands, tile, layouts, KIND, DTYPE, "evict_last"))
                tl.store(records + own, total)
                tl.store(records + chunks + own, along)
                own += 1
            if has_all_sums(work, block, chunks, IS_SHARED):
                sums = merged(records, chunks, rows.live, _SUMS, (CELLS + 7) // 8)
                slope, offset = _pull_back(sums, states, by_targets, rows, layouts, KIND, DTYPE)
                tl.debug_barrier()  # The results take the place of sums that every thread has read.
                tl.store(records, slope)
                tl.store(records + chunks, offset)
                hand_over(work, block, blocks, IS_SHARED)
        if not IS_SHARED or writes:
            own = chunk
            while own < end:
                tile = tile_at(rows, own, cells, IS_FULL)
                read = _read(operands, tile, layouts, KIND, DTYPE, "evict_first")
                if IS_SHARED:  # The tile loads while the program waits.
                    wait_for(signal_of(work, block, blocks), 1)
                line = load_shared(records, rows.live), load_shared(records + chunks, rows.live)
                _write(out, read, line, domain, states, tile, layouts, KIND, "evict_first")
                own += 1


@triton.jit
def _read(
    operands: tl.tuple,
    tile: Tile,
    layouts: tl.tuple,
    KIND: tl.constexpr,
    DTYPE: tl.constexpr,
    POLICY: tl.constexpr,
) -> tl.tuple:
    """The cotangent, the field in its row's frame, and which cells count."""
    g = load(part_pointers(operands[1], tile, layouts.cotangent), tile.present, DTYPE, POLICY)
    counted, pointers = (
        unmasked(operands[3], tile, layouts),
        part_pointers(operands[0], tile, layouts.field),
    )
    if KIND != SHIFT:
        u = load(pointers, tile.present, DTYPE, POLICY)
        if operands[2] is not None:
            counted = without_gaps(counted, u, weights(operands[2], tile, layouts, counted, DTYPE))
        state = load_state(operands[4], tile, layouts)
        if KIND == BOTH:
            u = with_ramps(u, counted, state, tile, layouts)
        unit, origin, _, _ = frame_of(state, DTYPE, KIND)
        near = u * unit - origin
    else:  # The gradient of a shift does not depend on the field, which is read only for gaps.
        near = tl.zeros((1, 1, 1), DTYPE)
        if operands[2] is not None:
            w = weights(operands[2], tile, layouts, counted, DTYPE)
            counted = without_gaps(counted, load(pointers, counted & (w <= 0), DTYPE, POLICY), w)
    return g, near, counted


@triton.jit
def _tile_sums(read: tl.tuple) -> tl.tuple:
    g, near, counted = read
    total, along = two_sums(tl.where(counted, g, 0.0), tl.where(counted, g * near, 0.0))
    return total.to(tl.float64), along.to(tl.float64)


@triton.jit
def _pull_back(
    sums: tl.tuple,
    states: tensor,
    by_targets: tl.tuple,
    tile: Tile,
    layouts: tl.tuple,
    KIND: tl.constexpr,
    DTYPE: tl.constexpr,
) -> tl.tuple:
    """Stores the targets' gradients if they have a place, from Σg and Σg·near.

    Returns the slope and the offset in the field's gradient, gain · (g + w (slope · near +
    offset)).
    """
    state, total, along = load_state(states, tile, layouts), sums[0], sums[1]
    _, _, back, rest = frame_of(state, DTYPE, KIND)
    zeros, scale, spread = tl.zeros_like(total), state.scale, state.spread
    per_volume = tl.where(state.volume == 0, 0.0, 1 / state.volume)
    by_mean, by_variance, slope, offset = total, zeros, zeros, zeros
    if KIND != SHIFT:
        ratio = tl.where(spread == 0, 0.0, over_parts(along * back - rest * total) / spread)
    if KIND == FACTOR:
        by_mean, offset = ratio, -ratio
    else:
        if KIND >= QUADRATIC:
            # At a target variance of zero the scale has no derivative. Zero keeps training finite.
            by_variance = tl.where(scale == 0, 0.0, ratio / (2 * scale))
            by_mean = total - 2 * state.target_mean * by_variance
            slope, offset = -ratio * back, ratio * rest
        if KIND != QUADRATIC:
            offset -= total
    if by_targets[0] is not None:
        pointers = by_targets[0] + row_offsets(tile, layouts.linear) + tile.part
        tl.store(pointers, by_mean * per_volume, mask=tile.live)
        pointers = by_targets[1] + row_offsets(tile, layouts.quadratic) + 0 * tile.part
        tl.store(pointers, by_variance * per_volume, mask=tile.live & (tile.part == 0))
    return slope * per_volume, offset * per_volume


@triton.jit
def _write(
    out: tensor,
    read: tl.tuple,
    line: tl.tuple,
    domain: tl.tuple,
    states: tensor,
    tile: Tile,
    layouts: tl.tuple,
    KIND: tl.constexpr,
    POLICY: tl.constexpr,
) -> None:
    g, near, counted = read
    slope, offset = line
    state, unit = load_state(states, tile, layouts), domain[2]
    w = weights(domain[0], tile, layouts, counted, g.dtype)
    if (
        domain[0] is not None
    ):  # The weights are brought near one, so that float32 holds their factor.
        exponent = exponent_of(state.volume) - exponent_of(unit * domain[3])
        exponent = usable(exponent, g.dtype)
        w = tl.where(w < 0, 0.0, w) * power_of_two(-exponent, g.dtype)
        unit *= power_of_two(exponent, tl.float64)
    correction = (offset * unit).to(g.dtype)
    if KIND >= QUADRATIC:
        correction += (slope * unit).to(g.dtype) * near
    # A fallback row is differentiated as if it had come in at its final size.
    gain = tl.where(state.is_ramp != 0, 1.0, state.scale).to(g.dtype)
    by_field = tl.where(counted, gain * (g + w * correction), g)
    store(part_pointers(out, tile, layouts.out), by_field, tile.present, POLICY)


@triton.jit(do_not_specialize=["lanes", "blocks", "blocks_across", "chunks", "lag"])
def spread_factors(
    field: tensor,
    out: tensor,
    weight: tensor,
    mask: tensor,
    unit: tensor,
    first: tensor,
    second: tensor,
    states: tensor,
    unit_number: tl.float64,
    OF_WEIGHT: tl.constexpr,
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
    """The gradient of first · Σwy + second · Σwy², where each row has its own two factors.

    By the field it is w (first + 2 second · y), and by the weight y (first + second · y). Here y is
    the field, or with ``states`` its projection. A few float64 operations keep the whole range.
    """
    rows = first_tile(tl.program_id(0) // chunks, blocks_across, lanes, ROWS, PARTS, CELLS, INDEX)
    tile = tile_at(rows, tl.program_id(0) % chunks, cells, IS_FULL)
    counted = unmasked(mask, tile, layouts)
    y = load(part_pointers(field, tile, layouts.field), tile.present, tl.float64, "")
    first = tl.load(
        first + row_offsets(tile, layouts.linear) + tile.part, mask=tile.live, other=0.0
    )
    second = tl.load(second + row_offsets(tile, layouts.quadratic), mask=tile.live, other=0.0)
    if OF_WEIGHT:
        counted &= is_finite(y)
        if states is not None:
            state = load_state(states, tile, layouts)
            y = with_ramps(y, counted, state, tile, layouts)
            y = (y - state.centre - state.remainder) * state.scale + state.target_mean
        gradient = y * (first + second * y)
    else:
        w = weights(weight, tile, layouts, counted, tl.float64) * unit_weight(unit, unit_number)
        counted &= w > 0
        gradient = w * (first + 2 * second * y)
    store(part_pointers(out, tile, layouts.out), tl.where(counted, gradient, 0.0), tile.present, "")
