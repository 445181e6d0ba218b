"""Tiles of the general map, shaped rows × functions × cells, and their small systems, in float64.

Each operand has strides of its own. A tile of short rows holds all their cells, so that a thread
has a row to itself.
"""

from typing import NamedTuple

import triton
import triton.language as tl
from triton.language import tensor

from .._general import DEPENDENT
from ._tiles import is_finite, load, over_cells, wide

_DEPENDENT = tl.constexpr(DEPENDENT)


class Strides(NamedTuple):
    function: int
    rows: tuple[int, ...]
    cells: tuple[int, ...]


class Rows(NamedTuple):
    """A program's rows, and all that it needs to find their cells."""

    operands: tl.tuple  # As ``Operands``.
    strides: tl.tuple  # Likewise, with the ``Strides`` of each.
    row_sizes: tl.tuple
    cell_sizes: tl.tuple
    row: tensor
    function: tensor
    cell: tensor  # The first tile's.
    live: tensor
    is_function: tensor
    cell_count: tensor


class Cells(NamedTuple):
    """A cell that does not count has zeros in its value, weight, direction and functions."""

    cell: tensor
    present: tensor
    counts: tensor
    given: tensor
    u: tensor
    w: tensor
    a: tensor
    b: tensor
    low: tensor
    high: tensor


@triton.jit
def _offset(position: tensor, sizes: tl.tuple, strides: tl.tuple) -> tensor:
    """The axes come fastest first."""
    offset = tl.zeros_like(position)
    for k in tl.static_range(len(sizes) - 1):
        offset += position % sizes[k] * strides[k]
        position = position // sizes[k]
    return offset + position * strides[len(sizes) - 1]


@triton.jit
def row_pointers(base: tensor, strides: tl.tuple, rows: Rows) -> tensor:
    return base + _offset(rows.row, rows.row_sizes, strides.rows)


@triton.jit
def function_pointers(base: tensor, strides: tl.tuple, rows: Rows) -> tensor:
    return row_pointers(base, strides, rows) + rows.function * strides.function


@triton.jit
def cell_pointers(base: tensor, strides: tl.tuple, rows: Rows, cell: tensor) -> tensor:
    return row_pointers(base, strides, rows) + _offset(cell, rows.cell_sizes, strides.cells)


@triton.jit
def read(base: tensor, strides: tl.tuple, rows: Rows, cell: tensor, absent: tl.constexpr) -> tensor:
    values = wide(absent)
    if base is not None:
        present = rows.live & (cell < rows.cell_count)
        values = load(cell_pointers(base, strides, rows, cell), present, tl.float64, "")
    return values


@triton.jit
def read_cells(rows: Rows, start: tensor) -> Cells:
    given, strides, cell = rows.operands, rows.strides, rows.cell + start
    present = rows.live & (cell < rows.cell_count)
    u = read(given.field, strides.field, rows, cell, 0.0)
    w = read(given.weight, strides.weight, rows, cell, 1.0)
    # A value that is not finite would spoil the sums even with a weight of zero.
    counts = present & ((w > 0) | is_finite(u))
    if given.mask is not None:
        pointers = cell_pointers(given.mask, strides.mask, rows, cell)
        counts &= tl.load(pointers, mask=present, other=0) != 0
    b = wide(1.0)
    if given.basis is not None:
        of_functions = function_pointers(given.basis, strides.basis, rows)
        of_cells = _offset(cell, rows.cell_sizes, strides.basis.cells)
        b = load(of_functions + of_cells, counts & rows.is_function, tl.float64, "")
    return Cells(
        cell,
        present,
        counts,
        u,
        tl.where(counts, u, 0.0),
        tl.where(counts & (w > 0), w, 0.0),
        tl.where(counts, read(given.along, strides.along, rows, cell, 1.0), 0.0),
        b,
        read(given.lower, strides.lower, rows, cell, float("-inf")),
        read(given.upper, strides.upper, rows, cell, float("inf")),
    )


@triton.jit
def over_functions(values: tensor) -> tensor:
    return tl.sum(values, 1, keep_dims=True)


@triton.jit
def entry(vector: tensor, j: tl.constexpr) -> tensor:
    """Function j's part of values whose second axis is over the functions."""
    return over_functions(tl.where(tl.arange(0, vector.shape[1])[None, :, None] == j, vector, 0.0))


@triton.jit
def column(matrix: tensor, j: tl.constexpr) -> tensor:
    return over_cells(tl.where(tl.arange(0, matrix.shape[2])[None, None, :] == j, matrix, 0.0))


@triton.jit
def gram_of(cells: Cells, along: tensor, COUNT: tl.constexpr) -> tensor:
    """The tile's sums of w a B_i B_j, shaped rows × functions × functions."""
    weighted = cells.w * along * cells.b
    gram = tl.zeros((weighted.shape[0], weighted.shape[1], weighted.shape[1]), tl.float64)
    for j in tl.static_range(COUNT):
        is_own = tl.arange(0, weighted.shape[1])[None, None, :] == j
        gram += tl.where(is_own, over_cells(weighted * entry(cells.b, j)), 0.0)
    return gram


@triton.jit
def diagonal_of(gram: tensor) -> tensor:
    place = tl.arange(0, gram.shape[1])
    return over_cells(tl.where(place[None, :, None] == place[None, None, :], gram, 0.0))


@triton.jit
def solve(gram: tensor, right: tensor, COUNT: tl.constexpr) -> tensor:
    """As in ops/general/_gram.py, a function that depends on the earlier ones gets zero."""
    down, across = tl.arange(0, gram.shape[1])[None, :, None], tl.arange(0, gram.shape[1])
    diagonal, lower, inverse = diagonal_of(gram), tl.zeros_like(gram), tl.zeros_like(right)
    for j in tl.static_range(COUNT):
        pivot = entry(column(gram, j), j)
        is_kept = pivot > _DEPENDENT * entry(diagonal, j)
        own = tl.where(is_kept, 1 / tl.where(is_kept, pivot, 1.0), 0.0)
        factors = tl.where(down > j, column(gram, j) * own, 0.0)
        right -= factors * entry(right, j)
        gram -= factors * entry(gram, j)
        lower += tl.where(across[None, None, :] == j, factors, 0.0)
        inverse += tl.where(down == j, own, 0.0)
    found = tl.where(inverse > 0, right * inverse, 0.0)
    for j in tl.static_range(COUNT - 2, -1, -1):
        found -= tl.where(down == j, over_functions(column(lower, j) * found), 0.0)
    return found
