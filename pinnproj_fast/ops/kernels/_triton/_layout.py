"""The plan of a launch: how a call's axes merge, and which tiles fit them. Plans are cached."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from ._arguments import Axes, Counts, Geometry, disguised
from ._sweep import DENSE, INTERLEAVED, STRIDED

_AXES = 3
TILE = 2048  # Cells of all its rows. Their high parts add up exactly only up to this many.
_ROW_LENGTHS = 32, 128, 512, 2048  # Each is a variant to compile, so there are few.
# For `finish`: the most chunks of a row, and then its tile's rows and chunks, and its warps.
FINISH_TILES = (16, 128, 1, 4), (1024, 1, 128, 1), (math.inf, 1, 1024, 8)

Strides = tuple[int, ...]


class Plan(NamedTuple):
    geometry: Geometry
    programs: int
    tile: tuple[int, int, int, int]  # ROWS, PARTS, CELLS and ORDER.
    records: int  # One for each part of each row, in each chunk.
    counts: Counts
    finish_programs: int
    finish_tile: tuple[int, int, int]
    finish_warps: int


@lru_cache(maxsize=1024)
def plan_for(
    shape: Sequence[int], dims: Sequence[int], parts: int, is_aligned: bool, *strides: Strides
) -> Plan | None:
    """The strides are those of the operands in ``Geometry``. None if too many axes remain."""
    if (merged := _merge(shape, dims, strides)) is None:
        return None
    sizes, *operands = merged
    rows, cells = map(math.prod, sizes)
    order, length = STRIDED, next((n for n in _ROW_LENGTHS if cells <= n), TILE)
    if parts == 1 and sizes.rows[0] > 1 and all(x.rows[0] == 1 for x in operands[:3]):
        order, length = INTERLEAVED, 512 if sizes.rows[0] <= 4 else 128
    elif parts == 1 and is_aligned and all(_is_dense(sizes, x) for x in operands[:3]):
        order = DENSE
    chunks, blocks = -(-cells // length), -(-sizes.rows[0] // (TILE // length))
    _, at_once, chunks_at_once, warps = next(x for x in FINISH_TILES if chunks <= x[0])
    hidden = (Axes(*(tuple(map(disguised, half)) for half in x)) for x in merged)
    return Plan(
        geometry=Geometry._make([*hidden, disguised(chunks)]),
        programs=blocks * sizes.rows[1] * sizes.rows[2] * chunks,
        tile=(TILE // length, parts, length, order.value),
        records=rows * parts * chunks,
        counts=Counts(*map(disguised, (rows, cells, chunks))),
        finish_programs=-(-rows // at_once),
        finish_tile=(at_once, parts, chunks_at_once),
        finish_warps=warps,
    )


def _is_dense(sizes: Axes, strides: Axes) -> bool:
    steps = 1, sizes.cells[0], sizes.cells[0] * sizes.cells[1]
    pairs = zip(sizes.cells, strides.cells, steps, strict=True)
    is_contiguous = all(size == 1 or found == step for size, found, step in pairs)
    return is_contiguous and all(x % 4 == 0 for x in (math.prod(sizes.cells), *strides.rows))


def _merge(
    shape: Sequence[int], dims: Sequence[int], strides: Sequence[Strides]
) -> list[Axes] | None:
    """The sizes, each operand's strides, and the numbering. It follows the first one's memory."""
    merged = []
    for axes in ([axis for axis in range(len(shape)) if axis not in dims], dims):
        numbering = {axis: math.prod(shape[a] for a in axes if a > axis) for axis in axes}
        found: list[list[int]] = []  # For each axis its size, then every stride.
        for axis in sorted(axes, key=lambda axis: (strides[0][axis] or math.inf, -axis)):
            steps = [*(operand[axis] for operand in strides), numbering[axis]]
            if found and steps == [found[-1][0] * step for step in found[-1][1:]]:
                found[-1][0] *= shape[axis]
            elif shape[axis] > 1:
                found.append([shape[axis], *steps])
        if len(found) > _AXES:
            return None
        found += [[1, *[0] * (len(strides) + 1)]] * (_AXES - len(found))
        merged.append(zip(*found, strict=True))
    return [Axes(*pair) for pair in zip(*merged, strict=True)]
