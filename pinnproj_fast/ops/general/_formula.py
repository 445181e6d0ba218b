"""The general map in plain torch: what its kernels do, under any transform, index or ranks.

A search finds the clipped cells. With those fixed the map is linear, so one differentiable step
from the search's end gives derivatives of every order.
"""

import math

import torch
from torch import Tensor

from .. import _modes
from .._arguments import ProjectionCall
from .._bounds import require_ordered
from .._cells import cell_numbers, check_volume, finite_or_nan, refuse
from .._gram import diagonal_of, solve
from .._rounding import round_balanced
from ..rowwise import Reduction
from ._shift import Shift, search_shift, softened
from ._sums import RowSums, counted_cells

# The price of missing a target that cannot be met is the inverse of this, relative to the distance.
_SOFTNESS = 1e-7


def integrals(call: ProjectionCall, ranks: Reduction | None) -> tuple[Tensor, Tensor]:
    """The first has a first axis over the functions."""
    shift = _as_shift(call, ranks, torch.float64)[0]
    found = shift.integrals(shift.field), shift.weighted_total(shift.field * shift.field)
    return shift.rows.dropped(found[0]), shift.rows.dropped(found[1])


def project(call: ProjectionCall, ranks: Reduction | None) -> Tensor:
    """The call has linear targets alone, with a first axis over the functions."""
    assert call.linear is not None
    work = _modes.working_type(call.field.dtype, call.dtype)
    shift, counted = _as_shift(call, ranks, work if call.basis is None else torch.float64)
    rows, targets = shift.rows, shift.rows.kept(finite_or_nan(call.linear.to(call.field.device)))
    fixed = shift.detached()
    base, rest, is_at_end, softness, is_bad = _find(call, fixed, targets.detach().double())

    z = shift.moved(shift.moved(shift.field, base), rest)
    if is_at_end is None:
        y, is_free = shift.clipped(z)
    else:
        beyond = is_at_end[None] * torch.finfo(z.dtype).max ** 0.65
        y, is_free = shift.clipped(z + fixed.moved(z.new_zeros(()), beyond))
    gram, gap = shift.gram(is_free), targets - shift.integrals(y)
    if softness is not None:
        gram, gap = softened(gram, softness), gap - softness * (base + rest)
    step = solve(gram, gap)
    if is_free is not None and call.basis is not None:  # The search has done what is safe.
        step = step - step.detach()
    # A bad call that cannot raise at once must not return plausible numbers meanwhile.
    z = shift.moved(z, step + torch.where(is_bad, math.nan, 0.0))
    if is_free is not None:
        # Rounding may carry a free cell past its bound, which must not cost it its derivative.
        z = fixed.clipped(z.detach())[0] + (z - z.detach())
        z = torch.where(is_free | z.isnan(), z, y)
    y = z if counted is None else torch.where(counted, z, call.field)
    return round_result(y, call, shift.weight, rows)


def round_result(y: Tensor, call: ProjectionCall, weight: Tensor, rows: RowSums) -> Tensor:
    if call.dtype.itemsize > 2:
        return y.to(call.dtype)
    numbers = cell_numbers(y, call.cells.dims)
    return round_balanced(
        y.double(), call.dtype, weight, numbers, lambda x: rows.spread(rows.total(x)), False
    )


def _as_shift(
    call: ProjectionCall, ranks: Reduction | None, dtype: torch.dtype
) -> tuple[Shift, Tensor | None]:
    """The cells in that precision, and which of them count."""
    counted, weight = counted_cells(call)
    device = call.field.device

    def where_counted(values: Tensor | None, mask: Tensor | None) -> Tensor | None:
        values = None if values is None else values.to(device, dtype)
        return values if values is None or mask is None else torch.where(mask, values, 0.0)

    field, mask = where_counted(call.field, counted), call.cells.mask
    along, basis, lower, upper = (
        where_counted(x, mask) for x in (call.along, call.basis, call.lower, call.upper)
    )
    assert field is not None
    if counted is not None and counted is not mask:
        along = where_counted(field.new_ones(()) if along is None else along, counted)
    weight = weight.to(dtype) if weight.ndim else weight
    return Shift(field, weight, along, basis, lower, upper, RowSums(call, ranks)), counted


