"""Device functions on a tile of rows × parts × cells. A complex field has two parts.

All arithmetic here is in the tile's own precision, float32 for all but float64 fields, because
float64 is slow on consumer GPUs. Scaling by powers of two and splitting numbers make up for it.
"""

import triton
import triton.language as tl
from triton.language import tensor

from . import _arguments as at


@triton.jit
def load(pointers: tensor, present: tensor) -> tensor:
    values = tl.load(pointers, mask=present, other=0.0)
    if values.dtype != tl.float64:
        values = values.to(tl.float32)
    return values


@triton.jit
def store(pointers: tensor, values: tensor, present: tensor) -> None:
    if pointers.dtype.element_ty == tl.bfloat16:
        # Rounded here, to nearest even, because the interpreter's cast truncates.
        bits = values.to(tl.int32, bitcast=True)
        bits = (bits + 0x7FFF + ((bits >> 16) & 1)) & -0x10000
        values = tl.where(values == values, bits.to(tl.float32, bitcast=True), values)
    tl.store(pointers, values.to(pointers.dtype.element_ty), mask=present)


@triton.jit
def exponent_of(size: tensor) -> tensor:
    """That of a float32, such that two to its power and the inverse are both normal numbers."""
    if size.dtype == tl.float64:  # These need no scaling.
        exponent = tl.zeros(size.shape, tl.int32)
    else:
        biased = (size.to(tl.int32, bitcast=True) >> 23) & 255
        exponent = tl.minimum(tl.maximum(biased, 1), 253) - 127
    return exponent


@triton.jit
def power_of_two(exponent: tensor, DTYPE: tl.constexpr) -> tensor:
    if tl.float64 == DTYPE:
        bits = tl.minimum(tl.maximum(exponent.to(tl.int64) + 1023, 0), 2046) << 52
    else:
        bits = tl.minimum(tl.maximum(exponent.to(tl.int32) + 127, 0), 254) << 23
    return bits.to(DTYPE, bitcast=True)


@triton.jit
def times_power(values: tensor, exponent: tensor) -> tensor:
    """In two steps, since the power alone may be out of range."""
    half = exponent[:, :, None] >> 1
    rest = power_of_two(exponent[:, :, None] - half, values.dtype)
    return values * power_of_two(half, values.dtype) * rest


@triton.jit
def scale_weights(given: tensor, DTYPE: tl.constexpr) -> tuple[tensor, tensor, tensor]:
    """Weights below two, what rounding has taken from them, and each row's exponent.

    A negative weight becomes NaN, for the row's arithmetic to refuse.
    """
    if given.dtype == tl.float64 and tl.float32 == DTYPE:  # By their bits, without any float64.
        signed = given.to(tl.int64, bitcast=True)
        bits = signed & 0x7FFFFFFFFFFFFFFF
        biased = (bits >> 52).to(tl.int32)
        exponent = tl.maximum(tl.max(biased, 2), 1) - 1023
        moved = bits - ((exponent[:, :, None].to(tl.int64) + 1023 - 127) << 52)
        is_kept = (biased != 0) & (moved >= (24 << 52))
        narrow = tl.where(is_kept, (moved + (1 << 28)) >> 29, 0)
        lost = tl.where(is_kept, moved - (narrow << 29), 0).to(tl.int32).to(tl.float32)
        rest = lost * 2.0**-29 * power_of_two(biased - 1023 - exponent[:, :, None] - 23, DTYPE)
        w = narrow.to(tl.int32).to(tl.float32, bitcast=True)
        is_bad = (biased == 2047) | ((signed < 0) & (bits != 0))
    else:
        w = given.to(DTYPE)
        exponent, is_bad, rest = exponent_of(tl.max(w, 2)), w < 0, tl.zeros_like(w)
        w *= power_of_two(-exponent, DTYPE)[:, :, None]
    return tl.where(is_bad, float("nan"), w), rest, exponent


@triton.jit
def split_sum(values: tensor) -> tuple[tensor, tensor]:
    """Of up to 2,048 values below 8. Their high parts are multiples of 2⁻⁹, and add up exactly."""
    if values.dtype == tl.float64:
        high = tl.sum(values, 2)
        low = tl.zeros_like(high)
    else:
        rounded = (values + 24576.0) - 24576.0
        high, low = tl.sum(rounded, 2), tl.sum(values - rounded, 2)
    return high, low


