"""The tiles of a table of rows × cells, for calls with bounds, an index or ranks.

Their arithmetic is all in float64: a threshold must see the same values in every pass. Tiles keep
the closed form's shape, rows × 1 × cells, so that the two share their device functions.

With an index, the cells are visited segment by segment, and a tile holds cells of one segment only.
Tiles are cut at multiples of their length and at each segment's start. So segment s begins with
tile starts[s] // CELLS + s, and a binary search finds the segment of any tile.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from triton.language import tensor

from .._passes import Table
from ._tickets import merged, partial_sums
from ._tiles import is_finite, over_cells

_SHARED_TILE = 512  # The cells of a tile of several short rows.
_LENGTHS = 32, 128, 512, 1024, 2048  # Each is a variant to compile, so there are few.
_CELLS_TO_FILL_A_GPU = 1 << 20
_MOST_CHANNELS = 8
SUM_COUNT = 4
_SUMS = tl.constexpr(SUM_COUNT)


class Strides(NamedTuple):
    row: int
    cell: int


class Place(NamedTuple):
    """Where a tile lies, and what it shares with the other tiles of its rows."""

    row_block: tensor
    segment: tensor
    first: tensor  # The number of the first of those tiles.
    tiles: tensor
    begin: tensor  # The range of their cells, in the order of the segments.
    end: tensor


class TableTiles(NamedTuple):
    """The arguments that every kernel on a table takes last, and the size of its launch."""

    arguments: tuple[Any, ...]
    total: int
    blocks: int  # A block is the rows of one tile.
    partial_sums: int
    warps: int


def tiles_of(table: Table, parts: int = 1, is_rounded: bool = False) -> TableTiles:
    (rows, cells), segments = table.field.shape, table.segments
    count = 1 if segments is None else segments.total
    varies = tuple(x.shape[1] > 1 for x in table.tensors()[1:])
    # The longest tile has no registers for more than the field, and needs enough cells for a GPU.
    is_plain_and_large = not (any(varies) or is_rounded) and rows * cells >= _CELLS_TO_FILL_A_GPU
    lengths = _LENGTHS if is_plain_and_large else _LENGTHS[:-1]
    length = next((n for n in lengths if cells <= n * count), lengths[-1])
    tile_rows = max(1, _SHARED_TILE // length)
    if (
        segments is not None
    ):  # The rows are channels, which lie side by side if they are transposed.
        # Rounding to a half needs many cells of one row in a tile.
        side_by_side = 1 if is_rounded or table.field.is_contiguous() else _MOST_CHANNELS
        tile_rows = min(triton.next_power_of_2(rows), max(tile_rows, side_by_side))
    tile_rows = max(tile_rows, parts)
    if length > _SHARED_TILE:
        length, warps = length // tile_rows, 4
    elif tile_rows > 1:  # A thread then holds only a row or two, and their float64 arithmetic.
        length = min(length, _SHARED_TILE // tile_rows)
        warps = max(1, tile_rows * length // 64)
    else:
        warps = max(1, length // 128)
    slots = triton.cdiv(cells, length) if segments is None else cells // length + count
    row_blocks = triton.cdiv(rows, tile_rows)
    strides = tuple(Strides(*x.expand(rows, cells).stride()) for x in table.tensors())
    places = (None, None) if segments is None else (segments.order, segments.starts)
    sizes = rows, cells, count, slots
    arguments = *table.tensors()[1:], *places, strides, *sizes, *varies, tile_rows, length
    tiles = row_blocks * slots
    return TableTiles(arguments, tiles, row_blocks * count, tiles * tile_rows * SUM_COUNT, warps)


@triton.jit
def place_of(
    number: tensor,
    starts: tensor,
    cells: tensor,
    segments: tensor,
    slots: tensor,
    CELLS: tl.constexpr,
) -> Place:
    row_block = number // slots
    slot = number - row_block * slots
    segment = tl.zeros((), tl.int64)
    if starts is None:
        begin, end, first, count = segment, segment + cells, segment, segment + slots
    else:
        above = segment + segments
        while above - segment > 1:
            middle = (segment + above) // 2
            is_below = tl.load(starts + middle) // CELLS + middle <= slot
            segment, above = tl.where(is_below, middle, segment), tl.where(is_below, above, middle)
        begin, end = tl.load(starts + segment), tl.load(starts + segment + 1)
        first, count = begin // CELLS + segment, end // CELLS - begin // CELLS + 1
    return Place(row_block, segment, row_block * slots + first, count, begin, end)


@triton.jit
def rows_of(place: Place, rows: tensor, ROWS: tl.constexpr) -> tl.tuple:
    """The field's rows in the tile, the numbers of their maps, and which of them exist."""
    row = place.row_block * ROWS + tl.arange(0, ROWS)[:, None, None]
    return row, place.segment * rows + row, row < rows


