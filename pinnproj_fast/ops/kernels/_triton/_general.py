"""The general map y = clip(u + a · Σ λ_j B_j, lower, upper), its integrals and their gradients.

A program takes whole rows, and searches for their multipliers by itself, so the host never waits.
csrc/projection/general_shift.hpp explains that search.
"""

import math
from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import tensor

from ..._memory import broadcast_strides
from .. import _general
from .._general import Goal, Operands
from ._general_cells import (
    Cells,
    Rows,
    Strides,
    cell_pointers,
    diagonal_of,
    function_pointers,
    gram_of,
    over_functions,
    read,
    read_cells,
    row_pointers,
    solve,
)
from ._launch import Launch
from ._tiles import is_any, load, over_cells, store, wide

PROJECTION, INTEGRALS, INTEGRALS_GRADIENT, BY_FIELD, BY_ALONG, BY_LOWER, BY_UPPER, BY_WEIGHT = (
    tl.constexpr(int(x)) for x in Goal
)
MOST_PASSES = tl.constexpr(_general.MOST_PASSES)
SETTLED = tl.constexpr(_general.SETTLED_SHARE)
SHARE_OF_FIELD = tl.constexpr(_general.SHARE_OF_FIELD)
LATER_SHARE_OF_FIELD = tl.constexpr(_general.LATER_SHARE_OF_FIELD)
LONG_PATIENCE = tl.constexpr(_general.LONG_PATIENCE)
LEAST_DAMPED = tl.constexpr(_general.LEAST_DAMPED)
OVERSHOOT = tl.constexpr(_general.OVERSHOOT)
PATIENCE = tl.constexpr(_general.PATIENCE)
NEARLY_SETTLED = tl.constexpr(_general.NEARLY_SETTLED)
FIRST_STRIDE = tl.constexpr(_general.FIRST_STRIDE)
LONGEST_STRIDE = tl.constexpr(_general.LONGEST_STRIDE)
NEARLY_DEPENDENT = tl.constexpr(_general.NEARLY_DEPENDENT)
BEYOND_BOUNDS = tl.constexpr(_general.BEYOND_BOUNDS)
_TILE, _WARPS = 512, 4


