"""The projection with bounds or across ranks: from a call to a table of rows, and its autograd."""

import math
from typing import Any

import torch
from torch import Tensor

from .._errors import InputError
from . import _modes
from ._autograd import needs_formula, through_formula
from ._cells import Cells, check_weight, refuse
from ._exchange import Exchange
from ._passes import Pass, RowMap, Split, Table, as_rows, from_rows, run_pass
from ._row_fit import Fit, Goal, RowFitter, closed_form

Bounds = tuple[Tensor | None, Tensor | None]


def project(
    u: Tensor,
    targets: tuple[Tensor | None, Tensor | None],
    bounds: Bounds,
    cells: Cells,
    tolerance: float,
    backend: str,
    exchange: Exchange,
) -> Tensor:
    is_bounded, parts = any(bound is not None for bound in bounds), 1 + u.is_complex()
    linear, quadratic = targets
    if parts == 2 and linear is not None:
        linear = torch.view_as_real(linear.resolve_conj())
    table = _as_table(u, bounds, cells, quadratic is not None)
    linear, quadratic = (x if x is None else x.reshape(-1) for x in (linear, quadratic))
    goal = Goal(linear, quadratic, parts, is_bounded, tolerance)
    tensors = *table, linear, quadratic
    fixed: list[Any] = [x if x is None else x.detach() for x in tensors]

    if _modes.is_watched():
        if exchange.groups:
            raise InputError("A sharded call cannot be traced or transformed. Run it eagerly.")
        field, found = torch.ops.pinnproj_fast.fit_rows(*fixed, tolerance)
        fit = Fit(table._replace(field=field), RowMap(*found[:3]), found[3:])
    else:
        fixed_goal = Goal(fixed[4], fixed[5], *goal[2:])
        fit = RowFitter(Table(*fixed[:4]), fixed_goal, backend, exchange).fit()
    if backend == "torch" or _modes.is_watched():
        rows = _formula(fit, goal, exchange, *tensors)
    else:
        rows = _Fused.apply(*tensors, (fit, goal, backend, exchange))
    if parts == 2:
        rows = torch.complex(rows[::2], rows[1::2])
    return from_rows(rows, u, cells.dims)


def _as_table(u: Tensor, bounds: Bounds, cells: Cells, has_quadratic: bool) -> Table:
    check_weight(cells)
    weight = cells.weight.double()
    weight = weight if cells.mask is None else torch.where(cells.mask, weight, -1.0)
    field = as_rows(u.resolve_conj(), u.shape, cells.dims)
    if u.is_complex():
        field = torch.stack([field.real, field.imag], dim=1).flatten(0, 1)
    ends = [
        u.real.new_full((), sign * math.inf) if bound is None else _inward(bound, u.dtype, sign)
        for bound, sign in zip(bounds, (-1, 1), strict=True)
    ]
    if (lower := bounds[0]) is not None and (upper := bounds[1]) is not None:
        # Equal bounds that the precision cannot hold have crossed.
        ends[1] = torch.where((ends[1] < ends[0]) & (lower <= upper), ends[0], ends[1])
    wide = torch.promote_types(field.dtype, torch.float32)
    weight, lower, upper = (as_rows(x, u.shape, cells.dims) for x in (weight, *ends))
    counted = ~(weight < 0) if cells.mask is not None else weight.new_ones((), dtype=torch.bool)
    if any(bound is not None for bound in bounds):
        refuse(
            counted & ~((lower <= upper) & (lower < math.inf) & (upper > -math.inf)),
            "The lower bound must not be above the upper one, or be NaN",
            lambda low, high: f"they are {low:g} and {high:g}. Correct them",
            *(lower, upper),
        )
        if has_quadratic:
            refuse(
                counted & ((lower != 0) | (upper < math.inf)),
                "With a quadratic target, the only bound on offer is lower=0",
                lambda low, high: f"the bounds are {low:g} and {high:g}. Give the linear one alone",
                *(lower, upper),
            )
    return Table(field.to(wide), weight, lower.to(wide), upper.to(wide))


def _inward(bound: Tensor, dtype: torch.dtype, sign: int) -> Tensor:
    """The bound in the field's precision, rounded so that it still holds exactly."""
    if bound.dtype == dtype:
        return bound
    rounded = bound.to(dtype)
    near = rounded.detach()
    step = near.nextafter(torch.full_like(near, -sign * math.inf)) - near
    is_outside = (sign * (near.double() - bound.detach()) > 0) & near.isfinite()
    return rounded + torch.where(is_outside, step, 0.0)


