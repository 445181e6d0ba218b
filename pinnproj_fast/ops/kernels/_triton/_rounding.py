"""Rounding a tile to half precision so that the errors in its integrals cancel.

Each cell first rounds by a threshold of its own, as in ops/_rounding.py, so that a shift below half
a step survives. A tile is too small for the errors that are left to average out. So a run of cells
then changes to its other neighbour in the half format, and a running sum makes that run just long
enough to cancel them. A value that the format holds has no other neighbour, and never moves.
"""

import triton
import triton.language as tl
from triton.language import tensor

from ... import _rounding
from ._float32 import exponent_of, power_of_two, usable
from ._tiles import over_cells

GOLDEN_RATIO = tl.constexpr(
    round(_rounding.GOLDEN_RATIO * 2**32) - 2**32
)  # As 32 bits of fraction.


@triton.jit
def round_balanced(
    y: tensor,
    w: tensor,
    counted: tensor,
    cell: tensor,
    HALF: tl.constexpr,
    HAS_LINEAR: tl.constexpr,
    HAS_QUADRATIC: tl.constexpr,
) -> tensor:
    """Float32 values that ``HALF`` holds. Cells that do not count come back as they are."""
    y = y.to(tl.float32)
    LARGEST: tl.constexpr = 3.3895313892515355e38 if tl.bfloat16 == HALF else 65504.0
    is_rounded = counted & (w > 0) & (tl.abs(y) <= LARGEST)
    if w.shape[2] > 1:  # noqa: SIM108
        w = (w * _near_one(w)).to(tl.float32)
    else:
        w = tl.full((1, 1, 1), 1, tl.float32)
    value = tl.where(is_rounded, y, 0.0)
    unit, bits = _near_one(value), value.to(tl.int32, bitcast=True)
    # The thresholds depend on the field, or a rollout would round the same cells up each time.
    seed = over_cells(bits ^ (bits >> 16))
    phase = (seed * GOLDEN_RATIO * GOLDEN_RATIO >> 8).to(tl.float32) * 2.0**-24 + 0.5
    rounded, step = _by_thresholds(value, (cell.to(tl.int32) + seed) * GOLDEN_RATIO, HALF)
    error, z = (rounded - value) * unit, value * unit
    linear = over_cells(w * error)
    y = tl.where(is_rounded, rounded, y)

    if HAS_QUADRATIC:
        mean = tl.zeros_like(linear)
        if HAS_LINEAR:  # About the mean, the two errors can be cancelled in turn.
            volume = tl.maximum(over_cells(tl.where(is_rounded, w, 0.0)), 1e-30)
            mean = over_cells(w * z) / volume
            variance = tl.maximum(over_cells(w * z * z) / volume - mean * mean, 1e-4 * mean * mean)
        quadratic = over_cells(w * error * (z + 0.5 * error)) - mean * linear
        near = (y + 0.5 * step) * unit - mean
        # A cell within a few steps of the mean would change the linear error far more than this.
        is_far = (step != 0) & (tl.abs(near) > 4 * unit * tl.abs(step))
        moves = _cancelling(tl.where(is_far, w * (step * unit) * near, 0.0), quadratic, phase)
        y = tl.where(moves, y + step, y)
        if HAS_LINEAR:  # Cells near the mean change the linear error with least harm to the other.
            linear += over_cells(tl.where(moves, w * (step * unit), 0.0))
            is_near = (y * unit - mean) * (y * unit - mean) <= 1.1 * variance
            step = tl.where(is_near, tl.where(moves, -step, step), 0.0)
    if HAS_LINEAR:
        y = tl.where(_cancelling(w * (step * unit), linear, 1 - phase), y + step, y)
    return y


@triton.jit
def _by_thresholds(value: tensor, turns: tensor, HALF: tl.constexpr) -> tl.tuple:
    """The rounded values, and the step to each one's other neighbour if it may change to that.

    Only cells near their threshold may, so that each is as likely to go up as down.
    """
    DROPPED: tl.constexpr = 16 if tl.bfloat16 == HALF else 13
    LOW_BITS: tl.constexpr = 2**DROPPED - 1
    lift = tl.zeros((1, 1, 1), tl.float32)
    if (
        tl.float16 == HALF
    ):  # Subnormal values are lifted into the lowest binade, which has their step.
        lift = tl.where(tl.abs(value) < 2.0**-14, tl.where(value < 0, -(2.0**-14), 2.0**-14), 0.0)
        value += lift
    bits, threshold = value.to(tl.int32, bitcast=True), (turns >> (32 - DROPPED)) & LOW_BITS
    chosen = (bits + threshold) & ~LOW_BITS
    other = (bits & ~LOW_BITS) + ((bits + LOW_BITS) & ~LOW_BITS) - chosen
    step = other.to(tl.float32, bitcast=True) - chosen.to(tl.float32, bitcast=True)
    fraction = bits & LOW_BITS
    margin = tl.minimum(fraction, LOW_BITS + 1 - fraction)
    may_change = tl.abs(2 * (fraction + threshold - LOW_BITS) - 1) < 2 * margin
    return chosen.to(tl.float32, bitcast=True) - lift, tl.where(may_change, step, 0.0)


@triton.jit
def _near_one(values: tensor) -> tensor:
    """The power of two that brings the largest of each row's values near one."""
    exponent = exponent_of(tl.max(tl.abs(values), 2, keep_dims=True))
    return power_of_two(-usable(exponent, tl.float32), values.dtype)


@triton.jit
def _cancelling(effect: tensor, error: tensor, phase: tensor) -> tensor:
    """A run of cells whose effects cancel the error. It starts ``phase`` of the way along."""
    share = tl.maximum(tl.where(error < 0, effect, -effect), 0.0)
    total = over_cells(share)
    along = tl.cumsum(share, 2) - 0.5 * share - phase * total
    return (share > 0) & (tl.where(along < 0, along + total, along) < tl.abs(error))
