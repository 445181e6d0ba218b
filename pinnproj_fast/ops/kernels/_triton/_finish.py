"""The kernel that turns a row's sums into its coefficients, as csrc/projection/rows.hpp does.

All of the float64 arithmetic is here, once for each row. Values are shaped rows × parts.
"""

import triton
import triton.language as tl
from triton.language import tensor

from ..._coefficients import ROUNDED_AWAY as _ROUNDED_AWAY
from ..._coefficients import ZERO_VARIANCE as _ZERO_VARIANCE
from .._tasks import STATE_SIZE as _STATE_SIZE
from .._tasks import Task
from . import _arguments as at
from ._arguments import both, plain
from ._tiles import coarse, power_of_two

ZERO_VARIANCE, ROUNDED_AWAY = tl.constexpr(_ZERO_VARIANCE), tl.constexpr(_ROUNDED_AWAY)
STATE_SIZE = tl.constexpr(_STATE_SIZE)
CENTRE, SCALE, TARGET_MEAN, SPREAD, VOLUME, IS_RAMP = map(tl.constexpr, range(_STATE_SIZE))
INTEGRALS, INTEGRALS_BACKWARD, PROJECT, PROJECT_BACKWARD, WEIGHT_GRADIENT = (
    tl.constexpr(int(task)) for task in Task
)


@triton.jit
def _flag(value: tensor) -> tensor:
    return tl.full((1, 1), 1, tl.int64) * plain(value) != 0


@triton.jit
def _over_parts(values: tensor) -> tensor:
    return tl.sum(values, 1)[:, None]


@triton.jit
def _wide(pointers: tensor, present: tensor) -> tensor:
    return tl.load(pointers, mask=present, other=0.0).to(tl.float64)


@triton.jit
def _power(pointers: tensor, present: tensor) -> tensor:
    return power_of_two(tl.load(pointers, mask=present, other=0.0).to(tl.int32), tl.float64)


@triton.jit
def _per_row(given: tl.tuple, how: tl.tuple, index: tensor, within: tensor, live: tensor) -> tensor:
    """``given`` is a float64 array, a float32 one and a number. ``how`` says which counts."""
    kind, offset = plain(how.kind), tl.where(_flag(how.step), index, within)
    value = _wide(given[0] + offset, both(live, kind == at.WIDE))
    value += _wide(given[1] + offset, both(live, kind == at.NARROW))
    return tl.where(_flag(how.kind), value, given[2])


@triton.jit
def _sums_about(
    centre: tensor,
    records: tensor,
    apart: tensor,
    chunks: tensor,
    live: tensor,
    CHUNKS: tl.constexpr,
) -> tuple[tensor, tensor, tensor]:
    """Σw, Σw(u − centre) and Σw(u − centre)². The ramp's sums lie ``apart`` from the field's."""
    weight = tl.zeros((records.shape[0], records.shape[1], CHUNKS), tl.float64)
    first, second, start = weight, weight, tl.zeros((), tl.int64)
    while start < chunks:
        chunk = start + tl.arange(0, CHUNKS)[None, None, :]
        record, present = (
            records[:, :, None] + chunk * at.PARTIAL_SIZE,
            live[:, :, None] & (chunk < chunks),
        )
        lacks_ramp = tl.load(record + at.HAS_RAMP, mask=present, other=0.0) == 0
        present &= ~both(lacks_ramp, apart != 0)
        unit, own = _power(record + at.WEIGHT_EXPONENT, present), record + apart
        w = (_wide(record + at.WEIGHT, present) + _wide(record + at.WEIGHT_LOW, present)) * unit
        back = _power(own + at.FIELD_EXPONENT, present)
        gap = tl.where(w == 0, 0.0, _wide(own + at.SHIFT, present) * back - centre[:, :, None])
        back *= _power(own + at.NEAR_EXPONENT, present)
        one = (_wide(own + at.FIRST, present) + _wide(own + at.FIRST_LOW, present)) * (unit * back)
        two = (_wide(own + at.SECOND, present) + _wide(own + at.SECOND_LOW, present)) * (
            unit * back
        )
        weight, first = weight + w, first + (one + w * gap)
        second += two * back + gap * (2 * one + w * gap)
        start += CHUNKS
    return tl.sum(weight, 2), tl.sum(first, 2), tl.sum(second, 2)