def _formula(fit: Fit, goal: Goal, exchange: Exchange, *tensors: Any) -> Tensor:
    """The result as a differentiable function of the arguments, for the cells that are free."""
    field, weight, lower, upper, linear, quadratic = tensors
    moved = torch.where(weight < 0, field, fit.table.field + (field - field.detach()))
    split = Split.of(Table(moved, weight, lower, upper), fit.row_map)
    sums = exchange.total(split.sums(), fit.sums)
    found = torch.stack(closed_form(sums, fit.row_map.centre, Goal(linear, quadratic, *goal[2:])))
    values = torch.stack(fit.row_map[1:]).nan_to_num(math.nan, 0, 0) + (found - found.detach())
    return split.result(*exchange.spread(values))


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> Tensor:
        *tensors, ctx.call = inputs
        ctx.save_for_backward(*tensors)
        fit, _, backend, _ = ctx.call
        return run_pass(backend, Pass.WRITE, fit.table, fit.row_map)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> Any:
        tensors, needed, (fit, goal, backend, exchange) = (
            ctx.saved_tensors,
            ctx.needs_input_grad,
            ctx.call,
        )
        if needs_formula(any(needed[1:4]), cotangent):

            def formula(*values: Tensor) -> Tensor:
                return _formula(fit, goal, exchange, *values)

            return *_pull_back(formula, tensors, needed, cotangent, exchange), None

        def row_map(sums: Tensor, linear: Tensor, quadratic: Tensor) -> tuple[Tensor, Tensor]:
            return closed_form(sums, fit.row_map.centre, Goal(linear, quadratic, *goal[2:]))

        table = fit.table, fit.row_map
        by_offset, by_scale = exchange.add(
            run_pass(backend, Pass.COTANGENT_SUMS, *table, cotangent)[:2]
        )
        inputs, wanted = (fit.sums, *tensors[4:]), (True, *needed[4:6])
        by_sums, *by_targets = through_formula(row_map, inputs, wanted, (by_scale, by_offset))
        assert by_sums is not None
        by_field = run_pass(backend, Pass.GRADIENT, *table, cotangent, (2 * by_sums[2], by_sums[1]))
        return by_field, None, None, None, *by_targets, None


def _pull_back(
    formula: Any, inputs: Any, needed: Any, cotangent: Tensor, exchange: Exchange
) -> Any:
    if not exchange.groups:
        return through_formula(formula, inputs, needed, cotangent)
    # torch.func cannot look into a collective. Views keep the derivatives partial.
    is_nested = torch.is_grad_enabled()
    with torch.enable_grad():
        views = [x.view_as(x) if wanted else x for x, wanted in zip(inputs, needed, strict=False)]
        chosen = [x for x, wanted in zip(views, needed, strict=False) if wanted]
        found = iter(
            torch.autograd.grad(formula(*views), chosen, cotangent, create_graph=is_nested)
        )
    return [next(found) if wanted else None for wanted in needed[: len(inputs)]]


def _fit_rows(*arguments: Any) -> tuple[Tensor, Tensor]:
    """The search as one opaque op, since a compiler cannot hold a loop of unknown length."""
    from ._backends import choose_backend

    *tensors, linear, quadratic, tolerance = arguments
    table = Table(*(tensor.contiguous() for tensor in tensors))
    backend = choose_backend("auto", table.field) if not _modes.is_watched() else "torch"
    fit = RowFitter(table, Goal(linear, quadratic, 1, True, tolerance), backend, Exchange()).fit()
    return fit.table.field.clone(), torch.cat([torch.stack(fit.row_map), fit.sums])


torch.library.define(
    "pinnproj_fast::fit_rows",
    "(Tensor field, Tensor weight, Tensor lower, Tensor upper, Tensor? linear, Tensor? quadratic,"
    " float tolerance) -> (Tensor, Tensor)",
)
torch.library.impl("pinnproj_fast::fit_rows", "default", _fit_rows)
torch.library.register_fake(
    "pinnproj_fast::fit_rows",
    lambda field, weight, *_: (field.new_empty(field.shape), weight.new_empty(7, field.shape[0])),
)
