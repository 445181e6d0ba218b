"""The passes of ``Pass``. A program takes a tile, and torch adds up the tiles' sums.

With an index the tiles add their sums by atomics instead, so the last bits may vary between calls.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import tensor

from .._passes import SUMS_PER_ROW, Pass, Table
from ._arguments import Counts, Strides, both
from ._launch import COMPILE_OPTIONS

# The columns of `maps`.
CENTRE, SCALE, OFFSET, SLOPE, INTERCEPT, IS_SKIPPED, MAP_SIZE = map(tl.constexpr, range(7))
SUMS, WRITE, COTANGENT_SUMS, GRADIENT, WEIGHT_GRADIENT = (tl.constexpr(int(task)) for task in Pass)
_LONG_TILE, _SHORT_TILE = (1, 2048), (8, 128)


def run_pass(task: Pass, table: Table, maps: Tensor, cotangent: Tensor) -> Tensor:
    field, (rows, cells), segments = table.field, table.field.shape, table.segments
    tile = _SHORT_TILE if cells <= _SHORT_TILE[1] and segments is None else _LONG_TILE
    chunks, reduces = triton.cdiv(cells, tile[1]), task.reduces
    if reduces and segments is not None:
        sums = maps.new_zeros(len(maps), 1, SUMS_PER_ROW)
    else:
        sums = maps.new_empty((rows, chunks, SUMS_PER_ROW) if reduces else 1)
    out, index = (
        field if reduces else torch.empty_like(field),
        segments.numbers if segments else maps,
    )
    strides = [Strides(*x.expand(rows, cells).stride()) for x in table.tensors]
    with torch.cuda.device(field.device if field.is_cuda else -1):
        clipped[(triton.cdiv(rows, tile[0]) * chunks,)](
            *table.tensors, cotangent, index, maps, sums, out, Counts(rows, cells, chunks),
            *strides, int(task), *tile, segments is not None, num_warps=8, **COMPILE_OPTIONS,
        )  # fmt: skip
    if not reduces:
        return out
    return (sums.sum(1) if sums.shape[1] > 1 else sums[:, 0]).T


@triton.jit
def _read(base: tensor, strides: tl.tuple, row: tensor, cell: tensor, present: tensor) -> tensor:
    pointers = base + row * strides.row + cell * strides.cell
    return tl.load(pointers, mask=present, other=0.0).to(tl.float64)


@triton.jit
def _add(
    sums: tensor, values: tensor, number: tensor, live: tensor, IS_INDEXED: tl.constexpr
) -> None:
    if IS_INDEXED:
        last = tl.max(tl.where(live, number, -1))
        if tl.max((live & (number != last)).to(tl.int32)) == 0:  # All of the tile is one segment.
            tl.atomic_add(sums + last * 4, tl.sum(values), mask=last >= 0, sem="relaxed")
        else:
            tl.atomic_add(sums + number * 4, values, mask=live, sem="relaxed")
    else:
        tl.store(sums + number * 4, tl.sum(values, 1)[:, None], mask=live)


@triton.jit(do_not_specialize=["task"])
def clipped(
    field: tensor,
    weight: tensor,
    lower: tensor,
    upper: tensor,
    cotangent: tensor,
    index: tensor,
    maps: tensor,
    sums: tensor,
    out: tensor,
    counts: tl.tuple,
    field_strides: tl.tuple,
    weight_strides: tl.tuple,
    lower_strides: tl.tuple,
    upper_strides: tl.tuple,
    task: tensor,
    ROWS: tl.constexpr,
    CELLS: tl.constexpr,
    IS_INDEXED: tl.constexpr,
) -> None:
    """The arithmetic is in float64: a threshold must see the same values in every pass."""
    program, chunks = tl.program_id(0).to(tl.int64), counts.chunks
    chunk = program % chunks
    row = (program // chunks * ROWS + tl.arange(0, ROWS))[:, None]
    cell = (chunk * CELLS + tl.arange(0, CELLS))[None, :]
    exists, number = row < counts.rows, row
    if IS_INDEXED:
        exists &= cell < counts.cells
        number = tl.load(index + cell, mask=exists, other=0) * counts.rows + row
    own = maps + number * MAP_SIZE
    live = exists & (tl.load(own + IS_SKIPPED, mask=exists, other=1.0) == 0)
    present = live & (cell < counts.cells)

    u = _read(field, field_strides, row, cell, present)
    is_backward = (task == COTANGENT_SUMS) | (task == GRADIENT)
    g = _read(cotangent, field_strides, row, cell, both(present, is_backward))
    w = _read(weight, weight_strides, row, cell, present)
    low = _read(lower, lower_strides, row, cell, present)
    high = _read(upper, upper_strides, row, cell, present)
    scale = tl.load(own + SCALE, mask=live, other=0.0)
    near = u - tl.load(own + CENTRE, mask=live, other=0.0)
    mapped = near * scale + tl.load(own + OFFSET, mask=live, other=0.0)
    y = tl.where(mapped < low, low, tl.where(mapped > high, high, mapped))
    counted, is_clipped = present & ~(w < 0), (mapped <= low) | (mapped >= high)
    is_free = counted & ~is_clipped

    if (task == SUMS) | (task == COTANGENT_SUMS):
        kept = tl.where(is_free, near, 0.0)
        factor = tl.where(is_free, tl.where(task == SUMS, w, g), 0.0)
        bounded = w * tl.where(counted & is_clipped, y + near * 0.0, 0.0)
        place = number if IS_INDEXED else row * chunks + chunk
        _add(sums, factor, place, live, IS_INDEXED)
        _add(sums + 1, factor * kept, place, live, IS_INDEXED)
        _add(sums + 2, factor * kept * kept, place, live, IS_INDEXED)
        _add(sums + 3, bounded, place, live, IS_INDEXED)
    else:
        slope = tl.load(own + SLOPE, mask=live, other=0.0)
        intercept = tl.load(own + INTERCEPT, mask=live, other=0.0)
        by_field = tl.where(is_free, scale * g + w * (slope * near + intercept), 0.0)
        result = tl.where(task == WRITE, tl.where(counted, y, u), tl.where(counted, by_field, g))
        by_weight = tl.where(counted, y * (intercept + slope * y), 0.0)
        result = tl.where(task == WEIGHT_GRADIENT, by_weight, result)
        pointers = out + row * field_strides.row + cell * field_strides.cell
        tl.store(pointers, result.to(out.dtype.element_ty), mask=present)
