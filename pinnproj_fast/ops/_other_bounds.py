"""Bounds with a factor or a quadratic target, as calls that short rows and exports can take."""

import math

import torch
from torch import Tensor

from . import _modes
from ._arguments import ProjectionCall
from ._cells import Cells, cell_numbers, refuse
from ._coefficients import safe_root
from ._loops import repeat_until_done
from .closed_form import project_closed_form
from .general import RowSums, counted_cells, project_general

_MOST_PASSES = 10_000


def scale_within_bounds(call: ProjectionCall, backend: str) -> Tensor:
    """A factor is a shift of zero along the field itself, if its free cells have one sign."""
    u, rows, counted = call.field, RowSums(call, None), counted_cells(call)[0]
    values = u.nan_to_num(0, 0, 0)
    if not is_above_zero(call):
        values = values if counted is None else values.where(counted, 0.0)
        matters = values < 0 if call.lower is None else (values < 0) & (call.lower < 0)
        is_negative = rows.total(matters.to(u.dtype)) > 0
        refuse(
            is_negative & (values > 0),
            "In an export, a factor within bounds needs a field of one sign, or lower=0",
            lambda: "it has both signs",
        )
        values = torch.where(is_negative, -values, values)
    zeros = 0 * u.detach()  # A value that is not finite still spoils its row.
    field = zeros if counted is None else torch.where(counted, zeros, u)
    return project_general(
        call.changed(field=field, along=values.relu(), scales=False), backend, None, None
    )


def is_above_zero(call: ProjectionCall) -> bool:
    """Whether the host can see that the lower bound clips every negative cell."""
    lower = call.lower
    return (
        lower is not None
        and not lower.ndim
        and lower.is_cpu
        and _modes.is_eager()
        and lower.item() >= 0
    )


def nonnegative(call: ProjectionCall) -> Tensor:
    """A quadratic target with lower=0: the closed form on the cells that stay above zero."""
    assert call.quadratic is not None
    refuse(
        torch.as_tensor(call.upper is not None or call.lower is None or call.lower != 0),
        "With a quadratic target, the only bound on offer is lower=0",
        lambda: "there is another",
    )
    u, rows, (counted, weight) = call.field, RowSums(call, None), counted_cells(call)
    counts = (weight > 0).expand(u.shape)
    values = u.detach().double().where(counts, 0.0)
    if call.linear is None:  # With no positive cell, all goes to those that are cheapest to raise.
        cost = torch.where(counts, values * weight.detach().sqrt(), -math.inf)
        field, is_free = u.relu(), ~(u <= 0) | (cost == rows.largest(cost))
    else:
        is_constant = rows.largest(values.where(counts, -math.inf)) == -rows.largest(
            -values.where(counts, math.inf)
        )
        ramp = cell_numbers(u, call.cells.dims)
        linear, quadratic = [rows.kept(x.detach().double()) for x in (call.linear, call.quadratic)]
        field = u.where(~is_constant, u - u.detach() + ramp.to(u.dtype))
        is_free = _above_threshold(
            field.detach().double(), weight.detach(), linear, quadratic, rows
        )
    mask = is_free if counted is None else is_free & counted
    inner = call.changed(
        field=field, lower=None, cells=Cells(call.cells.dims, call.cells.weight, mask)
    )
    y = project_closed_form(inner, "torch", None)
    refuse(
        mask & counts & (y < -1e-5 * y.nan_to_num(0).abs().amax(call.cells.dims, keepdim=True)),
        "Some field above zero must meet both targets",
        lambda: "none does",
    )
    y = y.where(is_free, 0.0).relu()
    return y if counted is None else y.where(counted, u.to(y.dtype))


def _above_threshold(
    values: Tensor, weight: Tensor, linear: Tensor, quadratic: Tensor, rows: RowSums
) -> Tensor:
    """Repeats the closed form. A cell that turns negative stays clipped."""

    def take_pass(_: Tensor, is_free: Tensor) -> tuple[Tensor, Tensor]:
        own = torch.where(is_free, weight, 0.0)
        volume, kept = rows.total(own), values.where(own > 0, 0.0)
        mean = rows.total(own * kept) / volume
        spread = rows.total(own * (kept - mean).square())
        scale = safe_root(quadratic - linear * linear / volume) * spread.rsqrt()
        stays = is_free & ~((values - mean) * scale + linear / volume < 0)
        return rows.total((stays != is_free).float()) == 0, stays

    is_free = torch.ones_like(values, dtype=torch.bool)
    return repeat_until_done(take_pass, (rows.total(is_free.float()) < 0, is_free), _MOST_PASSES)[1]
