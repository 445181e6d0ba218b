"""The kernels. A program takes one tile: a few rows, by a chunk of their cells.

A row that fits one tile is reduced and written by one launch, from registers. A longer one takes
three: ``reduces`` leaves each tile's sums in ``partials``, ``combine`` adds them in a fixed order,
and ``writes`` gives the result. There are no atomics, so the result is repeatable.

The tuples ``buffers``, ``flags`` and ``counts`` are described in _arguments.py. Other arguments:
    weights: w / V, and negative for a masked cell. It is not read if ``flags.is_uniform``.
    sizes, strides, numbering: each an ``Axes``. Offsets along ``numbering`` count the rows and the
        cells in the caller's order.
"""

import triton
import triton.language as tl
from triton.language import tensor

from ._rows import (
    CENTRE,
    IS_RAMP,
    SCALE,
    STATE_SIZE,
    TARGET_MEAN,
    finish_backward,
    finish_forward,
    flag,
    part_number,
)
from ._tiles import addresses, centred, line, load, locate, moments, offset, store, wide_sum


@triton.jit
def _place(
    counts: tl.tuple, sizes: tl.tuple, ROWS: tl.constexpr, CELLS: tl.constexpr
) -> tuple[tensor, ...]:
    """Neighbouring programs take neighbouring rows, which may fraction their cache lines."""
    program = tl.program_id(0).to(tl.int64)
    blocks = (counts.rows - 1) // ROWS + 1
    chunk = program // blocks
    rows = (program - chunk * blocks) * ROWS + tl.arange(0, ROWS)
    cells = chunk * CELLS + tl.arange(0, CELLS)
    live, inside = (rows < counts.rows)[:, None], (cells < counts.cells)[None, None, :]
    return locate(rows, sizes.rows), locate(cells, sizes.cells), live, inside, chunk


@triton.jit
def _load_weights(
    weights: tensor, strides: tl.tuple, cells: tl.tuple, inside: tensor, is_uniform: tensor
) -> tuple[tensor, tensor]:
    """The weights, zero where a cell is left out, and whether it counts."""
    w = tl.where(inside, 1.0, -1.0).to(weights.dtype.element_ty)
    if is_uniform == 0:
        w = tl.load(weights + offset(cells, strides.cells)[None, None, :], mask=inside, other=-1.0)
    return tl.where(w < 0, 0.0, w), ~(w < 0)


@triton.jit
def _with_ramps(x: tensor, is_ramp: tensor, cells: tl.tuple, numbering: tl.tuple) -> tensor:
    if tl.max(is_ramp) != 0:
        ramp = offset(cells, numbering.cells).to(x.dtype)[None, None, :]
        is_real = (tl.arange(0, x.shape[1]) == 0)[None, :, None]
        x = tl.where(is_ramp[:, :, None] != 0, tl.where(is_real, ramp, 0.0), x)
    return x


@triton.jit
def _partial(partials: tensor, part: tensor, chunk: tensor, chunks: tensor) -> tensor:
    return partials + (part * chunks + chunk) * 3


@triton.jit(debug=True)  # Keeps the assertions.
def forward(
    field: tensor,
    out: tensor,
    weights: tensor,
    partials: tensor,
    buffers: tl.tuple,
    flags: tl.tuple,
    counts: tl.tuple,
    sizes: tl.tuple,
    field_strides: tl.tuple,
    out_strides: tl.tuple,
    weight_strides: tl.tuple,
    numbering: tl.tuple,
    reduces: tensor,
    writes: tensor,
    measures_ramp: tensor,
    ROWS: tl.constexpr,
    PARTS: tl.constexpr,
    CELLS: tl.constexpr,
) -> None:
    rows, cells, live, inside, chunk = _place(counts, sizes, ROWS, CELLS)
    row, present = offset(rows, numbering.rows)[:, None], live[:, :, None] & inside
    part = part_number(row, PARTS)
    given = load(
        addresses(field, field_strides, rows, cells, PARTS), present & ~flag(measures_ramp)
    )
    w, counted = _load_weights(weights, weight_strides, cells, inside, flags.is_uniform)
    if reduces != 0:
        x = _with_ramps(given, flag(measures_ramp).to(tl.int32), cells, numbering)
        weight, mean, squares = moments(tl.where(counted, x, 0.0), w)
        if counts.chunks == 1:
            finish_forward((weight, mean, squares), row, live, buffers, flags, counts.cells)
            tl.debug_barrier()  # Other threads of this program read the states next.
        else:
            partial = _partial(partials, part, chunk, counts.chunks)
            tl.store(partial, weight, mask=live)
            tl.store(partial + 1, mean, mask=live)
            tl.store(partial + 2, squares, mask=live)
    if writes != 0:
        state = buffers.states + part * STATE_SIZE
        shaped = _with_ramps(
            given, tl.load(state + IS_RAMP, mask=live, other=0.0), cells, numbering
        )
        near, rest, back = centred(shaped, w, tl.load(state + CENTRE, mask=live, other=0.0))
        slope = tl.load(state + SCALE, mask=live, other=0.0) * back
        y = line(near, slope, tl.load(state + TARGET_MEAN, mask=live, other=0.0) - rest * slope)
        store(addresses(out, out_strides, rows, cells, PARTS), tl.where(counted, y, given), present)


