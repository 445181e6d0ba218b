"""From a row's sums to its map, y = (u − centre − remainder) · scale + target_mean.

This is the float64 arithmetic that is done once for each row, as in csrc/projection/rows.hpp.
"""

from typing import NamedTuple

import triton
import triton.language as tl
from triton.language import tensor

from ... import _coefficients
from .. import _tasks
from ._float32 import coarse, exponent_of, power_of_two, usable
from ._moments import Moments, ramp_moments
from ._tickets import load_shared
from ._tiles import Tile, is_any, is_finite, offset_along, over_parts, row_offsets

# Put a constant on the right of a product. Triton 3.8's interpreter mistakes constant × tensor for
# a constant.
ZERO_VARIANCE = tl.constexpr(_coefficients.ZERO_VARIANCE)
ROUNDED_AWAY = tl.constexpr(_coefficients.ROUNDED_AWAY)
STATE_SIZE = tl.constexpr(_tasks.STATE_SIZE)
# The kinds of target: `linear` by a shift or by a factor, `quadratic` alone, and both.
SHIFT, FACTOR, QUADRATIC, BOTH = map(tl.constexpr, range(4))


def kind_of(has_linear: bool, has_quadratic: bool, scales: bool) -> int:
    if has_quadratic:
        return (BOTH if has_linear else QUADRATIC).value
    return (FACTOR if scales else SHIFT).value


class State(NamedTuple):
    """What the backward pass needs of a row, as ``RowState`` in csrc/projection/call.hpp."""

    centre: tensor
    scale: tensor
    target_mean: tensor
    spread: tensor  # The mean square of u − centre, or for a factor the mean of u.
    volume: tensor
    is_ramp: tensor
    remainder: tensor  # What rounding took from the mean, which a large scale would magnify.


@triton.jit
def target_variance(square: tensor, mean_square: tensor) -> tensor:
    """What is within rounding of zero is zero, however the compiler has fused the arithmetic."""
    variance = square - mean_square
    return tl.where(tl.abs(variance) < square * ROUNDED_AWAY, 0.0, variance)


@triton.jit
def row_state(
    moments: Moments,
    has_bad_weight: tensor,
    targets: tl.tuple,
    domain: tl.tuple,
    tile: Tile,
    layouts: tl.tuple,
    KIND: tl.constexpr,
) -> tl.tuple:
    """The state, and which rows cannot meet their targets. An absent target is zero."""
    total, origin, first, second, _, _ = moments
    linear, quadratic, tolerance = targets
    unit = domain[2]
    volume, zeros = total * unit, tl.zeros_like(origin)
    per_volume = 1 / volume
    remainder = first * (unit * per_volume)
    variance = second * (unit * per_volume) - remainder * remainder
    variance = over_parts(tl.where(variance < 0, 0.0, variance))
    mean = origin + remainder
    remainder -= mean - origin  # Now it is only what rounding has taken from the mean.
    # An infinite target becomes NaN, which passes every check and spoils only its own row.
    linear, quadratic = linear + 0 * linear, quadratic + 0 * quadratic
    target_mean, square = linear * per_volume, quadratic * per_volume
    is_bad = ~((volume > 0) & is_finite(volume))
    centre, scale, spread, is_ramp = mean, zeros + 1, variance + zeros, zeros != 0

    if KIND == FACTOR:  # y = u · target_mean / mean
        is_bad |= (mean == 0) & (tl.abs(linear) > 0)
        scale = tl.where(mean == 0, 1 + target_mean, target_mean / mean) + 0 * mean
        centre, remainder, target_mean, spread = zeros, zeros, zeros, mean
    elif KIND != SHIFT:  # scale = √(target variance / variance), about zero without `linear`.
        wanted = target_variance(square, over_parts(target_mean * target_mean))
        is_bad |= (square < 0) | (wanted < -tolerance * square)
        deviation = tl.sqrt(tl.where(wanted < 0, 0.0, wanted))
        mean_square = over_parts(mean * mean)
        is_in_range = is_finite(variance + mean_square)
        is_real = tile.part == 0
        # A row of zero variance has no nearest point, so it falls back to a ramp or a constant.
        if KIND == BOTH:
            is_constant = is_in_range & (variance <= mean_square * ZERO_VARIANCE)
            needs_ramp = tile.live & is_constant & (deviation > 0)
            if is_any(needs_ramp):
                ramp_mean, ramp_variance = ramp_moments(
                    domain[0], domain[1], tile, layouts, domain[3]
                )
                is_ramp |= needs_ramp & (ramp_variance > 0)
                centre = tl.where(is_ramp, tl.where(is_real, ramp_mean, 0.0), centre)
                spread = tl.where(needs_ramp, ramp_variance, spread)
            remainder = tl.where(is_ramp, 0.0, remainder)
            is_bad |= needs_ramp & ~is_ramp & (wanted > tolerance * square)  # One cell counts.
            is_constant &= ~is_ramp
        else:
            spread = variance + mean_square
            is_level = (spread == 0) & (deviation > 0)
            centre, remainder = tl.where(is_level & is_real, -deviation, zeros), zeros
            spread = tl.where(is_level, wanted, spread)
            is_constant = spread == 0
        spread = tl.where(is_constant, 1.0, spread)
        scale = deviation / tl.sqrt(spread) * tl.where(is_constant, 0.0, 1.0)
        scale = tl.where(is_in_range, scale, float("nan"))

    # A row with no volume is left as it is, if its targets ask for nothing.
    is_asked = over_parts((tl.abs(linear) > 0).to(tl.int32)) > 0
    is_empty = (volume == 0) & ~(is_asked | (tl.abs(quadratic) > 0))
    is_bad = (is_bad & ~is_empty) | has_bad_weight
    state = State(
        tl.where(is_empty, zeros, centre),
        tl.where(is_bad, float("nan"), tl.where(is_empty, 1.0, scale)) + zeros,
        tl.where(is_empty, zeros, target_mean),
        tl.where(is_empty, 1.0, spread) + zeros,
        volume,
        is_ramp.to(tl.float64),
        tl.where(is_empty, zeros, remainder),
    )
    return state, is_bad