@triton.jit
def _moments(
    records: tensor, apart: tensor, chunks: tensor, live: tensor, CHUNKS: tl.constexpr
) -> tuple[tensor, tensor, tensor]:
    """Σw, the mean and the variance. The second turn is about the mean, so that nothing cancels."""
    mean = tl.zeros(records.shape, tl.float64)
    weight, variance, turn = mean, mean, tl.zeros((), tl.int32)
    while turn < 2:
        weight, first, second = _sums_about(mean, records, apart, chunks, live, CHUNKS)
        inverse = 1 / tl.where(weight > 0, weight, 1.0)
        mean, variance = mean + first * inverse, (second - first * inverse * first) * inverse
        turn += 1
    return weight, mean, tl.where(variance < 0, 0.0, variance)


@triton.jit
def _cotangent_sums(
    centre: tensor, records: tensor, chunks: tensor, live: tensor, CHUNKS: tl.constexpr
) -> tuple[tensor, tensor]:
    """Σg and Σg(u − centre)."""
    total = tl.zeros((records.shape[0], records.shape[1], CHUNKS), tl.float64)
    along, start = total, tl.zeros((), tl.int64)
    while start < chunks:
        chunk = start + tl.arange(0, CHUNKS)[None, None, :]
        record, present = (
            records[:, :, None] + chunk * at.PARTIAL_SIZE,
            live[:, :, None] & (chunk < chunks),
        )
        g, back = _wide(record + at.FIRST, present), _power(record + at.FIELD_EXPONENT, present)
        gap = _wide(record + at.SHIFT, present) * back - centre[:, :, None]
        total, along = total + g, along + (_wide(record + at.SECOND, present) * back + gap * g)
        start += CHUNKS
    return tl.sum(total, 2), tl.sum(along, 2)


@triton.jit
def _refuse(bad: tensor, square: tensor, wanted: tensor, volume: tensor) -> None:
    """A device-side assertion: the host learns of it at its next call, without waiting for it."""
    if tl.max(bad.to(tl.int32)) > 0:
        tl.device_print("pinnproj_fast: the volume V is", volume)
        tl.device_print("pinnproj_fast: quadratic is", square * volume)
        tl.device_print("pinnproj_fast: |linear|^2/V is", (square - wanted) * volume)
    tl.device_assert(
        ~bad, "The projection needs V > 0, quadratic >= |linear|^2/V, and a sum to scale"
    )


@triton.jit
def _store_state(
    state: tensor,
    live: tensor,
    tiles: tl.tuple,
    moments: tl.tuple,
    targets: tl.tuple,
    flags: tl.tuple,
    tolerance: tensor,
    CHUNKS: tl.constexpr,
) -> None:
    volume, mean, variance = moments
    has_linear, has_quadratic = _flag(flags.has_linear), _flag(flags.has_quadratic)
    target_mean = tl.where(has_linear, targets[0] / volume, 0.0)
    square = tl.where(has_quadratic, targets[1] / volume, 0.0)
    wanted = square - _over_parts(target_mean * target_mean)
    wanted = tl.where(tl.abs(wanted) < ROUNDED_AWAY * square, 0.0, wanted)
    deviation, mean_square = tl.sqrt(tl.where(wanted < 0, 0.0, wanted)), _over_parts(mean * mean)
    spread = tl.where(has_linear, variance, variance + mean_square)
    is_finite = variance + mean_square < float("inf")
    # A row of zero variance has no nearest point, so it falls back to a ramp or a constant.
    is_constant = is_finite & (spread <= tl.where(has_linear, ZERO_VARIANCE * mean_square, 0.0))
    is_constant &= has_quadratic
    needs_ramp = live & is_constant & has_linear & (deviation > 0)
    ramp_mean, ramp_variance = tl.zeros_like(mean), tl.zeros_like(mean)
    if tl.max(needs_ramp.to(tl.int32)) > 0:
        _, ramp_mean, ramp_variance = _moments(tiles[0], tiles[1], tiles[2], live, CHUNKS)
    ramp_variance = _over_parts(ramp_variance)
    is_ramp, is_level = (
        needs_ramp & (ramp_variance > 0),
        is_constant & ~has_linear & (deviation > 0),
    )

    scales, slack = _flag(flags.scales), tolerance * square
    bad = (
        (square < 0)
        | (has_quadratic & (wanted < -slack))
        | (needs_ramp & ~is_ramp & (wanted > slack))
    )
    bad |= (scales & (mean == 0) & (tl.abs(target_mean) > 0)) | ~(
        (volume > 0) & (volume < float("inf"))
    )
    _refuse(live & bad, square, wanted, volume)

    spread = tl.where(
        is_ramp, ramp_variance, tl.where(is_level, wanted, tl.where(is_constant, 1.0, spread))
    )
    scale = tl.where(scales, target_mean, deviation) / tl.where(scales, mean, tl.sqrt(spread))
    scale = tl.where(is_constant & ~is_ramp & ~is_level, 0 * deviation, scale)
    scale = tl.where(has_quadratic & ~is_finite, float("nan"), scale)
    scale = tl.where(has_quadratic | (scales & (mean != 0)), scale, 1.0 + 0 * target_mean)
    is_real = (tl.arange(0, mean.shape[1]) == 0)[None, :]
    centre = tl.where(is_level & is_real, -deviation, tl.where(has_linear & ~scales, mean, 0.0))
    tl.store(state + CENTRE, tl.where(is_ramp, ramp_mean, centre), mask=live)
    tl.store(state + SCALE, scale, mask=live)
    tl.store(state + TARGET_MEAN, tl.where(scales, 0.0, target_mean), mask=live)
    tl.store(state + SPREAD, tl.where(scales, mean, spread), mask=live)
    tl.store(state + VOLUME, volume, mask=live)
    tl.store(state + IS_RAMP, is_ramp.to(tl.float64), mask=live)