def _find(
    call: ProjectionCall, shift: Shift, targets: Tensor
) -> tuple[Tensor, Tensor, Tensor | None, Tensor | None, Tensor]:
    """The multipliers in two parts, each row's end of its range, its softness, and its failure.

    The end is −1 or 1 where a target puts every cell on a bound. It is None without bounds,
    or with a basis.
    """
    rows, is_strict, gram = shift.rows, call.tolerance < math.inf, shift.gram(None)
    gap = targets - shift.integrals(shift.field)
    base = solve(gram, finite_or_nan(gap)).to(shift.field.dtype).double()
    is_done = ~gap.isfinite().all(0)
    is_bounded = shift.lower is not None or shift.upper is not None
    is_bad = torch.zeros_like(is_done)
    if is_strict and shift.basis is None:
        volume = rows.dropped(shift.weighted_total(shift.field.new_ones(())))
        is_bad = is_bad | check_volume(volume, rows.dropped(targets[0]))
    end = None
    if shift.basis is None and (is_bounded or shift.along is not None):
        side, is_beyond = _end_of_range(shift, targets[0], call.tolerance)
        is_done, is_bad = is_done | (side != 0), is_bad | is_beyond
        end = torch.where(gram[0, 0] > 0, side, 0.0) if is_bounded else None
    if shift.basis is None and not is_bounded:
        return base, torch.zeros_like(base), end, None, is_bad

    tolerance = call.tolerance if is_strict else 0.0
    if is_bounded:
        found, rest, has_failed = search_shift(shift, targets, base, is_done, tolerance)
    else:
        y = shift.moved(shift.field, base)
        gap = targets - shift.integrals(y)
        found, rest = base, solve(gram, gap)
        size = shift.integrals(y.abs() + shift.field.abs(), is_absolute=True) + targets.abs()
        has_failed = ((gap - (gram * rest).sum(1)).abs() > max(tolerance, 1e-12) * size).any(0)
    if is_strict or shift.basis is None:
        return found, rest, end, None, is_bad | _refuse_failed(shift, has_failed, targets)
    softness = torch.where(has_failed, _SOFTNESS * diagonal_of(gram).mean(0), 0.0)
    is_done = ~has_failed | (softness == 0)
    soft_base, soft_rest, _ = search_shift(shift, targets, base, is_done, 0.0, softness)
    found, rest = (
        torch.where(has_failed, soft_base, found),
        torch.where(has_failed, soft_rest, rest),
    )
    return found, rest, end, softness, is_bad


def _end_of_range(shift: Shift, target: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """−1, 0 or 1 for a target at or below its range, within it, or at or above it.

    A target that is beyond it by more than its rounding is refused.
    """
    ends = []
    for bound, end in ((shift.lower, -math.inf), (shift.upper, math.inf)):
        values = shift.field.new_full((), end) if bound is None else bound
        if shift.along is not None:
            values = torch.where(shift.along > 0, values, shift.clipped(shift.field)[0])
        ends.append(shift.weighted_total(torch.where(shift.weight > 0, values, 0.0)))
    (least, most), size = ends, target.abs()
    if shift.along is not None:
        held = shift.clipped(shift.field)[0].abs()
        size = size + shift.weighted_total(torch.where(shift.along > 0, 0.0, held))
    is_bounded, slack = shift.lower is not None or shift.upper is not None, tolerance * size
    limits = "the bounds" if shift.along is None else "along and the bounds"
    is_beyond = refuse(
        shift.rows.dropped((target < least - slack) | (target > most + slack)),
        "The target must be within reach" if is_bounded else "along must let some cell move",
        lambda c, least, most: (
            f"no field within the bounds has the integral {c:.9g}: they allow {least:.9g} to "
            f"{most:.9g}. Check the target, {limits} and the weight, or pass infeasible='nearest'"
            if is_bounded
            else f"it is zero in a row whose integral is {least:.9g}, and whose target {c:.9g}. "
            "Give along some room there, or pass infeasible='nearest'"
        ),
        *map(shift.rows.dropped, (target, least, most)),
        waits=True,
        of_rows=True,
    )
    side = torch.where(target <= least, -1.0, torch.where(target >= most, 1.0, 0.0))
    return side.double(), is_beyond


def _refuse_failed(shift: Shift, has_failed: Tensor, targets: Tensor) -> Tensor:
    is_bounded = shift.lower is not None or shift.upper is not None
    cause = (
        "none within the bounds was found. Check the targets, or pass infeasible='nearest'"
        if is_bounded
        else "the functions depend on each other on the cells that can move, and the targets do "
        "not. Check those, or pass infeasible='nearest'"
    )
    return refuse(
        shift.rows.dropped(has_failed),
        "Some field must meet all the targets",
        lambda _: f"{cause}. If the functions are powers of a coordinate, centre and scale it",
        shift.rows.dropped(targets[0]),
        waits=True,
        of_rows=True,
    )


def check_bounds(call: ProjectionCall) -> None:
    if call.lower is not None or call.upper is not None:
        infinity = call.field.new_full((), math.inf)
        lower = -infinity if call.lower is None else call.lower
        upper = infinity if call.upper is None else call.upper
        require_ordered(lower, upper, infinity > 0 if call.cells.mask is None else call.cells.mask)