@triton.jit
def store_state(states: tensor, tile: Tile, layouts: tl.tuple, state: State) -> None:
    own = states + (row_offsets(tile, layouts.numbering) + tile.part) * STATE_SIZE
    for k in tl.static_range(STATE_SIZE):
        tl.store(own + k, state[k], mask=tile.live)


@triton.jit
def load_state(states: tensor, tile: Tile, layouts: tl.tuple) -> State:
    own, live = states + (row_offsets(tile, layouts.numbering) + tile.part) * STATE_SIZE, tile.live
    return State(
        load_shared(own, live),
        load_shared(own + 1, live),
        load_shared(own + 2, live),
        load_shared(own + 3, live),
        load_shared(own + 4, live),
        load_shared(own + 5, live),
        load_shared(own + 6, live),
    )


@triton.jit
def with_ramps(u: tensor, counted: tensor, state: State, tile: Tile, layouts: tl.tuple) -> tensor:
    """The tile, with the cells' numbers in place of each row that became a ramp."""
    if is_any(state.is_ramp != 0):
        numbers = offset_along(tile.cell, layouts.numbering.cells).to(u.dtype)
        u = tl.where(counted & (state.is_ramp != 0), tl.where(tile.part == 0, numbers, 0.0), u)
    return u


@triton.jit
def frame_of(state: State, DTYPE: tl.constexpr, KIND: tl.constexpr) -> tl.tuple:
    """How a row's cells are brought near one: near = u · unit − origin, in the tile's precision.

    Returns those two, and two float64 with which u − centre − remainder = near · back − rest.
    """
    centre, spread = state.centre, state.spread
    size_squared = spread * spread if KIND == FACTOR else centre * centre + 64 * spread
    own = usable(exponent_of(size_squared) >> 1, DTYPE)
    exponent = (
        tl.maximum(own, 0) if KIND == SHIFT else own
    )  # A cell of weight zero may dwarf the rest.
    back = power_of_two(exponent, tl.float64)
    origin = (centre * power_of_two(-exponent, tl.float64)).to(DTYPE)
    origin = coarse(origin, power_of_two(own - exponent, DTYPE))
    rest = (centre - origin.to(tl.float64) * back) + state.remainder
    return power_of_two(-exponent, DTYPE), origin, back, rest
