"""The search for each row's map, in one launch that never waits for the host.

The search goes in rounds, and each round is a pass over the tiles. A fixed number of programs draw
tickets for (round, tile) until every block of rows has finished. As in _tickets.py, the program
that is last with a block's sums takes the step, by _steps.py, and publishes the block's next phase.

A block is first measured, and then searched. If one of its rows has no nearest point, that row is
replaced by a ramp or a constant, and the block is done again. The replacement is then given its
final size, and the block is done a third time, just as ops/rowwise/_fit.py does it.
"""

from functools import cache

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import tensor

from .. import _passes
from .._passes import Table
from ._fallback import choose_cell, fall_back
from ._launch import Launch
from ._records import (
    MEASURE,
    MEMORY,
    PHASES,
    RECORD_SIZE,
    REPLACE,
    SEARCH,
    advance,
    load_map,
    next_phase,
)
from ._states import FACTOR, QUADRATIC, kind_of
from ._steps import (
    FAILED,
)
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
from ._tickets import (
    arrives_last,
    load_shared,
    next_ticket,
    publish,
    signal_of,
    wait_for,
    work_size,
)
from ._tiles import is_any, over_cells, wide

FINISHED = tl.constexpr(2**30)  # Until then, a block's signal is PHASES · round + phase.
# Two places in the header of `work`.
FINISHED_BLOCKS, FAILED_BLOCKS = tl.constexpr(1), tl.constexpr(2)
_PROGRAMS_A_MULTIPROCESSOR = 5


