"""Rounding a tile to half precision so that the errors in its integrals cancel.

Each cell first rounds by a threshold of its own, as in ops/_rounding.py, so that a shift below half
a step survives. A tile is too small for the errors that are left to average out. So a run of cells
then changes to its other neighbour in the half format, and a running sum makes that run just long
enough to cancel them. A value that the format holds has no other neighbour, and never moves.

Finding the run costs far more than the thresholds do. So it is sought in one piece of the tile, and
in the next piece only if that one had too few cells that could move.

In between, each cell is held as one word: its float32 bits plus its threshold. The word's high bits
are the rounded value, and taking the threshold away again tells the other neighbour.
"""

import triton
import triton.language as tl
from triton.language import tensor

from ... import _rounding
from ._float32 import exponent_of, power_of_two, usable
from ._tiles import is_any, over_cells, two_sums

# As 32 bits of fraction.
GOLDEN_RATIO = tl.constexpr(round(_rounding.GOLDEN_RATIO * 2**32) - 2**32)


@triton.jit
def round_balanced(
    y: tensor,
    w: tensor,
    counted: tensor,
    tile_number: tensor,
    HALF: tl.constexpr,
    HAS_LINEAR: tl.constexpr,
    HAS_QUADRATIC: tl.constexpr,
    PIECES: tl.constexpr,
) -> tensor:
    """Float32 values that ``HALF`` holds. Cells that do not count are rounded to nearest."""
    # The bits that the half lacks, its largest value, and a factor that gives its subnormal values
    # the bits of float32's.
    FORMAT: tl.constexpr = (
        (16, 3.3895313892515355e38, 1.0) if tl.bfloat16 == HALF else (13, 65504.0, 2.0**-112)
    )
    y = y.to(tl.float32)
    counted &= w > 0
    w = tl.where(counted, (w * _near_one(w)).to(tl.float32), 0.0)
    unit = _near_one(tl.where(counted, y, 0.0))
    # The thresholds depend on the field, or a rollout would round the same cells up each time.
    seed = over_cells(y.to(tl.int32, bitcast=True))
    seed = (seed ^ (seed >> 16)) + tile_number * y.shape[2]
    # This NaN has room for a threshold in its bits. Others would carry it into the sign.
    bits = tl.where(y == y, (y * FORMAT[2]).to(tl.int32, bitcast=True), 0x7FC00000)
    nearest = ((bits >> FORMAT[0]) & 1) + (2 ** (FORMAT[0] - 1) - 1)
    words = bits + tl.where(counted, _thresholds(seed, y.shape[2], FORMAT), nearest)
    z = tl.where(counted, y, 0.0) * unit
    error = tl.where(counted, _value_of(words, FORMAT), 0.0) * unit - z
    if HAS_QUADRATIC:
        errors = two_sums(w * error, w * error * (z + 0.5 * error))
    else:
        errors = over_cells(w * error), tl.zeros_like(unit)

    phase = (seed * GOLDEN_RATIO * GOLDEN_RATIO >> 8).to(tl.float32) * 2.0**-24 + 0.5
    tile, piece = (w, seed, unit, phase), (tl.max(phase) * 4093).to(tl.int32) % PIECES
    if PIECES == 1:  # A loop would take more registers.
        words, _, _ = _cancel(words, errors, tile, piece, 1, FORMAT, HAS_LINEAR, HAS_QUADRATIC)
    else:
        untried = tl.full((), PIECES, tl.int32)
        while untried > 0:
            words, errors, is_short = _cancel(
                words, errors, tile, piece, PIECES, FORMAT, HAS_LINEAR, HAS_QUADRATIC
            )
            piece, untried = (piece + 1) % PIECES, tl.where(is_short, untried - 1, 0)
    return _value_of(words, FORMAT)


@triton.jit
def _thresholds(seed: tensor, CELLS: tl.constexpr, FORMAT: tl.constexpr) -> tensor:
    turns = tl.arange(0, CELLS)[None, None, :] * GOLDEN_RATIO + seed * GOLDEN_RATIO
    return (turns >> (32 - FORMAT[0])) & (2 ** FORMAT[0] - 1)


@triton.jit
def _value_of(words: tensor, FORMAT: tl.constexpr) -> tensor:
    return (words & -(2 ** FORMAT[0])).to(tl.float32, bitcast=True) * (1 / FORMAT[2])


@triton.jit
def _piece_of(values: tensor, piece: tensor, PIECES: tl.constexpr) -> tensor:
    WIDTH: tl.constexpr = values.shape[2] // PIECES
    pieces = tl.reshape(values, (values.shape[0], values.shape[1], PIECES, WIDTH))
    return tl.sum(tl.where(tl.arange(0, PIECES)[None, None, :, None] == piece, pieces, 0), 2)