@triton.jit
def coarse(shift: tensor) -> tensor:
    """Rounded to the ulp of one. Every subtraction would lose finer bits alike, biasing the sum."""
    if shift.dtype == tl.float32:
        shift = tl.where(tl.abs(shift) < 1, (shift + 3) - 3, shift)
    return shift


@triton.jit
def store_moments(record: tensor, live: tensor, x: tensor, w: tensor, weight: tensor) -> tensor:
    """Σw·near and Σw·near², for x near its mean. Says which rows hardly vary.

    ``weight`` is Σw. Cells that are left out have x = w = 0.
    """
    low = tl.where(weight > 0, tl.min(tl.where(w > 0, x, float("inf")), 2), 0.0)
    high = tl.where(weight > 0, tl.max(tl.where(w > 0, x, -float("inf")), 2), 0.0)
    size = tl.maximum(tl.abs(low), tl.abs(high))
    exponent = exponent_of(size)
    unit = power_of_two(-exponent, x.dtype)
    # A cell of weight zero may dwarf the rest, and must spoil the row only if it is NaN.
    x = tl.where(w > 0, x * unit[:, :, None], x * 0.0)
    # Clamped, the shift is exactly the value of a constant row.
    shift = coarse(tl.sum(w * x, 2) / tl.where(weight > 0, weight, 1.0))
    shift = tl.minimum(tl.maximum(shift, low * unit), high * unit)
    near_exponent = exponent_of(tl.maximum(high * unit - shift, shift - low * unit))
    near = (
        tl.where(w > 0, x - shift[:, :, None], x)
        * power_of_two(-near_exponent, x.dtype)[:, :, None]
    )
    first, first_low = split_sum(w * near)
    second, second_low = split_sum(w * near * near)
    tl.store(record + at.SHIFT, shift, mask=live)
    tl.store(record + at.FIELD_EXPONENT, exponent.to(x.dtype), mask=live)
    tl.store(record + at.NEAR_EXPONENT, near_exponent.to(x.dtype), mask=live)
    tl.store(record + at.FIRST, first, mask=live)
    tl.store(record + at.FIRST_LOW, first_low, mask=live)
    tl.store(record + at.SECOND, second, mask=live)
    tl.store(record + at.SECOND_LOW, second_low, mask=live)
    squares = (second + second_low) * power_of_two(2 * near_exponent, x.dtype)
    return live & (squares <= 1e-11 * weight * (size * unit) * (size * unit))


@triton.jit
def store_cotangent_sums(
    record: tensor, live: tensor, x: tensor, g: tensor, counted: tensor
) -> None:
    """Σg and Σg·near. Cells that are left out have x = g = 0."""
    exponent = exponent_of(tl.max(tl.abs(x), 2))
    x *= power_of_two(-exponent, x.dtype)[:, :, None]
    shift = tl.sum(x, 2) / tl.maximum(tl.sum(counted.to(x.dtype), 2), 1.0)
    tl.store(record + at.SHIFT, shift, mask=live)
    tl.store(record + at.FIELD_EXPONENT, exponent.to(x.dtype), mask=live)
    tl.store(record + at.FIRST, tl.sum(g, 2), mask=live)
    tl.store(record + at.SECOND, tl.sum(g * (x - shift[:, :, None]), 2), mask=live)


@triton.jit
def of_row(line: tensor, live: tensor, COLUMN: tl.constexpr) -> tensor:
    return tl.load(line + COLUMN, mask=live, other=0.0)[:, :, None]


@triton.jit
def on_line(line: tensor, live: tensor, near: tensor) -> tensor:
    """near · slope + intercept, without the bias that rounding the coefficients would give a sum.

    Each is split after twelve bits. The low parts then add up to thousands of ulps that vary from
    cell to cell, so the last roundings go either way.
    """
    low = near * of_row(line, live, at.SLOPE_LOW) + of_row(line, live, at.INTERCEPT_LOW)
    return (near * of_row(line, live, at.SLOPE) + low) + of_row(line, live, at.INTERCEPT)
