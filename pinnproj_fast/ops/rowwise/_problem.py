"""A call as a table of real rows. A complex row becomes two, which share their scale."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._arguments import ProjectionCall
from .._cells import check_weight
from .._reshape import as_rows
from ..kernels import Pass, Table
from ._passes import RowMap, run_pass
from ._reduction import Reduction


class RowTargets(NamedTuple):
    linear: Tensor | None  # One value for each real row.
    quadratic: Tensor | None  # One for each ``parts`` rows.
    parts: int  # 2 for a complex field.
    tolerance: float
    scales: bool = False  # The linear target is met by a factor.


class RowProblem(NamedTuple):
    table: Table
    targets: RowTargets
    is_bounded: bool
    backend: str
    ranks: Reduction

    @property
    def zeros(self) -> Tensor:
        """One float64 zero a row."""
        return self.table.weight.new_zeros(self.table.row_count)

    @property
    def tensors(self) -> tuple[Any, ...]:
        return *self.table.tensors, self.targets.linear, self.targets.quadratic

    def with_tensors(self, *tensors: Any) -> "RowProblem":
        field, weight, lower, upper, linear, quadratic = tensors
        targets = self.targets._replace(linear=linear, quadratic=quadratic)
        return self._replace(
            table=Table(field, weight, lower, upper, self.table.segments), targets=targets
        )

    def detached(self) -> "RowProblem":
        return self.with_tensors(*(x if x is None else x.detach() for x in self.tensors))

    def sums(self, row_map: RowMap, skipped: Tensor | None = None) -> Tensor:
        """``Pass.SUMS`` over all ranks, shaped 4 × rows."""
        found = run_pass(self.backend, Pass.SUMS, self.table, row_map, skipped=skipped)
        return self.ranks.sum(found)

    def local_totals(self, values: Tensor) -> Tensor:
        """This rank's sums of values that broadcast against the field."""
        if self.table.segments is not None:
            return self.table.totals(values.double())
        cells = self.table.field.shape[1]
        repeats = cells if values.shape[1] == 1 < cells else 1
        return self.zeros + values[:, :cells].sum(1) * repeats


def as_row_problem(call: ProjectionCall, backend: str, ranks: Reduction) -> RowProblem:
    linear, quadratic, parts = call.linear, call.quadratic, 1 + call.field.is_complex()
    if parts == 2 and linear is not None:
        linear = torch.view_as_real(linear.resolve_conj())
    linear, quadratic = (x if x is None else x.reshape(-1) for x in (linear, quadratic))
    targets = RowTargets(linear, quadratic, parts, call.tolerance, call.scales)
    is_bounded = call.lower is not None or call.upper is not None
    return RowProblem(as_table(call), targets, is_bounded, backend, ranks)


def without_bounds(table: Table) -> Table:
    infinity = table.field.new_full((1, 1), math.inf)
    return table._replace(lower=-infinity, upper=infinity)


def as_table(call: ProjectionCall) -> Table:
    u, cells = call.field, call.cells
    check_weight(cells, waits=True)
    weight = cells.weight.double()
    weight = weight if cells.mask is None else torch.where(cells.mask, weight, -1.0)
    if call.segments is not None and cells.dims == (0,) and u.is_contiguous() and u.numel():
        field = (
            u.resolve_conj().resolve_neg().reshape(u.shape[0], -1).T
        )  # Nodes × channels, uncopied.
    else:
        field = as_rows(u.resolve_conj(), u.shape, cells.dims)
    if u.is_complex():
        field = torch.stack([field.real, field.imag], dim=1).flatten(0, 1)
    lower, upper = (
        u.real.new_full((), sign * math.inf) if bound is None else _inward(bound, u.dtype, sign)
        for bound, sign in ((call.lower, -1), (call.upper, 1))
    )
    if call.lower is not None and call.upper is not None:
        # Equal bounds cross when each is rounded inward, so they are made equal again.
        upper = torch.where((upper < lower) & (call.lower <= call.upper), lower, upper)
    wide = torch.promote_types(field.dtype, torch.float32)
    weight, lower, upper = (as_rows(x, u.shape, cells.dims) for x in (weight, lower, upper))
    if u.is_complex() and weight.shape[0] > 1:
        weight = weight.repeat_interleave(2, dim=0)
    return Table(field.to(wide), weight, lower.to(wide), upper.to(wide), call.segments)


def _inward(bound: Tensor, dtype: torch.dtype, sign: int) -> Tensor:
    """The bound in the field's precision, rounded so that it still holds exactly."""
    if bound.dtype == dtype:
        return bound
    rounded = bound.to(dtype)
    near = rounded.detach()
    step = near.nextafter(torch.full_like(near, -sign * math.inf)) - near
    is_outside = (sign * (near.double() - bound.detach()) > 0) & near.isfinite()
    return rounded + torch.where(is_outside, step, 0.0)
