"""The kernel that visits the cells. A program takes one tile: a chunk of a few rows.

It runs twice. First it leaves each tile's sums in ``partials``. Then, once ``finish`` has made a
line for each row from those, it writes the result. There are no atomics, so that is repeatable.
"""

import triton
import triton.language as tl
from triton.language import tensor

from .._tasks import Task
from . import _arguments as at
from ._arguments import both, plain
from ._finish import IS_RAMP, STATE_SIZE
from ._tiles import (
    load,
    of_row,
    on_line,
    scale_weights,
    split_sum,
    store,
    store_cotangent_sums,
    store_moments,
    times_power,
)

INTEGRALS, INTEGRALS_BACKWARD, PROJECT, PROJECT_BACKWARD, WEIGHT_GRADIENT = (
    tl.constexpr(int(task)) for task in Task
)
# What is known of the field, the cotangent and the result. DENSE: each row is contiguous, and
# starts and ends on a multiple of four. INTERLEAVED: neighbouring rows are neighbours in memory.
STRIDED, DENSE, INTERLEAVED = map(tl.constexpr, range(3))


@triton.jit
def _cell_offsets(cells: tensor, sizes: tl.tuple, strides: tl.tuple) -> tensor:
    offsets = cells * plain(strides[0])
    if plain(sizes[1]) != 1:
        rest = cells // plain(sizes[0])
        third = rest // plain(sizes[1])
        offsets = (cells - rest * plain(sizes[0])) * plain(strides[0]) + third * plain(strides[2])
        offsets += (rest - third * plain(sizes[1])) * plain(strides[1])
    return offsets[None, None, :]


@triton.jit
def _row_offsets(rows: tl.tuple, strides: tl.tuple, ORDER: tl.constexpr) -> tensor:
    """The tile's rows lie along the first axis of rows alone."""
    along = rows[0] if ORDER == INTERLEAVED else rows[0] * plain(strides[0])
    offsets = along + (rows[1] * plain(strides[1]) + rows[2] * plain(strides[2]))
    return ((offsets >> 2) * 4 if ORDER == DENSE else offsets)[:, None]


@triton.jit
def _addresses(
    base: tensor, tile: tl.tuple, strides: tl.tuple, PARTS: tl.constexpr, ORDER: tl.constexpr
) -> tensor:
    rows, cells, sizes = tile
    starts = base + _row_offsets(rows, strides.rows, ORDER) + tl.arange(0, PARTS)[None, :]
    if ORDER == DENSE:
        offsets = cells[None, None, :]
    else:
        offsets = _cell_offsets(cells, sizes.cells, strides.cells)
    return starts[:, :, None] + offsets


@triton.jit
def _weights(
    weight: tensor,
    tile: tl.tuple,
    strides: tl.tuple,
    has_weight: tensor,
    counted: tensor,
    DTYPE: tl.constexpr,
) -> tuple[tensor, tensor, tensor]:
    """As ``scale_weights`` gives them, and zero where a cell does not count."""
    w = counted.to(DTYPE)
    rest, exponent = tl.zeros_like(w), tl.zeros((w.shape[0], 1), tl.int32)
    if has_weight != 0:
        given = load(_addresses(weight, tile, strides, 1, STRIDED), counted)
        w, rest, exponent = scale_weights(given, DTYPE)
    return w, rest, exponent


@triton.jit
def _with_ramps(x: tensor, is_ramp: tensor, tile: tl.tuple, numbering: tl.tuple) -> tensor:
    """The cells' numbers replace a row of zero variance."""
    if tl.max(is_ramp.to(tl.int32)) != 0:
        numbers = _cell_offsets(tile[1], tile[2].cells, numbering.cells).to(x.dtype)
        is_real = (tl.arange(0, x.shape[1]) == 0)[None, :, None]
        x = tl.where(is_ramp, tl.where(is_real, numbers, 0.0), x)
    return x