@triton.jit
def _exponent(size: tensor, DTYPE: tl.constexpr) -> tensor:
    """Of a float64, for a tile that needs scaling. Zero has the exponent zero."""
    biased = ((size.to(tl.int64, bitcast=True) >> 52) & 2047).to(tl.int32)
    return tl.where((biased == 0) | (biased == 2047), 0, biased - 1023) * (tl.float32 == DTYPE)


@triton.jit
def _store_split(pointers: tensor, value: tensor, live: tensor) -> None:
    high = value
    if pointers.dtype.element_ty == tl.float32:
        bits = value.to(tl.float32).to(tl.int32, bitcast=True) & -0x1000
        high = bits.to(tl.float32, bitcast=True)
    tl.store(pointers, high, mask=live)
    tl.store(pointers + 1, (value - high.to(tl.float64)).to(high.dtype), mask=live)


@triton.jit
def _store_line(
    line: tensor, live: tensor, centre: tensor, size: tensor, terms: tl.tuple, task: tensor
) -> None:
    """From the terms of a parabola in u − centre, where u has about this size."""
    dtype: tl.constexpr = line.dtype.element_ty
    constant, slope, curvature, gain = terms
    exponent = tl.minimum(tl.maximum(_exponent(size, dtype), -126), 126)
    unit, back = power_of_two(-exponent, tl.float64), power_of_two(exponent, tl.float64)
    origin = coarse((centre * unit).to(dtype))
    rest = centre - origin.to(tl.float64) * back
    constant -= rest * (slope - rest * curvature)
    slope, curvature = (slope - 2 * rest * curvature) * back, curvature * back * back
    power = _exponent(tl.abs(constant) + tl.abs(slope) + tl.abs(curvature), dtype) * (
        task != PROJECT
    )
    smaller = power_of_two(-power, tl.float64)
    tl.store(line + at.UNIT, unit.to(dtype), mask=live)
    tl.store(line + at.ORIGIN, origin, mask=live)
    _store_split(line + at.SLOPE, slope * smaller, live)
    _store_split(line + at.INTERCEPT, constant * smaller, live)
    tl.store(line + at.EXPONENT, power.to(dtype), mask=live)
    tl.store(line + at.FACTOR, (gain + curvature * smaller).to(dtype), mask=live)


