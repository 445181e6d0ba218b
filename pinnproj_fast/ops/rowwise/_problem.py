"""A call as a table of real rows. A complex row becomes two, which share their scale."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _modes
from .._arguments import ProjectionCall
from .._bounds import inward_bounds
from .._cells import (
    Cells,
    batch_shape,
    check_segments,
    check_weight,
    finite_or_nan,
    least_sound_weight,
    row_note,
)
from .._reshape import as_rows
from ..kernels import Pass, Table
from ._passes import RowMap, run_pass
from ._reduction import Reduction


class RowTargets(NamedTuple):
    linear: Tensor | None  # One value for each real row.
    quadratic: Tensor | None  # One for each ``parts`` rows.
    parts: int  # 2 for a complex field.
    tolerance: float
    scales: bool  # The linear target is met by a factor.
    batch: tuple[int, ...]  # The rows' shape as the caller sees it, for errors.

    def with_values(self, linear: Tensor | None, quadratic: Tensor | None) -> "RowTargets":
        return RowTargets(linear, quadratic, self.parts, self.tolerance, self.scales, self.batch)

    def finite_or_nan(self) -> "RowTargets":
        given = self.linear, self.quadratic
        return self.with_values(*(x if x is None else finite_or_nan(x) for x in given))

    def by_row(self, values: Tensor) -> Tensor:
        """Each real row's values on the host, as the batch's shape × parts.

        A check is made there, since an assertion on a GPU would end its context.
        """
        return values.cpu().reshape(*self.batch, self.parts)

    def note_on(self, row: Tensor) -> str:
        return row_note(int(row) // self.parts, self.batch)


class RowProblem(NamedTuple):
    table: Table
    targets: RowTargets
    is_bounded: bool
    backend: str
    ranks: Reduction

    def zeros(self) -> Tensor:
        """One float64 zero a row."""
        return self.table.weight.new_zeros(self.table.row_count())

    def tensors(self) -> tuple[Any, ...]:
        return *self.table.tensors(), self.targets.linear, self.targets.quadratic

    def with_tensors(self, *tensors: Any) -> "RowProblem":
        field, weight, lower, upper, linear, quadratic = tensors
        table = self.table.with_tensors(field, weight, lower, upper)
        targets = self.targets.with_values(linear, quadratic)
        return RowProblem(table, targets, self.is_bounded, self.backend, self.ranks)

    def detached(self) -> "RowProblem":
        return self.with_tensors(*(x if x is None else x.detach() for x in self.tensors()))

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
        return self.zeros() + values[:, :cells].sum(1) * repeats


def as_row_problem(
    call: ProjectionCall, backend: str, ranks: Reduction, checks: bool = True
) -> RowProblem:
    u = call.field
    linear, quadratic = (x if x is None else _beside(u, x) for x in (call.linear, call.quadratic))
    if u.is_complex() and linear is not None:
        linear = torch.view_as_real(linear.resolve_conj().to(torch.complex128))
    linear, quadratic = (
        x if x is None else x.reshape(-1).double().resolve_neg().contiguous()
        for x in (linear, quadratic)
    )
    batch = batch_shape(u.shape, call.cells.dims)
    batch = batch if call.segments is None else [call.segments.total, *batch]
    targets = RowTargets(
        linear, quadratic, 1 + u.is_complex(), call.tolerance, call.scales, tuple(batch)
    )
    is_bounded = call.lower is not None or call.upper is not None
    return RowProblem(as_table(call, checks), targets, is_bounded, backend, ranks)


def _beside(u: Tensor, values: Tensor) -> Tensor:
    """A number on the host is filled in on the device, since a CUDA graph cannot hold a copy."""
    if values.device == u.device:
        return values
    number = values[(0,) * values.ndim].item() if values.numel() else 0
    return torch.full(values.shape, number, dtype=values.dtype, device=u.device)


def without_bounds(table: Table) -> Table:
    infinity = table.field.new_full((1, 1), math.inf)
    return table._replace(lower=-infinity, upper=infinity)


def as_table(call: ProjectionCall, checks: bool = True) -> Table:
    """Without ``checks`` the host does not wait for the device, and a bad weight becomes NaN."""
    u, cells = call.field, call.cells
    if checks and call.segments is not None:
        check_segments(call.segments)
    weight = cells.weight.double()
    least = least_sound_weight(cells.weight, waits=checks)
    if least is None:
        cells = Cells(cells.dims, _beside(u, cells.weight), cells.mask)
        if checks:
            check_weight(cells, waits=True)
        weight = torch.where(cells.is_bad(), math.nan, cells.counted_weight())
    weight = _beside(u, weight)
    weight = weight if cells.mask is None else torch.where(cells.mask, weight, -1.0)
    if call.segments is not None and cells.dims == (0,) and u.is_contiguous() and u.numel():
        field = (
            u.resolve_conj().resolve_neg().reshape(u.shape[0], -1).T
        )  # Nodes × channels, uncopied.
    else:
        field = as_rows(u.resolve_conj(), u.shape, cells.dims)
    if u.is_complex():
        field = torch.stack([field.real, field.imag], dim=1).flatten(0, 1)
    dtype = {torch.complex64: torch.float32, torch.complex128: torch.float64}.get(
        call.dtype, call.dtype
    )
    wide = torch.promote_types(torch.promote_types(field.dtype, dtype), torch.float32)
    low, high = inward_bounds(call.lower, call.upper, dtype)
    lower, upper = (
        weight.new_full((), end, dtype=wide) if bound is None else _beside(u, bound.to(wide))
        for bound, end in ((low, -math.inf), (high, math.inf))
    )
    weight, lower, upper = (as_rows(x, u.shape, cells.dims) for x in (weight, lower, upper))
    if u.is_complex() and weight.shape[0] > 1:
        weight = weight.repeat_interleave(2, dim=0)
    table = Table(field.to(wide), weight, lower, upper, dtype, call.segments)
    return table.masking_gaps() if not least and u.is_cpu and _modes.is_eager() else table