@triton.jit
def cells_of(number: tensor, place: Place, order: tensor, CELLS: tl.constexpr) -> tl.tuple:
    """The tile's cells, and which of them exist."""
    first, begin, end = place.first, place.begin, place.end
    cell = (begin // CELLS + number - first) * CELLS + tl.arange(0, CELLS)[None, None, :]
    if order is None:
        exists = cell < end
    else:
        exists = (begin <= cell) & (cell < end)
        cell = tl.load(order + cell, mask=exists, other=0)
    return cell, exists


@triton.jit
def pointers_to(base: tensor, strides: tl.tuple, row: tensor, cell: tensor) -> tensor:
    return base + row * strides.row + cell * strides.cell


@triton.jit
def read(
    base: tensor,
    strides: tl.tuple,
    row: tensor,
    cell: tensor,
    live: tensor,
    exists: tensor,
    VARIES: tl.constexpr,
) -> tensor:
    """An operand in float64. One that does not vary from cell to cell is read once for each row."""
    if VARIES:
        values = tl.load(pointers_to(base, strides, row, cell), mask=live & exists, other=0.0)
    else:
        values = tl.load(base + row * strides.row, mask=live, other=0.0)
    return values.to(tl.float64)


@triton.jit
def counted_cells(present: tensor, u: tensor, w: tensor) -> tensor:
    """Masked cells have a negative weight. A cell of weight zero counts only if it is finite."""
    return present & ~((w < 0) | ((w == 0) & ~is_finite(u)))


@triton.jit
def clipped(near: tensor, scale: tensor, offset: tensor, low: tensor, high: tensor) -> tl.tuple:
    """y = clip(near · scale + offset), and which cells are free. NaN is free, and so spreads."""
    mapped = near * scale + offset
    y = tl.where(mapped < low, low, tl.where(mapped > high, high, mapped))
    return y, ~((mapped <= low) | (mapped >= high))


@triton.jit
def clipped_sums(near: tensor, y: tensor, w: tensor, counted: tensor, is_free: tensor) -> tl.tuple:
    """Σw, Σw·near and Σw·near² of the free cells, and Σwy of the others."""
    kept = tl.where(counted & is_free, near, 0.0)
    # An infinite value must spoil its row even where it is clipped.
    bounded = tl.where(counted & ~is_free, w * (y + 0 * near), 0.0)
    volume = over_cells(tl.where(counted & is_free, w, 0.0))
    return volume, over_cells(w * kept), over_cells(w * kept * kept), over_cells(bounded)


@triton.jit
def _records(work: tensor, place: Place, blocks: tensor, ROWS: tl.constexpr) -> tensor:
    """Where a block's rows keep their partial sums. Sum k of its tile t is at k · count + t."""
    first, count = place.first, place.tiles
    return (
        partial_sums(work, blocks)
        + (first * ROWS + tl.arange(0, ROWS)[:, None, None] * count) * _SUMS
    )


@triton.jit
def store_sums(work: tensor, number: tensor, place: Place, blocks: tensor, sums: tl.tuple) -> None:
    records = _records(work, place, blocks, sums[0].shape[0]) + (number - place.first)
    for k in tl.static_range(_SUMS):
        tl.store(records + k * place.tiles, sums[k])


@triton.jit
def merge_sums(
    work: tensor, place: Place, blocks: tensor, live: tensor, CELLS: tl.constexpr
) -> tl.tuple:
    records = _records(work, place, blocks, live.shape[0])
    # Triton 3.4 takes `min` of two constants for a tensor.
    WIDTH: tl.constexpr = CELLS // 4 if CELLS < 512 else 128
    return merged(records, place.tiles, live, _SUMS, WIDTH)