@triton.jit
def _with_piece(values: tensor, piece: tensor, new: tensor, PIECES: tl.constexpr) -> tensor:
    pieces = tl.reshape(values, (values.shape[0], values.shape[1], PIECES, new.shape[2]))
    is_chosen = tl.arange(0, PIECES)[None, None, :, None] == piece
    return tl.reshape(tl.where(is_chosen, new[:, :, None, :], pieces), values.shape)


@triton.jit
def _cancel(
    all_words: tensor,
    errors: tl.tuple,
    tile: tl.tuple,
    piece: tensor,
    PIECES: tl.constexpr,
    FORMAT: tl.constexpr,
    HAS_LINEAR: tl.constexpr,
    HAS_QUADRATIC: tl.constexpr,
) -> tl.tuple:
    """The words with one piece's runs moved, and whether a run fell short, with the errors left."""
    linear, quadratic = errors
    w, seed, unit, phase = tile
    words, w = _piece_of(all_words, piece, PIECES), _piece_of(w, piece, PIECES)
    thresholds = _thresholds(seed + piece * words.shape[2], words.shape[2], FORMAT)
    rounded = _value_of(words, FORMAT)
    is_usable = (w > 0) & (tl.abs(rounded) < FORMAT[1])
    other = _other_neighbour(words, thresholds, FORMAT)
    z = tl.where(is_usable, rounded, 0.0) * unit
    step = tl.where(is_usable, _value_of(other, FORMAT) - rounded, 0.0) * unit
    moves, is_short = step != step, linear != linear
    effect, left = w * step, linear
    if HAS_QUADRATIC:
        mean = tl.zeros_like(linear)
        if HAS_LINEAR:  # About the mean, the two errors can be cancelled in turn.
            volume = tl.maximum(over_cells(tl.where(is_usable, w, 0.0)), 1e-30)
            total, squares = two_sums(w * z, w * z * z)
            mean = total / volume
            variance = tl.maximum(squares / volume - mean * mean, 1e-4 * mean * mean)
        near = z + 0.5 * step - mean
        # A cell within a few steps of the mean would change the linear error far more than this.
        of_far = tl.where(tl.abs(near) > 4 * tl.abs(step), effect * near, 0.0)
        moves, is_short = _cancelling(of_far, quadratic - mean * linear, phase)
        if HAS_LINEAR:  # Cells near the mean change the linear error with least harm to the other.
            left += over_cells(tl.where(moves, effect, 0.0))
            effect = tl.where(near * near <= 1.1 * variance, tl.where(moves, -effect, effect), 0.0)
    if HAS_LINEAR:
        also, is_left = _cancelling(effect, left, 1 - phase)
        moves, is_short = moves != also, is_short | is_left
    has_more = is_any(is_short)
    if has_more:
        change = tl.where(moves, w * step, 0.0)
        linear += over_cells(change)
        quadratic += over_cells(change * (z + 0.5 * step))
    moved = _with_piece(all_words, piece, tl.where(moves, other, words), PIECES)
    return moved, (linear, quadratic), has_more


@triton.jit
def _other_neighbour(words: tensor, thresholds: tensor, FORMAT: tl.constexpr) -> tensor:
    """Only cells near their threshold may change, so that each is as likely to go up as down."""
    LOW_BITS: tl.constexpr = 2 ** FORMAT[0] - 1
    bits = words - thresholds
    other = (bits & ~LOW_BITS) + ((bits + LOW_BITS) & ~LOW_BITS) - (words & ~LOW_BITS)
    fraction = bits & LOW_BITS
    margin = tl.minimum(fraction, LOW_BITS + 1 - fraction)
    may_change = tl.abs(2 * (fraction + thresholds - LOW_BITS) - 1) < 2 * margin
    return tl.where(may_change, other, words)


@triton.jit
def _near_one(values: tensor) -> tensor:
    """The power of two that brings the largest of each row's values near one."""
    exponent = exponent_of(tl.max(tl.abs(values), 2, keep_dims=True))
    return power_of_two(-usable(exponent, tl.float32), values.dtype)


@triton.jit
def _cancelling(effect: tensor, error: tensor, phase: tensor) -> tl.tuple:
    """A run of cells whose effects cancel the error, and whether all of them are too few.

    The run starts ``phase`` of the way along.
    """
    share = tl.maximum(tl.where(error < 0, effect, -effect), 0.0)
    total = over_cells(share)
    along = tl.cumsum(share, 2) - 0.5 * share - phase * total
    is_in_run = tl.where(along < 0, along + total, along) < tl.abs(error)
    return (share > 0) & is_in_run, total < tl.abs(error)
