"""The passes of ``Pass`` over y = clip((u − centre) · scale + offset, lower, upper).

csrc/projection/clipped.hpp says what each one gives. A program takes one tile.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import tensor

from .. import _passes
from .._passes import SUMS_PER_ROW, Pass, Table
from ._launch import Launch
from ._rounding import round_balanced
from ._table import (
    cells_of,
    clipped,
    clipped_sums,
    counted_cells,
    merge_sums,
    place_of,
    pointers_to,
    read,
    rows_of,
    store_sums,
    tiles_of,
)
from ._tickets import arrives_last, work_size
from ._tiles import over_cells

# The columns of `maps`.
CENTRE, SCALE, OFFSET, SLOPE, INTERCEPT, IS_SKIPPED = map(tl.constexpr, range(6))
MAP_SIZE = tl.constexpr(_passes.MAP_SIZE)
SUMS, WRITE, COTANGENT_SUMS, GRADIENT, WEIGHT_GRADIENT, WRITE_HALF = (
    tl.constexpr(int(x)) for x in Pass
)
_HALVES = {torch.float16: tl.float16, torch.bfloat16: tl.bfloat16}


def run_pass(task: Pass, table: Table, maps: Tensor, cotangent: Tensor) -> Tensor:
    tiles, work = tiles_of(table, is_rounded=task == Pass.WRITE_HALF), None
    if task.reduces:
        out = maps.new_empty(len(maps), SUMS_PER_ROW)
        work = maps.new_zeros(work_size(tiles.blocks, tiles.partial_sums), dtype=torch.int64)
    else:
        out = torch.empty_like(table.field)
    half = _HALVES[table.dtype] if task == Pass.WRITE_HALF else None
    launch = Launch(table_pass, tiles.total, tiles.warps, *tiles.arguments)
    launch(table.field, cotangent, maps, out, work, tiles.blocks, int(task), half)
    return out.T if task.reduces else out


@triton.jit(do_not_specialize=["blocks", "rows", "segments", "slots"])
def table_pass(
    field: tensor,
    cotangent: tensor,
    maps: tensor,
    out: tensor,
    work: tensor,
    blocks: tensor,
    PASS: tl.constexpr,
    HALF: tl.constexpr,
    weight: tensor,
    lower: tensor,
    upper: tensor,
    order: tensor,
    starts: tensor,
    strides: tl.tuple,
    rows: tensor,
    cells: tensor,
    segments: tensor,
    slots: tensor,
    WEIGHT_VARIES: tl.constexpr,
    LOWER_VARIES: tl.constexpr,
    UPPER_VARIES: tl.constexpr,
    ROWS: tl.constexpr,
    CELLS: tl.constexpr,
) -> None:
    number = tl.program_id(0).to(tl.int64)
    place = place_of(number, starts, cells, segments, slots, CELLS)
    row, map_number, exists = rows_of(place, rows, ROWS)
    own = maps + map_number * MAP_SIZE
    live = exists & (tl.load(own + IS_SKIPPED, mask=exists, other=1.0) == 0)
    cell, is_cell = cells_of(number, place, order, CELLS)
    u = read(field, strides[0], row, cell, live, is_cell, True)
    w = read(weight, strides[1], row, cell, live, is_cell, WEIGHT_VARIES)
    low = read(lower, strides[2], row, cell, live, is_cell, LOWER_VARIES)
    high = read(upper, strides[3], row, cell, live, is_cell, UPPER_VARIES)
    counted = counted_cells(live & is_cell, u, w)
    near = u - tl.load(own + CENTRE, mask=live, other=0.0)
    scale = tl.load(own + SCALE, mask=live, other=0.0)
    y, is_free = clipped(near, scale, tl.load(own + OFFSET, mask=live, other=0.0), low, high)
    if PASS == COTANGENT_SUMS or PASS == GRADIENT:  # noqa: SIM109
        g = read(cotangent, strides[0], row, cell, live, is_cell, True)

    if work is not None:
        if PASS == SUMS:
            sums = clipped_sums(near, y, w, counted, is_free)
        else:
            total = over_cells(tl.where(counted & is_free, g, 0.0))
            along = over_cells(tl.where(counted & is_free, g * near, 0.0))
            sums = total, along, tl.zeros_like(total), tl.zeros_like(total)
        store_sums(work, number, place, blocks, sums)
        if arrives_last(work, place.row_block * segments + place.segment, place.tiles):
            totals = merge_sums(work, place, blocks, exists, CELLS)
            for k in tl.static_range(len(totals)):
                tl.store(out + map_number * len(totals) + k, totals[k], mask=exists)
    else:
        slope = tl.load(own + SLOPE, mask=live, other=0.0)
        intercept = tl.load(own + INTERCEPT, mask=live, other=0.0)
        if PASS == GRADIENT:
            by_field = tl.where(is_free, scale * g + w * (slope * near + intercept), 0.0)
            result = tl.where(counted, by_field, g)
        elif PASS == WEIGHT_GRADIENT:
            result = tl.where(counted, y * (intercept + slope * y), 0.0)
        elif PASS == WRITE_HALF:
            y = tl.where(counted, y, u)
            result = round_balanced(y, w, counted, number.to(tl.int32), HALF, True, True, 1)
        else:
            result = tl.where(counted, y, u)
        pointers = pointers_to(out, strides[0], row, cell)
        tl.store(pointers, result.to(out.dtype.element_ty), mask=live & is_cell)
