"""A row's sums, from one tile or from many."""

from typing import NamedTuple

import triton
import triton.language as tl
from triton.language import tensor

from ._float32 import coarse, exponent_of, power_of_two, precise_sum, usable
from ._tickets import load_shared
from ._tiles import Tile, is_any, offset_along, over_cells, unmasked, weights


class Moments(NamedTuple):
    """In float64, and without the unit weight."""

    weight: tensor  # Σw
    origin: tensor  # A value near the mean.
    first: tensor  # Σw(u − origin)
    second: tensor  # Σw(u − origin)²
    least_weight: tensor
    largest_weight: tensor


MOMENT_COUNT = len(Moments._fields)


@triton.jit
def tile_moments(
    u: tensor, given: tensor, mask: tensor, tile: Tile, layouts: tl.tuple, IS_PRECISE: tl.constexpr
) -> Moments:
    """A negative weight counts as zero here. The row's least weight tells whether it may."""
    IS_WEIGHTED: tl.constexpr = given is not None
    counted = unmasked(mask, tile, layouts)
    w = weights(given, tile, layouts, counted, u.dtype)
    least = tl.zeros((u.shape[0], 1, 1), u.dtype)
    most = least + 1
    if IS_WEIGHTED:
        least, most = tl.min(w, 2, keep_dims=True), tl.max(w, 2, keep_dims=True)
    weight_exponent = usable(exponent_of(most), u.dtype)
    if IS_WEIGHTED:
        w = tl.where(w < 0, 0.0, w) * power_of_two(-weight_exponent, u.dtype)
        counted = w > 0
        weight = precise_sum(w, 4.0, IS_PRECISE)
    elif mask is not None:
        weight = over_cells(counted.to(tl.float32)).to(tl.float64)
    else:
        weight = tl.zeros((1, 1, 1), tl.float64) + tile.length

    low = tl.min(tl.where(counted, u, float("inf")), 2, keep_dims=True)
    high = tl.max(tl.where(counted, u, -float("inf")), 2, keep_dims=True)
    low, high = tl.where(weight > 0, low, 0.0), tl.where(weight > 0, high, 0.0)
    exponent = usable(exponent_of(tl.maximum(high, -low)), u.dtype)
    unit = power_of_two(-exponent, u.dtype)
    low, high = low * unit, high * unit
    mean = over_cells(tl.where(counted, w * (u * unit), 0.0)) / tl.where(
        weight > 0, weight, 1.0
    ).to(u.dtype)
    origin = tl.minimum(tl.maximum(coarse(mean, 1.0), low), high)  # A constant row's own value.
    near = tl.where(counted, u * unit - origin, 0.0)
    reach = tl.maximum(high - origin, origin - low)
    first = precise_sum(w * near, 4 * reach, IS_PRECISE)
    second = precise_sum(w * near * near, 4 * reach * reach, IS_PRECISE)

    back, per_weight = power_of_two(exponent, tl.float64), power_of_two(weight_exponent, tl.float64)
    zeros = tl.zeros_like(first)
    return Moments(
        weight * per_weight + zeros,
        origin.to(tl.float64) * back,
        first * (per_weight * back),
        second * (per_weight * back * back),
        least.to(tl.float64) + zeros,
        most.to(tl.float64) + zeros,
    )


@triton.jit
def store_moments(records: tensor, chunk: tensor, chunks: tensor, moments: Moments) -> None:
    for k in tl.static_range(len(moments)):
        tl.store(records + k * chunks + chunk, moments[k])


@triton.jit
def merge_moments(
    records: tensor, chunks: tensor, IS_WEIGHTED: tl.constexpr, CELLS: tl.constexpr
) -> Moments:
    """The tiles' sums, moved to the first tile's origin and added.

    If that origin lay so far out that the variance cancelled, they are added again about the mean.
    """
    WIDTH: tl.constexpr = (CELLS + 15) // 16 * (1 if IS_WEIGHTED else 2)  # One or two a thread.
    origin = tl.load(records + chunks)
    zeros = tl.zeros_like(origin)
    moments = Moments(zeros, origin, zeros, zeros, zeros, zeros)
    turn = tl.zeros((), tl.int32)
    while turn < 3:
        weight = tl.zeros((records.shape[0], records.shape[1], WIDTH), tl.float64)
        first, second, least, most = weight, weight, weight, weight
        start = chunks * 0
        while start < chunks:
            chunk = start + tl.arange(0, WIDTH)[None, None, :]
            own, present = records + chunk, chunk < chunks
            w = load_shared(own, present)
            gap = tl.where(w == 0, 0.0, load_shared(own + chunks, present) - origin)
            total = load_shared(own + 2 * chunks, present)
            weight += w
            first += total + w * gap
            second += load_shared(own + 3 * chunks, present) + gap * (2 * total + w * gap)
            if IS_WEIGHTED:
                least = tl.minimum(least, load_shared(own + 4 * chunks, present))
                most = tl.maximum(most, load_shared(own + 5 * chunks, present))
            start += WIDTH
        ends = zeros, zeros
        if IS_WEIGHTED:
            ends = tl.min(least, 2, keep_dims=True), tl.max(most, 2, keep_dims=True)
        sums = over_cells(weight), over_cells(first), over_cells(second)
        moments = Moments(sums[0], origin, sums[1], sums[2], ends[0], ends[1])
        to_mean = moments.first / tl.where(moments.weight > 0, moments.weight, 1.0)
        origin += to_mean
        turn = tl.where(is_any(to_mean * moments.first > 0.95 * moments.second), turn + 1, 3)
    return moments


@triton.jit
def ramp_moments(
    weight: tensor, mask: tensor, tile: Tile, layouts: tl.tuple, cells: tensor
) -> tl.tuple:
    """The mean and the variance of the cells' numbers, which replace a constant row.

    This is rare, so one program goes over the whole row: for a mean, and then about that mean.
    """
    WIDTH: tl.constexpr = (tile.cell.shape[2] + 15) // 16  # At most one cell a thread.
    origin = tl.zeros((tile.lane.shape[0], 1, 1), tl.float64)
    mean, variance = origin, origin
    if weight is None and mask is None:
        count = origin + cells
        mean, variance = (count - 1) / 2, (count * count - 1) / 12
    else:
        turn = tl.zeros((), tl.int32)
        while turn < 2:
            origin = mean.to(tl.int64).to(tl.float64)  # A single cell then has no variance at all.
            volume = tl.zeros((tile.lane.shape[0], 1, WIDTH), tl.float64)
            first, second = volume, volume
            start = tl.zeros((), tile.cell.dtype)
            while start < cells:
                cell = start + tl.arange(0, WIDTH)[None, None, :]
                present = tile.live & (cell < cells)
                piece = Tile(
                    tile.outer, tile.lane, tile.part, cell, tile.live, present, tile.length
                )
                counted = unmasked(mask, piece, layouts)
                w = weights(weight, piece, layouts, counted, tl.float64)
                w = tl.where(counted & (w > 0), w, 0.0)
                near = offset_along(cell, layouts.numbering.cells).to(tl.float64) - origin
                volume += w
                first += w * near
                second += w * near * near
                start += WIDTH
            total = tl.where(over_cells(volume) > 0, over_cells(volume), 1.0)
            gap = over_cells(first) / total
            mean, variance = origin + gap, over_cells(second) / total - gap * gap
            turn += 1
        variance = tl.where(variance > 1e-15 * (mean - origin) * (mean - origin), variance, 0.0)
    return mean, variance
