"""What lets float32 arithmetic on each cell give integrals that are right to 1e-7.

Float64 is slow on consumer GPUs, so it is kept for the few numbers of each row. Values are scaled
by a power of two, so that no square overflows or vanishes, and sums and coefficients are split in
two. A float64 tile needs none of this, and each function here then does the plain thing.
"""

import triton
import triton.language as tl
from triton.language import tensor

from ._tiles import over_cells, two_sums


@triton.jit
def exponent_of(size: tensor) -> tensor:
    """The binary exponent. That of zero, or of a value that is not finite, is zero."""
    if size.dtype == tl.float64:
        biased = ((size.to(tl.int64, bitcast=True) >> 52) & 2047).to(tl.int32)
        exponent = tl.where((biased == 0) | (biased == 2047), 0, biased - 1023)
    else:
        biased = (size.to(tl.int32, bitcast=True) >> 23) & 255
        exponent = tl.where((size == 0) | (biased == 255), 0, biased - 127)
    return exponent


@triton.jit
def usable(exponent: tensor, DTYPE: tl.constexpr) -> tensor:
    """The exponent by which a tile is scaled. Two to the power of ± it is a normal number."""
    if tl.float64 == DTYPE:
        exponent = tl.zeros_like(exponent)
    return tl.minimum(tl.maximum(exponent, -126), 126)


@triton.jit
def power_of_two(exponent: tensor, DTYPE: tl.constexpr) -> tensor:
    if tl.float64 == DTYPE:
        power = ((exponent.to(tl.int64) + 1023) << 52).to(tl.float64, bitcast=True)
    else:
        power = ((exponent + 127) << 23).to(tl.float32, bitcast=True)
    return power


@triton.jit
def coarse(origin: tensor, size: tensor) -> tensor:
    """An origin with no finer bits than values of this size, a power of two, have.

    Every subtraction would lose finer bits in the same direction, which would bias the sum.
    """
    if origin.dtype == tl.float32:
        origin = tl.where(tl.abs(origin) < size, (origin + 3 * size) - 3 * size, origin)
    return origin


@triton.jit
def precise_sum(values: tensor, bound: tensor, IS_SPLIT: tl.constexpr) -> tensor:
    """The sum over the cells, in float64, of values whose size is at most ``bound``.

    Adding and taking away a large number leaves the values' high parts, which add up exactly.
    """
    if IS_SPLIT and values.dtype == tl.float32:
        large = bound * (2 * values.shape[2])
        high = (values + large) - large
        of_high, of_low = two_sums(high, values - high)
        total = of_high.to(tl.float64) + of_low.to(tl.float64)
    else:
        total = over_cells(values).to(tl.float64)
    return total


@triton.jit
def _split(value: tensor) -> tl.tuple:
    high = (value.to(tl.float32).to(tl.int32, bitcast=True) & -0x1000).to(tl.float32, bitcast=True)
    return high, (value - high.to(tl.float64)).to(tl.float32)


@triton.jit
def on_line(near: tensor, slope: tensor, intercept: tensor) -> tensor:
    """near · slope + intercept, without the bias that rounding the coefficients would give a sum.

    Each is split after twelve bits. The low parts then add up to thousands of ulps that vary from
    cell to cell, so the last roundings go either way.
    """
    if near.dtype == tl.float64:
        y = near * slope + intercept
    else:
        slope_high, slope_low = _split(slope)
        intercept_high, intercept_low = _split(intercept)
        y = (near * slope_high + (near * slope_low + intercept_low)) + intercept_high
    return y


@triton.jit
def from_root(x: tensor, origin: tensor, slope: tensor, intercept: tensor) -> tensor:
    """(x − origin) · slope + intercept, with a small relative error even in a result near zero.

    A half has finer steps there than float32 has at the intercept's size.
    """
    root = origin.to(tl.float64) - intercept / slope
    has_root = tl.abs(root) < 1e30
    root = tl.where(has_root, root, 0.0)
    high = root.to(x.dtype)
    low = (root - high.to(tl.float64)).to(x.dtype)
    return ((x - high) - low) * slope.to(x.dtype) + tl.where(has_root, 0.0, intercept).to(x.dtype)
