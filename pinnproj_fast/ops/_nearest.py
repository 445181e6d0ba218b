"""``infeasible="nearest"``: each target becomes the nearest one that its row can meet."""

import math

import torch
from torch import Tensor

from ._arguments import ProjectionCall
from ._bounds import inward_bounds
from ._cells import cell_numbers
from ._routes import Route
from .general import RowSums, counted_cells


def with_reachable_targets(call: ProjectionCall, route: Route) -> ProjectionCall:
    if call.quadratic is None and not call.scales:  # The general map's search stops at the bounds.
        return call.changed(tolerance=math.inf)
    rows, u = RowSums(call, route.ranks), call.field.detach()
    weight = counted_cells(call)[1].detach()

    def total(values: Tensor) -> Tensor:
        return rows.dropped(rows.total(torch.where(weight > 0, weight * values, 0.0)))

    if call.scales:
        assert call.linear is not None
        if call.lower is None and call.upper is None:
            is_zero = route.integrate(call.changed(field=u))[0] == 0
            return call.changed(linear=torch.where(is_zero, 0.0, call.linear))
        lower, upper = (
            u.new_full((), end) if bound is None else bound.detach().to(u.device)
            for bound, end in zip(
                inward_bounds(call.lower, call.upper, call.dtype),
                (-math.inf, math.inf),
                strict=True,
            )
        )
        # A factor of zero and an infinite one give the two ends of the range.
        at_zero = lower.clamp(min=0).minimum(upper)
        ends = total(at_zero), total(torch.where(u > 0, upper, torch.where(u < 0, lower, at_zero)))
        return call.changed(
            linear=_within(call.linear, ends[0].minimum(ends[1]), ends[0].maximum(ends[1]))
        )

    assert call.quadratic is not None
    volume = total(weight.new_ones(()))
    is_empty, zero = volume == 0, torch.zeros_like(volume)
    if call.linear is None:
        return call.changed(quadratic=_within(call.quadratic, zero, zero.where(is_empty, math.inf)))
    linear = torch.where(is_empty, 0, call.linear.to(torch.promote_types(u.dtype, torch.float64)))
    linear = linear if call.lower is None else linear.clamp(min=0)
    square = (linear * linear.conj()).real
    least = square / volume.where(~is_empty, 1)
    has_no_spread = rows.dropped(rows.total((weight > 0).double())) <= 1
    most = least.where(has_no_spread, math.inf)
    if call.lower is not None:  # At most, all the mass goes to the cells with the largest value.
        values = torch.where(weight > 0, u.double(), -math.inf)
        is_top = values == rows.spread(rows.largest(values))
        is_constant = rows.spread(rows.kept(total(is_top) == volume))
        ramp = torch.where(weight > 0, cell_numbers(u, call.cells.dims), -math.inf).expand(u.shape)
        is_top = torch.where(is_constant, ramp == rows.spread(rows.largest(ramp)), is_top)
        most = square / total(is_top).where(~is_empty, 1)
    return call.changed(linear=linear, quadratic=_within(call.quadratic, least, most))


def _within(target: Tensor, least: Tensor, most: Tensor) -> Tensor:
    """An end that is NaN has no effect."""
    return torch.where(target < least, least, torch.where(target > most, most, target))