@triton.jit
def backward(
    field: tensor,
    out: tensor,
    cotangent: tensor,
    weights: tensor,
    partials: tensor,
    buffers: tl.tuple,
    flags: tl.tuple,
    counts: tl.tuple,
    sizes: tl.tuple,
    field_strides: tl.tuple,
    out_strides: tl.tuple,
    cotangent_strides: tl.tuple,
    weight_strides: tl.tuple,
    numbering: tl.tuple,
    reduces: tensor,
    writes: tensor,
    ROWS: tl.constexpr,
    PARTS: tl.constexpr,
    CELLS: tl.constexpr,
) -> None:
    rows, cells, live, inside, chunk = _place(counts, sizes, ROWS, CELLS)
    row, present = offset(rows, numbering.rows)[:, None], live[:, :, None] & inside
    part, projects = part_number(row, PARTS), flag(flags.projects)
    # The linear projection's gradient does not depend on the field.
    x = load(
        addresses(field, field_strides, rows, cells, PARTS), present & flag(flags.has_quadratic)
    )
    g = load(addresses(cotangent, cotangent_strides, rows, cells, PARTS), present & projects)
    w, counted = _load_weights(weights, weight_strides, cells, inside, flags.is_uniform)
    state = buffers.states + part * STATE_SIZE
    x = _with_ramps(x, tl.load(state + IS_RAMP, mask=live & projects, other=0.0), cells, numbering)
    centre = tl.load(state + CENTRE, mask=live & projects & flag(flags.has_quadratic), other=0.0)
    near, rest, back = centred(x, w, centre)
    if reduces != 0:
        total = wide_sum(tl.where(counted, g, 0.0))
        along = (wide_sum(tl.where(counted, g * near, 0.0)) - rest * total) * back
        if counts.chunks == 1:
            finish_backward(total, along, row, live, buffers, flags)
            tl.debug_barrier()  # Other threads of this program read the lines next.
        else:
            partial = _partial(partials, part, chunk, counts.chunks)
            tl.store(partial, total, mask=live)
            tl.store(partial + 1, along, mask=live)
    if writes != 0:
        n = (tl.full((), 1, tl.int64) * counts.cells).to(tl.float64)
        fraction = tl.where(flag(flags.is_uniform), 1 / n, 1.0)
        gain = tl.load(buffers.lines + 3 * part, mask=live & projects, other=0.0)
        slope = tl.load(buffers.lines + 3 * part + 1, mask=live & projects, other=0.0)
        intercept = tl.load(buffers.lines + 3 * part + 2, mask=live & projects, other=0.0)
        if flags.projects == 0:
            volume = tl.load(buffers.measure) / fraction
            slope += 2 * volume * tl.load(buffers.quadratic + row, mask=live, other=0.0)
            intercept += volume * tl.load(buffers.linear + part, mask=live, other=0.0)
        slope *= back * fraction
        by_field = g * gain.to(g.dtype)[:, :, None]
        by_field += w * line(near, slope, intercept * fraction - rest * slope)
        pointers = addresses(out, out_strides, rows, cells, PARTS)
        store(pointers, tl.where(counted, by_field, g), present)


@triton.jit(debug=True)
def combine(
    partials: tensor,
    buffers: tl.tuple,
    flags: tl.tuple,
    counts: tl.tuple,
    is_backward: tensor,
    PARTS: tl.constexpr,
    CHUNKS: tl.constexpr,
) -> None:
    """One program a row."""
    row = tl.full((1, 1), 1, tl.int64) * tl.program_id(0)
    part, live = part_number(row, PARTS)[:, :, None], row >= 0
    # Forward: the weights, and the means weighted by them. Backward: the two plain sums.
    first, second = (
        tl.zeros((1, PARTS, CHUNKS), tl.float64),
        tl.zeros((1, PARTS, CHUNKS), tl.float64),
    )
    start = tl.zeros((), tl.int64)
    while start < counts.chunks:
        chunk = start + tl.arange(0, CHUNKS)[None, None, :]
        partial = _partial(partials, part, chunk, counts.chunks)
        one = tl.load(partial, mask=chunk < counts.chunks, other=0.0)
        two = tl.load(partial + 1, mask=chunk < counts.chunks, other=0.0)
        first += one
        second += tl.where(flag(is_backward), two, one * two)
        start += CHUNKS
    if is_backward != 0:
        finish_backward(tl.sum(first, 2), tl.sum(second, 2), row, live, buffers, flags)
    else:
        # A second pass, about that mean, so that the variance does not cancel.
        weight = tl.sum(first, 2)
        divisor = tl.where(weight > 0, weight, 1.0)
        shift = tl.sum(second, 2) / divisor
        gaps, squares = tl.zeros_like(first), tl.zeros_like(first)
        begin = tl.zeros((), tl.int64)
        while begin < counts.chunks:
            index = begin + tl.arange(0, CHUNKS)[None, None, :]
            at = _partial(partials, part, index, counts.chunks)
            fraction = tl.load(at, mask=index < counts.chunks, other=0.0)
            gap = tl.load(at + 1, mask=index < counts.chunks, other=0.0) - shift[:, :, None]
            gaps += fraction * gap
            squares += tl.load(at + 2, mask=index < counts.chunks, other=0.0) + fraction * gap * gap
            begin += CHUNKS
        rest = tl.sum(gaps, 2) / divisor
        total = tl.sum(squares, 2) - rest * rest * weight
        sums = weight, shift + rest, tl.where(total < 0, 0.0, total)
        finish_forward(sums, row, live, buffers, flags, counts.cells)