def search(
    table: Table,
    linear: Tensor | None,
    quadratic: Tensor | None,
    parts: int,
    tolerance: float,
    scales: bool,
    is_bounded: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """Returns the field with any fallback in it, the maps above their sums, and a failure flag.

    The map of a row that cannot meet its targets is NaN.
    """
    field = table.field if quadratic is None else table.field.clone()
    tiles = tiles_of(table._replace(field=field), parts)
    records = table.weight.new_zeros(table.row_count(), RECORD_SIZE.value)
    work = records.new_zeros(work_size(tiles.blocks, tiles.partial_sums), dtype=torch.int64)
    programs = min(tiles.total, _PROGRAMS_A_MULTIPROCESSOR * _multiprocessors(field.device))
    kind = kind_of(linear is not None, quadratic is not None, scales)
    close = _passes.SETTLED[field.dtype]
    Launch(search_rows, programs, tiles.warps, *tiles.arguments)(
        field, linear, quadratic, records, work, tiles.total, tiles.blocks, tolerance, close,
        kind, is_bounded, parts,
    )  # fmt: skip
    return field, records.T[: MEMORY.value], work[FAILED_BLOCKS.value] > 0


@cache
def _multiprocessors(device: torch.device) -> int:
    is_gpu = device.type == "cuda"
    return torch.cuda.get_device_properties(device).multi_processor_count if is_gpu else 1


@triton.jit(do_not_specialize=["tiles", "blocks", "rows", "segments", "slots"])
def search_rows(
    field: tensor,
    linear: tensor,
    quadratic: tensor,
    records: tensor,
    work: tensor,
    tiles: tensor,
    blocks: tensor,
    tolerance: tl.float64,
    close: tl.float64,
    KIND: tl.constexpr,
    IS_BOUNDED: tl.constexpr,
    PARTS: tl.constexpr,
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
    has_work = blocks > 0
    while has_work:
        ticket = next_ticket(work)
        number = ticket % tiles
        turn = (ticket // tiles).to(tl.int32)
        place = place_of(number, starts, cells, segments, slots, CELLS)
        block = place.row_block * segments + place.segment
        signal = wait_for(signal_of(work, block, blocks), turn * PHASES)
        if signal == FINISHED:
            has_work = tl.atomic_add(work + FINISHED_BLOCKS, 0, sem="acquire") < blocks
        else:
            phase = signal.to(tl.int32) - turn * PHASES
            row, map_number, live = rows_of(place, rows, ROWS)
            record = records + map_number * RECORD_SIZE
            cell, exists = cells_of(number, place, order, CELLS)
            pointers = pointers_to(field, strides[0], row, cell)
            u = load_shared(pointers, live & exists).to(tl.float64)
            w = read(weight, strides[1], row, cell, live, exists, WEIGHT_VARIES)
            low = read(lower, strides[2], row, cell, live, exists, LOWER_VARIES)
            high = read(upper, strides[3], row, cell, live, exists, UPPER_VARIES)
            counted = counted_cells(live & exists, u, w)
            if phase == SEARCH:
                centre, scale, offset = load_map(record, live)
                y, is_free = clipped(u - centre, scale, offset, low, high)
                sums = clipped_sums(u - centre, y, w, counted, is_free)
            else:
                if KIND >= QUADRATIC and phase != MEASURE:
                    position = row % PARTS, cell, live
                    u = fall_back(pointers, u, counted, position, record, phase, KIND, IS_BOUNDED)
                sums = _measure(u, w, low, high, counted, KIND)
            store_sums(work, number, place, blocks, sums)

            if arrives_last(work, block, (turn + 1) * place.tiles):
                totals = merge_sums(work, place, blocks, live, CELLS)
                linear_target = _target(linear, map_number, live)
                quadratic_target = _target(quadratic, map_number // PARTS, live)
                given = linear_target, quadratic_target, wide(tolerance), wide(close)
                IS_NARROW: tl.constexpr = field.dtype.element_ty == tl.float32
                status = advance(
                    record, live, phase, turn, totals, given, KIND, IS_BOUNDED, IS_NARROW, PARTS
                )
                following = next_phase(record, live, status)
                if KIND == QUADRATIC and IS_BOUNDED and following == REPLACE:
                    operands = field, weight, order, strides
                    choose_cell(record, operands, place, row, live, WEIGHT_VARIES, CELLS)
                if following == MEASURE:
                    if is_any(live & (status == FAILED)):
                        tl.atomic_add(work + FAILED_BLOCKS, 1, sem="relaxed")
                    publish(signal_of(work, block, blocks), FINISHED)
                    has_work = tl.atomic_add(work + FINISHED_BLOCKS, 1, sem="relaxed") + 1 < blocks
                else:
                    publish(signal_of(work, block, blocks), (turn + 1) * PHASES + following)


@triton.jit
def _target(values: tensor, offsets: tensor, live: tensor) -> tensor:
    """Each row's target, or zero if there is none. An infinite one becomes NaN."""
    found = tl.zeros(offsets.shape, tl.float64)
    if values is not None:
        found = tl.load(values + offsets, mask=live, other=0.0)
    return found + 0 * found


@triton.jit
def _measure(
    u: tensor,
    w: tensor,
    low: tensor,
    high: tensor,
    counted: tensor,
    KIND: tl.constexpr,
) -> tl.tuple:
    """Σw, Σwu, and the integrals at the two ends of the search. Bad bounds make Σw NaN."""
    are_bounds_sound = (low <= high) & (low < float("inf")) & (high > -float("inf"))
    if KIND >= QUADRATIC:
        are_bounds_sound &= ((low == 0) | (low == -float("inf"))) & (high == float("inf"))
    if KIND == FACTOR:
        at_zero = tl.minimum(tl.maximum(low, 0.0), high)
        low, high = at_zero, tl.where(u > 0, high, tl.where(u < 0, low, at_zero))
    weighs = counted & (w > 0)
    return (
        over_cells(tl.where(counted, tl.where(are_bounds_sound, w, float("nan")), 0.0)),
        over_cells(tl.where(weighs, w * u, 0.0)),
        over_cells(tl.where(weighs, w * low, 0.0)),
        over_cells(tl.where(weighs, w * high, 0.0)),
    )
