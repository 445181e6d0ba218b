"""Device functions on a tile of rows × parts × cells. A complex field has two parts.

Per-cell arithmetic is in the tile's own precision, float32 for all but float64 fields, because
float64 is slow on consumer GPUs. Scaling by powers of two and splitting coefficients make up for
it. Per-row values are float64, shaped rows × parts.
"""

import triton
import triton.language as tl
from triton.language import tensor


@triton.jit
def locate(index: tensor, sizes: tl.tuple) -> tuple[tensor, tensor, tensor]:
    """Positions along three axes, fastest first.

    Triton makes a constant of a size of one, so an axis that is not needed costs no division. These
    are selections because branches here crash the compiler of Triton 3.8.
    """
    rest = tl.where(sizes[1] != 1, index // sizes[0], 0)
    third = tl.where(sizes[2] != 1, rest // sizes[1], 0)
    return index - rest * sizes[0], rest - third * sizes[1], third


@triton.jit
def offset(place: tl.tuple, strides: tl.tuple) -> tensor:
    return place[0] * strides[0] + place[1] * strides[1] + place[2] * strides[2]


@triton.jit
def addresses(
    base: tensor, strides: tl.tuple, rows: tl.tuple, cells: tl.tuple, PARTS: tl.constexpr
) -> tensor:
    starts = base + offset(rows, strides.rows)[:, None] + tl.arange(0, PARTS)[None, :]
    return starts[:, :, None] + offset(cells, strides.cells)[None, None, :]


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
def wide_sum(values: tensor) -> tensor:
    """Over the cells: eight at a time as they are, and from there in float64."""
    groups = tl.reshape(values, (values.shape[0], values.shape[1], 8, values.shape[2] // 8))
    return tl.sum(tl.sum(groups, 2).to(tl.float64), 2)


@triton.jit
def unit_for(size: tensor) -> tensor:
    """A power of two that brings ``size`` near one, so that its square stays within float32."""
    if size.dtype == tl.float64:
        unit = tl.full(size.shape, 1, tl.float64)
    else:
        exponent = tl.minimum((size.to(tl.int32, bitcast=True) >> 23) & 255, 253)
        unit = ((254 - exponent) << 23).to(tl.float32, bitcast=True)
    return unit


@triton.jit
def _coarse(shift: tensor) -> tensor:
    """Rounded to the ulp of one. Every subtraction would lose finer bits alike, biasing the sum."""
    if shift.dtype == tl.float32:
        shift = tl.where(tl.abs(shift) < 1, (shift + 3) - 3, shift)
    return shift


@triton.jit
def moments(x: tensor, w: tensor) -> tuple[tensor, tensor, tensor]:
    """Σw, the mean, and Σw(x − mean)². Cells that are left out have x = w = 0."""
    low = tl.min(tl.where(w > 0, x, float("inf")), 2)
    high = tl.max(tl.where(w > 0, x, -float("inf")), 2)
    weight = wide_sum(w)
    low, high = tl.where(weight > 0, low, 0.0), tl.where(weight > 0, high, 0.0)
    unit = unit_for(tl.maximum(tl.abs(low), tl.abs(high)))
    x *= unit[:, :, None]
    divisor = tl.where(weight > 0, weight, 1.0)
    # Clamped, the shift is exactly the value of a constant row.
    shift = _coarse(tl.sum(w * x, 2) / divisor.to(x.dtype))
    shift = tl.minimum(tl.maximum(shift, low * unit), high * unit)
    near = x - shift[:, :, None]
    rest = wide_sum(w * near) / divisor
    squares = wide_sum(w * near * near) - rest * rest * weight
    back = 1 / unit.to(tl.float64)
    squares = tl.where(squares < 0, 0.0, squares) * back * back
    return weight, (shift.to(tl.float64) + rest) * back, squares


@triton.jit
def centred(x: tensor, w: tensor, centre: tensor) -> tuple[tensor, tensor, tensor]:
    """``near``, ``rest`` and ``back``, such that x − centre = (near − rest) · back."""
    size = tl.max(tl.where(w > 0, tl.abs(x), 0.0), 2)
    unit = unit_for(tl.maximum(size, tl.abs(centre).to(x.dtype)))
    scaled = centre * unit.to(tl.float64)
    shift = _coarse(scaled.to(x.dtype))
    near = x * unit[:, :, None] - shift[:, :, None]
    return near, scaled - shift.to(tl.float64), 1 / unit.to(tl.float64)


@triton.jit
def line(near: tensor, slope: tensor, intercept: tensor) -> tensor:
    """near · slope + intercept, without the bias that rounding the coefficients would give a sum.

    Each is split after twelve bits. The low parts then add up to thousands of ulps that vary from
    cell to cell, so the last roundings go either way.
    """
    if near.dtype == tl.float64:
        result = near * slope[:, :, None] + intercept[:, :, None]
    else:
        slope_high, slope_low = _split(slope)
        intercept_high, intercept_low = _split(intercept)
        result = (near * slope_high + (near * slope_low + intercept_low)) + intercept_high
    return result


@triton.jit
def _split(value: tensor) -> tuple[tensor, tensor]:
    bits = value.to(tl.float32).to(tl.int32, bitcast=True) & -0x1000
    high = bits.to(tl.float32, bitcast=True)
    return high[:, :, None], (value - high.to(tl.float64)).to(tl.float32)[:, :, None]
