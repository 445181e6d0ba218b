"""How the closed form's kernels walk a field of any shape: its tiles, and each operand's strides.

Rows are numbered by an outer position and a lane, and a tile holds neighbouring lanes. Both rows
and cells follow the field's order in memory.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import triton

LONGEST_SHORT_ROW = 8192  # One program takes all of a row of up to this many cells.
_MOST_THREADS = 512  # In a program that holds whole rows in its registers.
# Shorter rows share a program, one vector to a thread. With more, each thread would hold several
# rows, and repeat the float64 arithmetic of each.
_LEAST_ROW, _SHARED_TILE = 256, 512
_FEWEST_LANES = 8  # Eight interleaved float32 rows fill a sector of 32 bytes.

Strides = Sequence[int]
# An axis adds position // divisor % size · stride to an offset. It is (divisor, stride, size), or
# only the first two for the slowest axis, which needs no remainder.
Axes = tuple[tuple[int, ...], ...] | None


class Layout(NamedTuple):
    """Where one operand keeps each cell of each row. Each None saves a launch some arguments."""

    lane: int  # The stride between lanes.
    outer: Axes  # None if they add nothing.
    cells: Axes  # None if the cells lie side by side.


class Effort(NamedTuple):
    of_whole: int  # The values that a thread holds, if its program takes whole rows.
    of_part: int  # The same if it takes a part of each row, with this many threads.
    threads: int
    lanes: int  # The most long, interleaved rows in a tile.


class Tiling(NamedTuple):
    shape: Sequence[int]
    lane_axes: list[int]  # Each list of the field's axes has the fastest first.
    outer_axes: list[int]
    cell_axes: list[int]
    tile_rows: int
    tile_cells: int
    warps: int

    def size_of(self, axes: Sequence[int]) -> int:
        return math.prod(self.shape[axis] for axis in axes)

    @property
    def blocks_across(self) -> int:
        """A block is the rows of one tile. This many cover the lanes."""
        return triton.cdiv(self.size_of(self.lane_axes), self.tile_rows)

    @property
    def blocks(self) -> int:
        return self.blocks_across * self.size_of(self.outer_axes)

    @property
    def chunks(self) -> int:
        """The tiles along one row."""
        return triton.cdiv(self.size_of(self.cell_axes), self.tile_cells)

    def layout(self, strides: Strides, has_cells: bool) -> Layout:
        lane = strides[self.lane_axes[0]] if self.lane_axes else 0
        outer, cells = (self._merged(axes, strides) for axes in (self.outer_axes, self.cell_axes))
        is_plain = cells == ((1, 1),) or not has_cells
        return Layout(lane, outer or None, None if is_plain else cells or ((1, 0),))

    def _merged(self, axes: Sequence[int], strides: Strides) -> Axes:
        """Neighbouring axes become one where they can, and those of stride zero drop out."""
        found: list[list[int]] = []
        divisor = 1
        for axis in axes:
            size, stride = self.shape[axis], strides[axis]
            if found and [divisor, stride] == [found[-1][2] * x for x in found[-1][:2]]:
                found[-1][2] *= size
            elif stride:
                found.append([divisor, stride, size])
            divisor *= size
        return tuple(tuple(x[: 2 if x[0] * x[2] == divisor else 3]) for x in found)


def numbering(shape: Sequence[int], dims: Sequence[int], parts: int) -> list[int]:
    """Strides whose offsets count the real rows, and the cells, in the caller's order."""
    return [
        math.prod(
            n for later, n in enumerate(shape) if later > axis and (later in dims) == (axis in dims)
        )
        * (1 if axis in dims else parts)
        for axis in range(len(shape))
    ]


def tiling_for(
    shape: Sequence[int],
    dims: Sequence[int],
    parts: int,
    strides: Sequence[Strides],
    effort: Effort,
) -> Tiling:
    """``strides`` has those of every operand, and the field's come first."""
    field, (a_thread, of_part, tile_threads, most_lanes) = strides[0], effort
    axes = [axis for axis in range(len(shape)) if shape[axis] > 1]
    axes.sort(key=lambda axis: (field[axis] or math.inf, -axis))
    rows = [axis for axis in axes if axis not in dims]
    count = min(1, len(rows))  # The fastest axes of rows are lanes, as far as they merge into one.
    while count < len(rows) and all(
        x[rows[count]] == x[rows[count - 1]] * shape[rows[count - 1]] for x in strides
    ):
        count += 1
    lanes = triton.next_power_of_2(math.prod(shape[axis] for axis in rows[:count]))
    cells = triton.next_power_of_2(math.prod(shape[axis] for axis in dims))
    is_interleaved = bool(rows) and axes[0] == rows[0]
    if is_interleaved and cells > LONGEST_SHORT_ROW:
        tile_rows = min(lanes, most_lanes)
        tile_threads *= 1 + (tile_rows >= _FEWEST_LANES)  # Each row of a tile has sums to merge.
    elif is_interleaved:
        tile_rows = min(lanes, max(_FEWEST_LANES, _SHARED_TILE // (cells * parts)))
        of_part, tile_threads = min(of_part, 16), _MOST_THREADS  # One program takes every tile.
    else:
        tile_rows = 1 if cells >= _LEAST_ROW else _SHARED_TILE // (cells * parts)
    if tile_rows * parts * cells > _MOST_THREADS * a_thread:
        a_thread, cells = of_part, tile_threads * of_part // (tile_rows * parts)
    size = tile_rows * parts * cells
    warps = max(
        1, size // (32 * (a_thread // 4 if size <= _SHARED_TILE and tile_rows > 1 else a_thread))
    )
    cell_axes = [axis for axis in axes if axis in dims]
    return Tiling(shape, rows[:count], rows[count:], cell_axes, tile_rows, cells, warps)