@triton.jit(do_not_specialize_on_alignment=["weight", "mask"])
def sweep(
    field: tensor,
    out: tensor,
    cotangent: tensor,
    weight: tensor,
    mask: tensor,
    partials: tensor,
    lines: tensor,
    states: tensor,
    geometry: tl.tuple,
    flags: tl.tuple,
    writes: tensor,
    ROWS: tl.constexpr,
    PARTS: tl.constexpr,
    CELLS: tl.constexpr,
    ORDER: tl.constexpr,
) -> None:
    sizes, task, chunks = geometry.sizes, plain(flags.task), plain(geometry.chunks)
    # Neighbouring programs take neighbouring rows, which may share their cache lines.
    program, blocks = tl.program_id(0).to(tl.int64), (plain(sizes.rows[0]) - 1) // ROWS + 1
    second = program // blocks
    third = second // plain(sizes.rows[1])
    chunk = third // plain(sizes.rows[2])
    first = (program - second * blocks) * ROWS + tl.arange(0, ROWS)
    rows = first, second - third * plain(sizes.rows[1]), third - chunk * plain(sizes.rows[2])
    cells = chunk * CELLS + tl.arange(0, CELLS)
    count = plain(sizes.cells[0]) * plain(sizes.cells[1]) * plain(sizes.cells[2])
    if ORDER == DENSE:  # This changes nothing, but lets the compiler load four cells at once.
        count = (count >> 2) * 4
    tile, live = (rows, cells, sizes), (first < plain(sizes.rows[0]))[:, None]
    present = live[:, :, None] & (cells < count)[None, None, :]
    part = (
        _row_offsets(rows, geometry.numbering.rows, STRIDED) * PARTS + tl.arange(0, PARTS)[None, :]
    )

    counted = present
    if plain(flags.has_mask) != 0:
        counted = (
            tl.load(_addresses(mask, tile, geometry.mask, 1, STRIDED), mask=present, other=0) != 0
        )
    # The gradient of a shift does not depend on the field.
    reads = (task != PROJECT_BACKWARD) | (plain(flags.has_quadratic) + plain(flags.scales) != 0)
    given = load(_addresses(field, tile, geometry.field, PARTS, ORDER), both(present, reads))
    g = tl.zeros_like(given)
    if task == PROJECT_BACKWARD:
        g = load(_addresses(cotangent, tile, geometry.cotangent, PARTS, ORDER), present)
    has_weight, numbering = plain(flags.has_weight), geometry.numbering

    if plain(writes) == 0:
        record = partials + (part * chunks + chunk) * at.PARTIAL_SIZE
        if task == PROJECT_BACKWARD:
            is_ramp = tl.load(states + part * STATE_SIZE + IS_RAMP, mask=live, other=0.0)
            x = _with_ramps(
                given, is_ramp.to(tl.int64, bitcast=True)[:, :, None] != 0, tile, numbering
            )
            store_cotangent_sums(
                record, live, tl.where(counted, x, 0.0), tl.where(counted, g, 0.0), counted
            )
        else:
            w, rest, exponent = _weights(
                weight, tile, geometry.weight, has_weight, counted, g.dtype
            )
            total, low = split_sum(w)
            low += tl.sum(rest, 2)
            tl.store(record + at.WEIGHT, total, mask=live)
            tl.store(record + at.WEIGHT_LOW, low, mask=live)
            tl.store(record + at.WEIGHT_EXPONENT, exponent.to(g.dtype), mask=live)
            is_flat = store_moments(record, live, tl.where(counted, given, 0.0), w, total + low)
            # A row can need the ramp's moments only if all its tiles are flat.
            has_ramp = (
                tl.max(is_flat.to(tl.int64)) * plain(flags.has_linear) * plain(flags.has_quadratic)
            )
            has_ramp *= task == PROJECT
            tl.store(record + at.HAS_RAMP, has_ramp.to(tl.int32).to(g.dtype), mask=live)
            if has_ramp != 0:
                every = plain(sizes.rows[0]) * plain(sizes.rows[1]) * plain(sizes.rows[2]) * PARTS
                ramp = _with_ramps(tl.zeros_like(g), counted, tile, numbering)
                store_moments(record + every * chunks * at.PARTIAL_SIZE, live, ramp, w, total + low)
    else:
        line = lines + part * at.LINE_SIZE
        x = _with_ramps(given, of_row(line, live, at.USES_RAMP) != 0, tile, numbering)
        near = x * of_row(line, live, at.UNIT) - of_row(line, live, at.ORIGIN)
        y, pointers = on_line(line, live, near), _addresses(out, tile, geometry.out, PARTS, ORDER)
        if task == PROJECT:
            store(pointers, tl.where(counted, y, given), present)
        else:
            power = tl.load(line + at.EXPONENT, mask=live, other=0.0).to(tl.int32)
            factor = of_row(line, live, at.FACTOR)
            if task == WEIGHT_GRADIENT:
                by_weight = tl.where(counted, y + factor * near * near, 0.0)
                if out.dtype.element_ty == tl.float64:
                    by_weight = by_weight.to(tl.float64)
                store(pointers, times_power(by_weight, power), present)
            else:
                v, _, scaled = _weights(weight, tile, geometry.weight, has_weight, counted, g.dtype)
                by_field = g * factor + times_power(v * y, power + scaled)
                store(pointers, tl.where(counted, by_field, g), present)