def run_general(
    goal: Goal,
    like: Tensor,
    dims: Sequence[int],
    operands: Operands,
    functions: int,
    scales: bool,
    tolerance: float,
) -> bool:
    assert not scales, "The closed form's kernels serve factors and quadratic targets."
    operands = Operands._make(x if x is None else _on_device(x, like) for x in operands)
    given = [
        [0] * (like.ndim + 1) if x is None else broadcast_strides(x, like.ndim + 1)
        for x in operands
    ]
    order = sorted((a for a in range(like.ndim) if like.shape[a] > 1), key=like.stride)
    row_sizes, of_rows = _merged([a for a in order if a not in dims], like.shape, given)
    cell_sizes, of_cells = _merged([a for a in order if a in dims], like.shape, given)
    strides = Operands._make(map(Strides, (x[0] for x in given), of_rows, of_cells))
    rows, cells, padded = (
        math.prod(row_sizes),
        math.prod(cell_sizes),
        triton.next_power_of_2(functions),
    )
    # Rows that interleave in memory are read side by side, and others along their cells.
    are_interleaved = rows >= 32 and order[0] not in dims
    length = min(triton.next_power_of_2(cells), 4 if are_interleaved else _TILE // padded)
    tile_rows = max(1, _TILE // (padded * max(length, padded)))
    sizes = row_sizes, cell_sizes, rows, cells, tolerance
    launch = Launch(general_map, triton.cdiv(rows, tile_rows), _WARPS)
    launch(like, operands, strides, *sizes, int(goal), functions, tile_rows, padded, length)
    return True


def _on_device(values: Tensor, like: Tensor) -> Tensor:
    """A number on the host is filled in on the device, since a CUDA graph cannot hold a copy."""
    if values.device == like.device:
        return values
    return torch.full((), values[(0,) * values.ndim].item(), dtype=values.dtype, device=like.device)


def _merged(
    axes: list[int], shape: Sequence[int], strides: list[list[int]]
) -> tuple[tuple[int, ...], list[tuple[int, ...]]]:
    """The sizes and each operand's strides, once axes that continue each other in all are one."""
    firsts: list[int] = []
    sizes: list[int] = []
    for axis in axes:
        if firsts and all(x[axis + 1] == sizes[-1] * x[firsts[-1] + 1] for x in strides):
            sizes[-1] *= shape[axis]
        else:
            firsts.append(axis)
            sizes.append(shape[axis])
    return tuple(sizes) or (1,), [tuple(x[a + 1] for a in firsts) or (0,) for x in strides]


@triton.jit
def image(cells: Cells, base: tensor, rest: tensor) -> tl.tuple:
    """The clipped result, and which cells are at their lower and at their upper bound."""
    z = cells.u + cells.a * over_functions(cells.b * base)
    z += cells.a * over_functions(cells.b * rest)
    is_low, is_high = z <= cells.low, z >= cells.high
    return tl.where(is_low, cells.low, tl.where(is_high, cells.high, z)), is_low, is_high


@triton.jit
def first_guess(rows: Rows, targets: tensor, tolerance: tensor, COUNT: tl.constexpr) -> tl.tuple:
    """The multipliers without bounds, the rows that are done, those that failed, and the matrix."""
    zeros = tl.zeros(rows.row.shape, tl.float64)
    totals, least, most, fixed, unsound = tl.zeros_like(targets), zeros, zeros, zeros, zeros
    gram = tl.zeros((targets.shape[0], targets.shape[1], targets.shape[1]), tl.float64)
    for start in range(0, rows.cell_count, rows.cell.shape[2]):
        cells = read_cells(rows, start)
        totals += over_cells(cells.w * cells.u * cells.b)
        gram += gram_of(cells, cells.a, COUNT)
        low, high, has_weight = cells.low, cells.high, cells.w > 0
        is_sound = (low <= high) & (low < float("inf")) & (high > float("-inf"))
        held = tl.maximum(low, tl.minimum(high, cells.u))
        unsound += over_cells((cells.counts & ~is_sound).to(tl.float64))
        least += over_cells(tl.where(has_weight, cells.w * tl.where(cells.a > 0, low, held), 0.0))
        most += over_cells(tl.where(has_weight, cells.w * tl.where(cells.a > 0, high, held), 0.0))
        fixed += over_cells(tl.where(has_weight & (cells.a <= 0), cells.w * tl.abs(held), 0.0))
    gap = (targets - totals) + 0 * (targets - totals)
    base = solve(gram, gap, COUNT)
    is_done = (over_functions((gap != gap).to(tl.int32)) > 0) | ~rows.live
    rest, has_failed = tl.zeros_like(base), unsound > 0
    if rows.operands.basis is None:
        slack = tolerance * (tl.abs(targets) + fixed)
        has_failed |= ~is_done & ((targets < least - slack) | (targets > most + slack))
        is_at_end = ~is_done & ((targets <= least) | (targets >= most))
        beyond = tl.where(targets <= least, -wide(BEYOND_BOUNDS), wide(BEYOND_BOUNDS))
        rest = tl.where(is_at_end & (gram > 0), beyond, 0.0)
        is_done |= is_at_end
    return base, rest, is_done | has_failed, has_failed, gram


@triton.jit
def search(rows: Rows, targets: tensor, tolerance: tensor, COUNT: tl.constexpr) -> tl.tuple:
    """The multipliers in two parts, and the rows that have failed."""
    base, rest, is_done, has_failed, whole = first_guess(rows, targets, tolerance, COUNT)
    zeros = tl.zeros(rows.row.shape, tl.float64)
    direction, at, low, high = tl.zeros_like(base), zeros, zeros, zeros + float("inf")
    first_slope, passes = zeros, 0
    stride = zeros + (0.125 if rows.operands.basis is None else FIRST_STRIDE)
    IS_BOUNDED: tl.constexpr = rows.operands.lower is not None or rows.operands.upper is not None
    while (passes < (MOST_PASSES if IS_BOUNDED else 8)) & is_any(~is_done):
        share = tl.where(passes < PATIENCE, SHARE_OF_FIELD, LATER_SHARE_OF_FIELD)
        gap, size = targets, tl.abs(targets)
        gram = tl.zeros((base.shape[0], base.shape[1], base.shape[1]), tl.float64)
        for start in range(0, rows.cell_count, rows.cell.shape[2]):
            cells = read_cells(rows, start)
            y, is_low, is_high = image(cells, base, rest)
            y, is_free = tl.where(cells.counts, y, 0.0), ~(is_low | is_high)
            noise = tl.where(is_free, share * tl.abs(cells.u), 0.0)
            gap -= over_cells(cells.w * y * cells.b)
            size += over_cells(cells.w * (tl.abs(y) + noise) * tl.abs(cells.b))
            gram += gram_of(cells, tl.where(is_free, cells.a, 0.0), COUNT)
        allowed = SETTLED * size
        if not IS_BOUNDED:
            allowed = tl.where(passes < 2, allowed, tl.maximum(allowed, tolerance * size))
        elif rows.operands.basis is not None:
            allowed = tl.where(passes < PATIENCE, allowed, NEARLY_SETTLED * size)
            allowed = tl.where(
                passes < LONG_PATIENCE, allowed, tl.maximum(allowed, tolerance * size)
            )
        is_settled = over_functions((~(tl.abs(gap) <= allowed)).to(tl.int32)) == 0
        stride = tl.where(high < float("inf"), stride, 8 * stride)
        if not IS_BOUNDED:
            step = solve(gram, gap, COUNT)
        elif rows.operands.basis is not None:
            stride = tl.minimum(stride, LONGEST_STRIDE)
            shares = LEAST_DAMPED * diagonal_of(gram) / diagonal_of(whole)
            damping = tl.min(tl.where((shares > 0) & (shares < 1), shares, 1.0), 1, keep_dims=True)
            step = tl.where(is_settled, 0.0, solve(gram + whole * (damping / stride), gap, COUNT))
        else:
            step = solve(tl.where(gram == 0, whole / stride, gram), gap, COUNT)
            step = tl.where(is_settled & ~(gram > NEARLY_DEPENDENT * whole), 0.0, step)

        slope = over_functions(direction * gap)
        overshoots = slope < -OVERSHOOT * first_slope
        low, high = tl.where(overshoots, low, at), tl.where(overshoots, at, high)
        curvature = over_cells(over_functions(direction * gram) * tl.trans(direction, 0, 2, 1))
        newton = at + slope / curvature
        middle = tl.where(4 * low < high, tl.sqrt(low * high), (low + high) / 2)
        middle = tl.where(low == 0, high * tl.minimum(0.5, 2 * high), middle)
        trial = tl.where((low < newton) & (newton < high), newton, middle)
        stays = (overshoots | (slope > first_slope / 2)) & (low < trial) & (trial < high)
        stays &= ~is_settled & IS_BOUNDED
        moved = rest + tl.where(stays, (trial - at) * direction, step)
        # The last step leaves the base alone, since another base would round differently.
        folded = tl.where(is_done | is_settled, base, base + moved)
        base, rest = folded, tl.where(is_done, rest, moved - (folded - base))
        direction = tl.where(stays, direction, step)
        at, low = tl.where(stays, trial, 1.0), tl.where(stays, low, 0.0)
        high = tl.where(stays, high, float("inf"))
        first_slope = tl.where(stays, first_slope, over_functions(step * gap))
        is_done |= is_settled
        passes += 1
    return base, rest, has_failed | ~is_done


@triton.jit
def pull_back(rows: Rows, base: tensor, rest: tensor, COUNT: tl.constexpr) -> tensor:
    """The gradients of the targets."""
    totals = tl.zeros_like(base)
    gram = tl.zeros((base.shape[0], base.shape[1], base.shape[1]), tl.float64)
    for start in range(0, rows.cell_count, rows.cell.shape[2]):
        cells = read_cells(rows, start)
        _, is_low, is_high = image(cells, base, rest)
        along = tl.where(is_low | is_high, 0.0, cells.a)
        g = read(rows.operands.cotangent, rows.strides.cotangent, rows, cells.cell, 0.0)
        totals += over_cells(tl.where(along != 0, along * g, 0.0) * cells.b)
        gram += gram_of(cells, along, COUNT)
    return solve(gram, totals, COUNT)


@triton.jit
def gradient_at(
    rows: Rows, cells: Cells, base: tensor, rest: tensor, by_linear: tensor, GOAL: tl.constexpr
) -> tensor:
    y, is_low, is_high = image(cells, base, rest)
    g = read(rows.operands.cotangent, rows.strides.cotangent, rows, cells.cell, 0.0)
    pull = over_functions(cells.b * by_linear)
    by_y = g - cells.w * pull
    if GOAL == BY_FIELD:
        found = tl.where(is_low | is_high, 0.0, by_y)
    elif GOAL == BY_WEIGHT:
        found = -y * pull
    elif GOAL == BY_LOWER:
        found = tl.where(is_low, by_y, 0.0)
    elif GOAL == BY_UPPER:
        found = tl.where(is_high & ~is_low, by_y, 0.0)
    else:
        shift = over_functions(cells.b * (base + rest))
        is_free = ~(is_low | is_high) & (tl.abs(shift) < wide(BEYOND_BOUNDS))
        found = tl.where(is_free, by_y * shift, 0.0)
    return tl.where(cells.counts, found, g if GOAL == BY_FIELD else 0.0)


@triton.jit(do_not_specialize=["row_count", "cell_count"])
def general_map(
    _field: tensor,
    given: tl.tuple,
    strides: tl.tuple,
    row_sizes: tl.tuple,
    cell_sizes: tl.tuple,
    row_count: tensor,
    cell_count: tensor,
    tolerance: tensor,
    GOAL: tl.constexpr,
    COUNT: tl.constexpr,
    ROWS: tl.constexpr,
    FUNCTIONS: tl.constexpr,
    CELLS: tl.constexpr,
) -> None:
    row = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None, None]
    function = tl.arange(0, FUNCTIONS).to(tl.int64)[None, :, None]
    cell = tl.arange(0, CELLS).to(tl.int64)[None, None, :]
    live, is_function = row < row_count, function < COUNT
    rows = Rows(
        given, strides, row_sizes, cell_sizes, row, function, cell, live, is_function, cell_count
    )
    # By goal, these are the targets, the integrals or their cotangents.
    linear = tl.zeros((ROWS, FUNCTIONS, 1), tl.float64)
    quadratic = tl.zeros((ROWS, 1, 1), tl.float64)
    if given.linear is not None:
        pointers = function_pointers(given.linear, strides.linear, rows)
        linear = load(pointers, live & is_function, tl.float64, "")
    if given.quadratic is not None:
        quadratic = load(
            row_pointers(given.quadratic, strides.quadratic, rows), live, tl.float64, ""
        )

    base, rest, has_failed = tl.zeros_like(linear), tl.zeros_like(linear), ~live
    if GOAL == INTEGRALS:
        for start in range(0, cell_count, CELLS):
            cells = read_cells(rows, start)
            linear += over_cells(cells.w * cells.u * cells.b)
            quadratic += over_cells(cells.w * cells.u * cells.u)
    elif GOAL != INTEGRALS_GRADIENT:
        if GOAL != BY_FIELD or given.lower is not None or given.upper is not None:
            base, rest, has_failed = search(rows, linear, tolerance, COUNT)
        if GOAL == PROJECTION:
            quadratic = has_failed.to(tl.float64)
        else:
            linear = pull_back(rows, base, rest, COUNT)
    if given.by_linear is not None:
        store(
            function_pointers(given.by_linear, strides.by_linear, rows),
            linear,
            live & is_function,
            "",
        )
    if given.by_quadratic is not None:
        store(row_pointers(given.by_quadratic, strides.by_quadratic, rows), quadratic, live, "")

    if given.out is not None:
        for start in range(0, cell_count, CELLS):
            cells = read_cells(rows, start)
            if GOAL == PROJECTION:
                found = tl.where(has_failed, float("nan"), image(cells, base, rest)[0])
                found = tl.where(cells.counts, found, cells.given)
            elif GOAL == INTEGRALS_GRADIENT:
                found = cells.w * (over_functions(cells.b * linear) + 2 * quadratic * cells.u)
            else:
                found = gradient_at(rows, cells, base, rest, linear, GOAL)
            store(cell_pointers(given.out, strides.out, rows, cells.cell), found, cells.present, "")
