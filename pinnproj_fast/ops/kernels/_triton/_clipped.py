"""The passes of ``Pass``. A program takes a tile, and torch adds up the tiles' sums."""

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import tensor

from .._passes import SUMS_PER_ROW, Pass, Table
from ._arguments import Counts, Strides
from ._launch import COMPILE_OPTIONS, LONG_TILE, SHORT_TILE

# The columns of `maps`.
CENTRE, SCALE, OFFSET, SLOPE, INTERCEPT, IS_SKIPPED, MAP_SIZE = map(tl.constexpr, range(7))
SUMS, WRITE, COTANGENT_SUMS, GRADIENT = (tl.constexpr(int(task)) for task in Pass)


def run_pass(task: Pass, table: Table, maps: Tensor, cotangent: Tensor) -> Tensor:
    field, (rows, cells) = table.field, table.field.shape
    tile = SHORT_TILE if cells <= SHORT_TILE[1] else LONG_TILE
    chunks, reduces = triton.cdiv(cells, tile[1]), task.reduces
    sums = maps.new_zeros((rows, chunks, SUMS_PER_ROW) if reduces else 1)
    out = field if reduces else torch.empty_like(field)
    counts, operands = Counts(rows, cells, chunks), (table.weight, table.lower, table.upper)
    strides = [Strides(*x.expand(rows, cells).stride()) for x in operands]
    with torch.cuda.device(field.device if field.is_cuda else -1):
        clipped[(triton.cdiv(rows, tile[0]) * chunks,)](
            *table, cotangent, maps, sums, out, counts, *strides, int(task), *tile,
            **COMPILE_OPTIONS,
        )  # fmt: skip
    return sums.sum(1).T if reduces else out


@triton.jit
def _read(base: tensor, strides: tl.tuple, row: tensor, cell: tensor, present: tensor) -> tensor:
    pointers = base + row * strides.row + cell * strides.cell
    return tl.load(pointers, mask=present, other=0.0).to(tl.float64)


@triton.jit
def clipped(
    field: tensor,
    weight: tensor,
    lower: tensor,
    upper: tensor,
    cotangent: tensor,
    maps: tensor,
    sums: tensor,
    out: tensor,
    counts: tl.tuple,
    weight_strides: tl.tuple,
    lower_strides: tl.tuple,
    upper_strides: tl.tuple,
    task: tensor,
    ROWS: tl.constexpr,
    CELLS: tl.constexpr,
) -> None:
    """The arithmetic is in float64: a threshold must see the same values in every pass."""
    program, chunks = tl.program_id(0).to(tl.int64), counts.chunks
    chunk = program % chunks
    row = (program // chunks * ROWS + tl.arange(0, ROWS))[:, None]
    cell = (chunk * CELLS + tl.arange(0, CELLS))[None, :]
    own, exists = maps + row * MAP_SIZE, row < counts.rows
    live = exists & (tl.load(own + IS_SKIPPED, mask=exists, other=1.0) == 0)
    present, at = live & (cell < counts.cells), row * counts.cells + cell

    u = tl.load(field + at, mask=present, other=0.0).to(tl.float64)
    is_backward = tl.full((1, 1), COTANGENT_SUMS, tl.int32) <= task
    g = tl.load(cotangent + at, mask=present & is_backward, other=0.0).to(tl.float64)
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
        kept, factor = (
            tl.where(is_free, near, 0.0),
            tl.where(is_free, tl.where(task == SUMS, w, g), 0.0),
        )
        bounded = w * tl.where(counted & is_clipped, y + near * 0.0, 0.0)
        first = sums + (row * chunks + chunk) * 4
        tl.store(first, tl.sum(factor, 1)[:, None], mask=live)
        tl.store(first + 1, tl.sum(factor * kept, 1)[:, None], mask=live)
        tl.store(first + 2, tl.sum(factor * kept * kept, 1)[:, None], mask=live)
        tl.store(first + 3, tl.sum(bounded, 1)[:, None], mask=live)
    else:
        slope = tl.load(own + SLOPE, mask=live, other=0.0)
        by_field = scale * g + w * (slope * near + tl.load(own + INTERCEPT, mask=live, other=0.0))
        by_field = tl.where(counted, tl.where(is_free, by_field, 0.0), g)
        result = tl.where(task == WRITE, tl.where(counted, y, u), by_field)
        tl.store(out + at, result.to(out.dtype.element_ty), mask=present)
