"""The float64 arithmetic between two passes of the search, for each kind of target.

These are the solvers of ops/bounded and ops/rowwise, without their loops. Each ``start`` takes the
sums of the measuring pass: Σw, Σwu, and the integrals at the two ends of the search. Each ``step``
takes the sums under the last map: Σw, Σw·near and Σw·near² of the free cells, and Σwy of the rest.

A map is (centre, scale, offset). A row's ``memory`` is five numbers that its kind keeps between
steps. Every function returns the next map, the memory, and the row's status.
"""

import triton
import triton.language as tl
from triton.language import tensor

from .. import _passes
from ._states import ROUNDED_AWAY, ZERO_VARIANCE, target_variance
from ._tiles import is_finite

SEARCHING, SETTLED, FAILED, NEEDS_FALLBACK = map(tl.constexpr, range(4))
SUMS_ROUNDING, TIED = tl.constexpr(_passes.SUMS_ROUNDING), tl.constexpr(_passes.TIED)


@triton.jit
def pooled(values: tensor, PARTS: tl.constexpr) -> tensor:
    """The sum over the two real rows of a complex one, for each of them."""
    if PARTS == 2:
        pairs = tl.reshape(values, (values.shape[0] // 2, 2))
        pairs = tl.broadcast_to(tl.sum(pairs, 1, keep_dims=True), pairs.shape)
        values = tl.reshape(pairs, values.shape)
    return values


@triton.jit
def _status(is_failed: tensor, is_settled: tensor) -> tensor:
    return tl.where(is_failed, FAILED, tl.where(is_settled, SETTLED, SEARCHING))


@triton.jit
def start_shift(
    sums: tl.tuple, linear: tensor, tolerance: tensor, IS_ENOUGH: tl.constexpr
) -> tl.tuple:
    """The shift without bounds. It ``IS_ENOUGH`` if nothing is clipped and no digits can cancel."""
    volume, total, least, most = sums
    zeros, slack = tl.zeros_like(volume), tolerance * tl.abs(linear)
    offset = linear / volume - total / volume
    is_failed = (linear < least - slack) | (linear > most + slack)
    offset = tl.where(
        linear <= least, -float("inf"), tl.where(linear >= most, float("inf"), offset)
    )
    if IS_ENOUGH:
        centre, is_settled = zeros, zeros == 0
    else:
        is_settled = ~is_finite(offset)
        centre, offset = tl.where(is_settled, 0.0, -offset), tl.where(is_settled, offset, 0.0)
    memory = zeros - float("inf"), zeros + float("inf"), zeros + 1, zeros, volume
    return (centre, zeros + 1, offset), memory, _status(is_failed, is_settled)


@triton.jit
def step_shift(
    row_map: tl.tuple, memory: tl.tuple, sums: tl.tuple, linear: tensor, close: tensor
) -> tl.tuple:
    """Newton's method inside a bracket. The centre takes all of the shift that it can hold."""
    centre, scale, offset = row_map
    low, high, stride, was_newton, volume = memory
    free, total, squares, bounded = sums
    rest = linear - bounded - total
    gap = rest - free * offset
    size = tl.sqrt(tl.maximum(free * (squares + offset * (2 * total + free * offset)), 0.0))
    slack = tl.where(was_newton != 0, tl.maximum(close, SUMS_ROUNDING), close)
    is_settled = ~(tl.abs(gap) > slack * tl.maximum(size, tl.abs(linear)))
    low, high = tl.where(gap > 0, offset, low), tl.where(gap < 0, offset, high)
    newton, middle = rest / free, (low + high) / 2
    is_newton, is_closed = (low < newton) & (newton < high), is_finite(middle)
    is_settled |= (newton == offset) | (is_closed & ((middle == low) | (middle == high)))
    stride = tl.where(is_newton, stride, 8 * stride)
    otherwise = tl.where(is_closed, middle, offset + stride * gap / volume)
    offset = tl.where(is_newton, newton, tl.where(is_settled, offset, otherwise))
    moved = tl.where(is_settled, centre, centre - offset)
    taken = centre - moved
    memory = low - taken, high - taken, stride, is_newton.to(tl.float64), volume
    return (moved, scale, offset - taken), memory, _status(gap != gap, is_settled)


@triton.jit
def start_factor(sums: tl.tuple, linear: tensor, IS_BOUNDED: tl.constexpr) -> tl.tuple:
    volume, total, at_zero, at_infinity = sums
    zeros = tl.zeros_like(volume)
    if IS_BOUNDED:
        factor, status = zeros + 1, _status(zeros != 0, zeros != 0)
    else:
        factor = tl.where(total == 0, 1.0, linear / total)
        status = _status((total == 0) & (linear != 0), zeros == 0)
    return (
        (zeros, factor, zeros),
        (zeros, zeros + float("inf"), at_zero, at_infinity, zeros),
        status,
    )


@triton.jit
def step_factor(
    row_map: tl.tuple,
    memory: tl.tuple,
    sums: tl.tuple,
    linear: tensor,
    close: tensor,
    tolerance: tensor,
) -> tl.tuple:
    """Newton's method inside a bracket. A larger factor is taken to move the sum away from zero."""
    zeros, factor, _ = row_map
    low, high, at_zero, at_infinity, _ = memory
    free, total, squares, bounded = sums
    gap, newton = linear - bounded - factor * total, (linear - bounded) / total
    size = tl.maximum(factor * tl.sqrt(free * squares), tl.abs(linear))
    is_short = tl.where(tl.where(linear == 0, total, linear) < 0, gap < 0, gap > 0)
    # Only a target that no factor reaches may be missed by its own rounding.
    is_beyond = (total == 0) & ((linear - tl.where(is_short, at_infinity, at_zero)) * gap > 0)
    is_settled = tl.abs(gap) <= tl.where(is_beyond, tl.maximum(close, tolerance), close) * size
    low, high = tl.where(is_short, factor, low), tl.where(is_short, high, factor)
    is_newton = ((low < newton) | ((low == 0) & (newton == 0))) & (newton < high)
    middle = tl.where((high > 4 * low) & (low > 0), tl.sqrt(low * high), (low + high) / 2)
    larger = tl.minimum(tl.maximum(8 * factor * factor, 8.0), tl.full((1, 1, 1), 1e150, tl.float64))
    otherwise = tl.where(is_settled, factor, tl.where(is_finite(high), middle, larger))
    moved = tl.where(is_newton, newton, otherwise)
    is_failed = ~is_settled & ((moved == factor) | is_beyond)
    memory = low, high, at_zero, at_infinity, zeros
    return (zeros, moved, zeros), memory, _status(is_failed, is_settled)


@triton.jit
def start_quadratic(
    sums: tl.tuple,
    linear: tensor,
    quadratic: tensor,
    tolerance: tensor,
    HAS_LINEAR: tl.constexpr,
    IS_BOUNDED: tl.constexpr,
    PARTS: tl.constexpr,
) -> tl.tuple:
    """With both targets, a first map that clips nothing gives the moments about the mean."""
    volume, total, _, _ = sums
    zeros = tl.zeros_like(volume)
    least = pooled(linear * (linear / volume), PARTS)
    is_failed = (quadratic < 0) | (quadratic - least < -tolerance * quadratic)
    if HAS_LINEAR and IS_BOUNDED:
        is_failed |= (linear < 0) | ((linear == 0) & (quadratic > 0))
    row_map = (total / volume, zeros, zeros + 1) if HAS_LINEAR else (zeros, zeros + 1, zeros)
    return (
        row_map,
        (zeros + float("inf"), zeros, zeros, zeros, zeros),
        _status(is_failed, zeros != 0),
    )


@triton.jit
def step_quadratic(
    memory: tl.tuple, sums: tl.tuple, quadratic: tensor, PARTS: tl.constexpr
) -> tl.tuple:
    """The quadratic target alone: the free cells are scaled, in one step."""
    squares = pooled(sums[2], PARTS)
    zeros = tl.zeros_like(squares)
    scale = tl.sqrt(quadratic) / tl.sqrt(tl.where(squares == 0, 1.0, squares)) + 0 * squares
    status = tl.where((squares == 0) & (quadratic > 0), NEEDS_FALLBACK, SETTLED)
    return (zeros, scale, zeros), memory, status


@triton.jit
def step_both(
    row_map: tl.tuple,
    memory: tl.tuple,
    sums: tl.tuple,
    given: tl.tuple,
    has_fallen_back: tensor,
    IS_BOUNDED: tl.constexpr,
    PARTS: tl.constexpr,
) -> tl.tuple:
    """The closed form on the free cells, repeated until no more of them turn negative."""
    linear, quadratic, tolerance, _ = given
    centre, scale_before, offset_before = row_map
    free_before, zeros, _, _, _ = memory
    free, total, squares, _ = sums
    volume = tl.where(free == 0, 1.0, free)
    mean, height, square = total / volume, linear / volume, quadratic / volume
    variance = pooled(squares / volume - mean * mean, PARTS)
    wanted = target_variance(square, pooled(height * height, PARTS))
    scale = tl.sqrt(tl.where(wanted < 0, 0.0, wanted)) / tl.sqrt(
        tl.where(variance <= 0, 1.0, variance)
    )
    scale += 0 * variance
    offset = height - mean * scale
    is_first, is_out_of_reach = free_before == float("inf"), wanted > tolerance * square
    is_constant = is_first & (variance <= pooled(centre * centre, PARTS) * ZERO_VARIANCE)
    needs_fallback = (
        is_constant & (square > 0) & (wanted >= square * ROUNDED_AWAY) & ~has_fallen_back
    )
    is_failed = is_constant & has_fallen_back & is_out_of_reach  # Only one cell counts.
    is_settled = zeros == 0
    if IS_BOUNDED:
        # Equal cells keep their threshold, and only their height is set.
        is_tied = ~is_first & (free > 0) & (variance <= squares * TIED / volume)
        raised = height / (mean * scale_before + offset_before)
        scale = tl.where(is_tied, scale_before * raised, scale)
        offset = tl.where(is_tied, offset_before * raised, offset)
        is_failed |= is_tied & is_out_of_reach
        is_settled = is_tied | is_constant | ~(free < free_before) | (free == 0)
        moved = tl.where(is_settled, centre, centre + mean)
        centre, offset = moved, offset + (moved - centre) * scale
    status = tl.where(needs_fallback, NEEDS_FALLBACK, _status(is_failed, is_settled))
    return (centre, scale, offset), (free, zeros, zeros, zeros, zeros), status
