"""Reading and writing a tile, which is shaped rows × parts × cells. A complex field has two parts.

A value that belongs to a whole row is shaped rows × parts × 1, or rows × 1 × 1.
"""

from typing import NamedTuple

import triton
import triton.language as tl
from triton.language import tensor

IS_INTERPRETED = tl.constexpr(triton.knobs.runtime.interpret)


class Tile(NamedTuple):
    """Where a tile lies. _layout.py says how rows are numbered."""

    outer: tensor
    lane: tensor
    part: tensor
    cell: tensor
    live: tensor  # Which of its rows exist.
    present: tensor  # Which of its cells exist.
    length: tensor  # How many cells of each row exist.


@triton.jit
def first_tile(
    block: tensor,
    blocks_across: tensor,
    lanes: tensor,
    ROWS: tl.constexpr,
    PARTS: tl.constexpr,
    CELLS: tl.constexpr,
    INDEX: tl.constexpr,
) -> Tile:
    """A block's rows, with a tile's worth of cells from the start. ``tile_at`` moves that along."""
    outer = block // blocks_across
    lane = (block - outer * blocks_across).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None, None]
    # Interleaved rows are read one to a thread, which then does the float64 work of only one row.
    lane = tl.multiple_of(lane, (1, 1, 1))
    part = tl.arange(0, PARTS)[None, :, None]
    cell = tl.arange(0, CELLS).to(INDEX)[None, None, :]
    live = tl.full((1, 1, 1), 1, tl.int1) if ROWS == 1 else lane < lanes
    present = live & tl.full(cell.shape, 1, tl.int1)
    return Tile(outer.to(tl.int64), lane, part, cell, live, present, tl.full((), CELLS, tl.int32))


@triton.jit
def tile_at(first: Tile, chunk: tensor, cells: tensor, IS_FULL: tl.constexpr) -> Tile:
    """``IS_FULL`` says that the rows are a whole number of tiles long."""
    start = chunk.to(first.cell.dtype) * first.cell.shape[2]
    cell, present, length = start + first.cell, first.present, first.length
    if not IS_FULL:
        present, length = first.live & (cell < cells), tl.minimum(cells - start, length)
    return Tile(first.outer, first.lane, first.part, cell, first.live, present, length)


@triton.jit
def offset_along(position: tensor, axes: tl.tuple) -> tensor:
    """``axes`` are as _layout.py describes them. None is one axis of stride one."""
    offset = position
    if axes is not None:
        offset = tl.zeros_like(position)
        for k in tl.static_range(len(axes)):
            along = position // axes[k][0]
            if len(axes[k]) == 3:
                along = along % axes[k][2]
            offset += along * axes[k][1]
    return offset


@triton.jit
def row_offsets(tile: Tile, layout: tl.tuple) -> tensor:
    offsets = tile.lane * layout.lane
    if layout.outer is not None:
        offsets += offset_along(tile.outer, layout.outer)
    return offsets


@triton.jit
def part_pointers(base: tensor, tile: Tile, layout: tl.tuple) -> tensor:
    """The pointers into an operand that has the field's parts."""
    return base + row_offsets(tile, layout) + tile.part + offset_along(tile.cell, layout.cells)


@triton.jit
def cell_pointers(base: tensor, tile: Tile, layout: tl.tuple) -> tensor:
    """The pointers into an operand with one value for both parts of a cell."""
    return base + row_offsets(tile, layout) + offset_along(tile.cell, layout.cells)


@triton.jit
def load(pointers: tensor, present: tensor, DTYPE: tl.constexpr, POLICY: tl.constexpr) -> tensor:
    values = tl.load(pointers, mask=present, other=0.0, eviction_policy=POLICY)
    if values.dtype != tl.float64:
        values = values.to(tl.float32)
    return values.to(DTYPE)


@triton.jit
def store(pointers: tensor, values: tensor, present: tensor, POLICY: tl.constexpr) -> None:
    if pointers.dtype.element_ty != tl.float64:
        values = values.to(tl.float32)
    if IS_INTERPRETED and pointers.dtype.element_ty == tl.bfloat16:
        # Rounded here, to nearest even, because the interpreter's cast truncates.
        bits = values.to(tl.int32, bitcast=True)
        bits = (bits + 0x7FFF + ((bits >> 16) & 1)) & -0x10000
        values = tl.where(values == values, bits.to(tl.float32, bitcast=True), values)
    tl.store(pointers, values.to(pointers.dtype.element_ty), mask=present, eviction_policy=POLICY)


@triton.jit
def is_finite(values: tensor) -> tensor:
    return tl.abs(values) < float("inf")


@triton.jit
def unmasked(mask: tensor, tile: Tile, layouts: tl.tuple) -> tensor:
    counted = tile.present
    if mask is not None:
        counted = tl.load(cell_pointers(mask, tile, layouts.mask), mask=counted, other=0) != 0
    return counted


@triton.jit
def weights(
    weight: tensor, tile: Tile, layouts: tl.tuple, counted: tensor, DTYPE: tl.constexpr
) -> tensor:
    """The weights as given, and zero where a cell does not count. Without any, a single one."""
    if weight is None:
        w = tl.full((1, 1, 1), 1, DTYPE)
    else:
        w = load(cell_pointers(weight, tile, layouts.weight), tile.present, DTYPE, "")
        w = tl.where(counted, w, 0.0)
    return w


@triton.jit
def without_gaps(counted: tensor, u: tensor, w: tensor) -> tensor:
    """Leaves out each cell of weight zero that is not finite, which would spoil the sums."""
    is_gap = ~is_finite(u)
    if u.shape[1] == 2:
        is_gap = tl.max(is_gap.to(tl.int32), 1, keep_dims=True) != 0
    return counted & ~(is_gap & (w <= 0))


@triton.jit
def per_row(values: tensor, number: tensor, part: tensor, tile: Tile, layout: tl.tuple) -> tensor:
    """Each row's value in float64: from memory, or else the number that the launch was given."""
    found = number + tl.zeros(tile.lane.shape, tl.float64)
    if values is not None:
        found = load(values + row_offsets(tile, layout) + part, tile.live, tl.float64, "")
    return found


@triton.jit
def wide(number: tensor) -> tensor:
    return tl.full((1, 1, 1), number, tl.float64)


@triton.jit
def unit_weight(unit: tensor, number: tensor) -> tensor:
    """The one cell volume that multiplies all weights."""
    volume = wide(number)
    if unit is not None:
        volume = load(
            unit + tl.zeros((1, 1, 1), tl.int32), tl.full((1, 1, 1), 1, tl.int1), tl.float64, ""
        )
    return volume


@triton.jit
def over_cells(values: tensor) -> tensor:
    return tl.sum(values, 2, keep_dims=True)


@triton.jit
def two_sums(first: tensor, second: tensor) -> tl.tuple:
    """Sums over the cells. One after the other, they would keep the second's terms in registers."""
    if IS_INTERPRETED:  # The interpreter would call _add_pairs for every cell.
        sums = over_cells(first), over_cells(second)
    else:
        sums = tl.reduce((first, second), 2, _add_pairs, keep_dims=True)
    return sums


@triton.jit
def _add_pairs(first: tensor, second: tensor, to_first: tensor, to_second: tensor) -> tl.tuple:
    return first + to_first, second + to_second


@triton.jit
def over_parts(values: tensor) -> tensor:
    if values.shape[1] == 2:
        values = tl.sum(values, 1, keep_dims=True)
    return values


@triton.jit
def is_any(condition: tensor) -> tensor:
    return tl.max(condition.to(tl.int32)) != 0
