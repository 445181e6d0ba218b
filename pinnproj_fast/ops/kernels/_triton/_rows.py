"""Device functions from a row's sums to its coefficients, as in csrc/projection/rows.hpp.

``row`` is rows × 1 and holds the rows' numbers; ``live`` says which of them exist. Sums are
float64, shaped rows × parts. ``buffers`` and ``flags`` are described in _arguments.py.
"""

import triton
import triton.language as tl
from triton.language import tensor

from ..._coefficients import ZERO_VARIANCE as _ZERO_VARIANCE
from .._tasks import STATE_SIZE as _STATE_SIZE

ZERO_VARIANCE, STATE_SIZE = tl.constexpr(_ZERO_VARIANCE), tl.constexpr(_STATE_SIZE)
CENTRE, SCALE, TARGET_MEAN, SPREAD, VOLUME, IS_RAMP = map(tl.constexpr, range(_STATE_SIZE))


@triton.jit
def part_number(row: tensor, PARTS: tl.constexpr) -> tensor:
    return row * PARTS + tl.arange(0, PARTS)[None, :]


@triton.jit
def flag(value: tensor) -> tensor:
    """An integer argument as a 1 × 1 boolean, whether or not Triton has made a constant of it."""
    return tl.full((1, 1), 1, tl.int32) * value != 0


@triton.jit
def over_parts(values: tensor) -> tensor:
    return tl.sum(values, 1)[:, None]


@triton.jit
def finish_forward(
    sums: tl.tuple, row: tensor, live: tensor, buffers: tl.tuple, flags: tl.tuple, cells: tensor
) -> None:
    """Writes the rows' integrals, or their states."""
    weight, mean, squares = sums
    linear, quadratic, states = buffers.linear, buffers.quadratic, buffers.states
    is_uniform, has_linear, has_quadratic = (
        flag(flags.is_uniform),
        flag(flags.has_linear),
        flag(flags.has_quadratic),
    )
    part = part_number(row, mean.shape[1])
    count = tl.full((), 1, tl.int64) * cells
    n = count.to(tl.float64)
    volume = tl.load(buffers.measure) * tl.where(is_uniform, n, 1.0)
    variance = over_parts(squares / tl.where(weight > 0, weight, 1.0))
    mean_square = over_parts(mean * mean)
    if flags.projects == 0:
        tl.device_assert(volume >= 0, "Weights must be finite and not negative")
        tl.store(linear + part, mean * volume, mask=live)
        tl.store(quadratic + row, (variance + mean_square) * volume, mask=live)
    else:
        target_mean = tl.load(linear + part, mask=live & has_linear, other=0.0) / volume
        square = tl.load(quadratic + row, mask=live & has_quadratic, other=0.0) / volume
        wanted = square - over_parts(target_mean * target_mean)
        ramp_mean = tl.where(is_uniform, (n - 1) / 2, tl.load(buffers.ramp + CENTRE))
        ramp_variance = tl.where(is_uniform, (n * n - 1) / 12, tl.load(buffers.ramp + SPREAD))
        both = has_linear & has_quadratic
        slack, is_single = flags.tolerance * square, ramp_variance == 0
        bad = (square < 0) | (both & ((wanted < -slack) | (is_single & (wanted > slack))))
        _refuse(live & (bad | ~((volume > 0) & (volume < float("inf")))), square, wanted, volume)

        deviation = tl.sqrt(tl.where(wanted < 0, 0.0, wanted))
        spread = tl.where(has_linear, variance, variance + mean_square)
        is_finite = variance + mean_square < float("inf")
        # A row of zero variance has no nearest point, so it falls back to a ramp or a constant.
        is_constant = is_finite & (spread <= tl.where(has_linear, ZERO_VARIANCE * mean_square, 0.0))
        is_constant &= has_quadratic
        is_ramp = is_constant & both & (deviation > 0) & (ramp_variance > 0)
        is_level = is_constant & ~has_linear & (deviation > 0)
        spread = tl.where(is_constant, 1.0, spread)
        spread = tl.where(is_ramp, ramp_variance, tl.where(is_level, wanted, spread))
        scale = tl.where(
            is_constant & ~is_ramp & ~is_level, 0 * deviation, deviation / tl.sqrt(spread)
        )
        scale = tl.where(has_quadratic, tl.where(is_finite, scale, float("nan")), 1.0)
        is_real = (part == row * mean.shape[1]).to(tl.float64)
        centre = tl.where(is_level, -deviation * is_real, tl.where(has_linear, mean, 0.0))
        state = states + part * STATE_SIZE
        tl.store(state + CENTRE, tl.where(is_ramp, ramp_mean * is_real, centre), mask=live)
        tl.store(state + SCALE, scale, mask=live)
        tl.store(state + TARGET_MEAN, target_mean, mask=live)
        tl.store(state + SPREAD, spread, mask=live)
        tl.store(state + VOLUME, volume, mask=live)
        tl.store(state + IS_RAMP, is_ramp.to(tl.float64), mask=live)


@triton.jit
def _refuse(bad: tensor, square: tensor, wanted: tensor, volume: tensor) -> None:
    """A device-side assertion: the host learns of it at its next call, without waiting for it."""
    if tl.max(bad.to(tl.int32)) > 0:
        tl.device_print("pinnproj_fast: the volume V is", volume)
        tl.device_print("pinnproj_fast: quadratic is", square * volume)
        tl.device_print("pinnproj_fast: |linear|^2/V is", (square - wanted) * volume)
    tl.device_assert(~bad, "The projection needs V > 0, and quadratic >= |linear|^2/V >= 0")


@triton.jit
def finish_backward(
    total: tensor,
    along: tensor,
    row: tensor,
    live: tensor,
    buffers: tl.tuple,
    flags: tl.tuple,
) -> None:
    """From Σg and Σg(u − centre), writes the targets' gradients and the field's line.

    The field's gradient is gain · g + (w / V) · ((u − centre) · slope + intercept).
    """
    linear, quadratic, lines = buffers.linear, buffers.quadratic, buffers.lines
    has_linear, has_quadratic = flag(flags.has_linear), flag(flags.has_quadratic)
    part = part_number(row, total.shape[1])
    state = buffers.states + part * STATE_SIZE
    scale = tl.load(state + SCALE, mask=live, other=1.0)
    spread = tl.load(state + SPREAD, mask=live, other=1.0)
    volume = tl.load(state + VOLUME, mask=live, other=1.0)
    slope = tl.where(has_quadratic, over_parts(along) / spread, 0.0)
    # The scale has no derivative where the target variance is zero; zero keeps training finite.
    by_variance = tl.where(scale == 0, 0.0, slope / (2 * scale))
    target_mean = tl.load(state + TARGET_MEAN, mask=live, other=0.0)
    tl.store(linear + part, (total - 2 * target_mean * by_variance) / volume, mask=live)
    tl.store(quadratic + row, over_parts(by_variance / volume) / total.shape[1], mask=live)
    # A fallback row is differentiated as if it had come in at its final size.
    gain = tl.where(tl.load(state + IS_RAMP, mask=live, other=0.0) != 0, 1.0, scale)
    tl.store(lines + 3 * part, gain, mask=live)
    tl.store(lines + 3 * part + 1, -gain * slope, mask=live)
    tl.store(lines + 3 * part + 2, tl.where(has_linear, -gain * total, 0.0), mask=live)