@triton.jit(
    debug=True,  # Keeps the assertions.
    do_not_specialize_on_alignment=["linear", "narrow_linear", "quadratic", "narrow_quadratic"],
)
def finish(
    partials: tensor,
    lines: tensor,
    states: tensor,
    linear: tensor,
    narrow_linear: tensor,
    quadratic: tensor,
    narrow_quadratic: tensor,
    linear_real: tl.float64,
    linear_imag: tl.float64,
    quadratic_number: tl.float64,
    unit_weight: tl.float64,
    tolerance: tl.float64,
    of_linear: tl.tuple,
    of_quadratic: tl.tuple,
    counts: tl.tuple,
    flags: tl.tuple,
    ROWS: tl.constexpr,
    PARTS: tl.constexpr,
    CHUNKS: tl.constexpr,
) -> None:
    """``linear`` and ``quadratic`` are as in ``RowBuffers``. ``unit_weight`` scales all weights."""
    task, chunks, within = plain(flags.task), plain(counts.chunks), tl.arange(0, PARTS)[None, :]
    row = (tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS))[:, None]
    live, part = row < plain(counts.rows), row * PARTS + within
    records, state = partials + part * chunks * at.PARTIAL_SIZE, states + part * STATE_SIZE
    is_read, unit = (
        both(live, (task != INTEGRALS) & (task != PROJECT_BACKWARD)),
        tl.full((1, 1), unit_weight, tl.float64),
    )
    number = tl.where(
        within == 0,
        tl.full((1, 1), linear_real, tl.float64),
        tl.full((1, 1), linear_imag, tl.float64),
    )
    first = _per_row((linear, narrow_linear, number), of_linear, part, within, is_read)
    number = tl.full((1, 1), quadratic_number, tl.float64)
    second = _per_row((quadratic, narrow_quadratic, number), of_quadratic, row, 0 * row, is_read)

    if (task == INTEGRALS) | (task == PROJECT):
        weight, mean, variance = _moments(records, 0 * chunks, chunks, live, CHUNKS)
        total, variance = _over_parts(weight * unit) / PARTS, _over_parts(variance)
        if task == INTEGRALS:
            is_valid = (total >= 0) & (total < float("inf"))
            tl.device_assert(is_valid | ~live, "Weights must be finite and not negative")
            tl.store(linear + part, mean * total, mask=live)
            tl.store(quadratic + row, (variance + _over_parts(mean * mean)) * total, mask=live)
        else:
            tiles = records, plain(counts.rows) * PARTS * chunks * at.PARTIAL_SIZE, chunks
            most = tl.full((1, 1), tolerance, tl.float64)
            _store_state(
                state, live, tiles, (total, mean, variance), (first, second), flags, most, CHUNKS
            )
    tl.debug_barrier()  # Other threads of this program may read the states next.

    if task != INTEGRALS:
        has_state, scales = live & _flag(flags.has_states), _flag(flags.scales)
        centre, target_mean = (
            _wide(state + CENTRE, has_state),
            _wide(state + TARGET_MEAN, has_state),
        )
        scale = tl.load(state + SCALE, mask=has_state, other=1.0)
        spread = tl.load(state + SPREAD, mask=has_state, other=1.0)
        is_ramp, zero = _wide(state + IS_RAMP, has_state), tl.zeros_like(centre)
        size = tl.maximum(tl.abs(centre), tl.where(scales, tl.abs(spread), 8 * tl.sqrt(spread)))
        constant, slope, curvature, gain = target_mean, scale, zero, zero
        if task == INTEGRALS_BACKWARD:
            constant, slope = unit * first, zero + 2 * unit * second
        elif task == WEIGHT_GRADIENT:
            constant = target_mean * (first + second * target_mean)
            slope, curvature = scale * (first + 2 * second * target_mean), second * scale * scale
        elif task == PROJECT_BACKWARD:
            has_linear, has_quadratic = _flag(flags.has_linear), _flag(flags.has_quadratic)
            sum_of_g, along = _cotangent_sums(centre, records, chunks, live, CHUNKS)
            per_volume = 1 / tl.load(state + VOLUME, mask=live, other=1.0)
            ratio = tl.where(
                (has_quadratic | scales) & (spread != 0), _over_parts(along) / spread, 0.0
            )
            # At a target variance of zero the scale has no derivative. Zero keeps training finite.
            by_variance = tl.where(has_quadratic & (scale != 0), ratio / (2 * scale), 0.0)
            by_mean = tl.where(scales, ratio, sum_of_g - 2 * target_mean * by_variance)
            tl.store(linear + part, by_mean * per_volume, mask=live)
            tl.store(quadratic + row, _over_parts(by_variance * per_volume) / PARTS, mask=live)
            # A fallback row is differentiated as if it had come in at its final size.
            gain = tl.where(is_ramp != 0, 1.0, scale)
            per_weight = -gain * unit * per_volume
            constant = per_weight * tl.where(scales, ratio, tl.where(has_linear, sum_of_g, 0.0))
            slope = tl.where(has_quadratic, per_weight * ratio, 0.0)
            centre = tl.where(has_quadratic, centre, 0.0)
        line = lines + part * at.LINE_SIZE
        _store_line(line, live, centre, size, (constant, slope, curvature, gain), task)
        tl.store(line + at.USES_RAMP, is_ramp.to(lines.dtype.element_ty), mask=live)
