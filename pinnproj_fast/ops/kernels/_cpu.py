"""Launches the C++ kernels. Per-row tensors are contiguous float64 or complex128."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from ..._errors import InputError
from ..._extension import native
from .._cells import Cells
from .._memory import broadcast_strides
from ._general import Goal, Operands
from ._passes import SUMS_PER_ROW, Pass, Table
from ._tasks import Outcome, RowBuffers, Task

STORAGE = {
    torch.float32: 0,
    torch.float64: 1,
    torch.float16: 2,
    torch.bfloat16: 3,
    torch.bool: 4,
}
_HUGE_PAGE = 2 << 20
_BEYOND_CACHE = 32 << 20
_WATCHED: ContextVar[list[Any] | None] = ContextVar("watched launches", default=None)


def allocate_like(field: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    result = torch.empty_like(field) if dtype is None else torch.empty_like(field, dtype=dtype)
    if result.nbytes >= 2 * _HUGE_PAGE:
        native.advise_huge_pages(result.data_ptr(), result.nbytes)
    return result


def run_task(
    task: Task,
    field: Tensor,
    cotangent: Tensor | None,
    out: Tensor | None,
    cells: Cells,
    rows: RowBuffers,
) -> Outcome:
    is_complex = field.is_complex()
    is_uniform = cells.weight.ndim == 0
    if is_complex:
        field = torch.view_as_real(field)
        cotangent, out = (x if x is None else torch.view_as_real(x) for x in (cotangent, out))
    found = native.run_projection(
        task,
        field.shape,
        cells.dims,
        is_complex,
        _view(field),
        _view(cotangent),
        _view(out),
        None if is_uniform else _broadcast_view(cells.weight, is_complex),
        _broadcast_view(cells.mask, is_complex),
        cells.weight.item() if is_uniform else 1.0,
        rows.has_linear,
        rows.has_quadratic,
        rows.scales,
        rows.checks_first,
        rows.out_is_cold and field.nbytes >= _BEYOND_CACHE,
        rows.tolerance,
        _address(rows.linear),
        _address(rows.quadratic),
        _address(rows.states),
        torch.get_num_threads(),
    )
    return Outcome(*found)


def run_general(
    goal: Goal,
    like: Tensor,
    dims: Sequence[int],
    operands: Operands,
    functions: int,
    scales: bool,
    tolerance: float,
) -> bool:
    weight, axes = operands.weight, like.ndim + 1
    is_uniform = operands.mask is None and operands.along is None and not weight.ndim
    views = [
        x if x is None else (x.data_ptr(), STORAGE[x.dtype], broadcast_strides(x, axes))
        for x in operands
    ]
    kind = functions, is_uniform and weight.item() > 0, scales, tolerance
    launch = native.GeneralLaunch(goal, like.shape, dims, views, *kind)
    if (watched := _WATCHED.get()) is not None:
        watched.append((launch, operands))
    return launch.run(torch.get_num_threads())


@contextmanager
def watched_launches() -> Iterator[list[Any]]:
    """Yields a list, which gets each launch of the general map with its operands."""
    token = _WATCHED.set(launches := list[Any]())
    try:
        yield launches
    finally:
        _WATCHED.reset(token)


def run_pass(task: Pass, table: Table, maps: Tensor, cotangent: Tensor) -> Tensor:
    """``maps`` has a row of float64 for each of the table's, laid out as the C++ ``RowMap``."""
    field, (rows, cells) = table.field, table.field.shape
    out = maps.new_zeros(len(maps), SUMS_PER_ROW) if task.reduces else allocate_like(field)
    is_in_range = native.run_clipped(
        task,
        is_double=field.dtype == torch.float64,
        half=STORAGE[table.dtype],
        rows=rows,
        cells=cells,
        field=field.data_ptr(),
        cotangent=cotangent.data_ptr(),
        weight=_spread(table.weight),
        lower=_spread(table.lower),
        upper=_spread(table.upper),
        maps=maps.data_ptr(),
        out=out.data_ptr(),
        index=0 if table.segments is None else table.segments.numbers.data_ptr(),
        segments=1 if table.segments is None else table.segments.total,
        is_transposed=not field.is_contiguous(),
        threads=torch.get_num_threads(),
    )
    if not is_in_range:
        raise InputError("The index has changed since the call began, and is out of range now.")
    return out.T if task.reduces else out


def _spread(values: Tensor) -> tuple[int, int, bool]:
    """Its address, its stride from row to row, and whether it varies from cell to cell."""
    rows, cells = values.shape
    return values.data_ptr(), cells * (rows > 1), cells > 1


def _address(tensor: Tensor | None) -> int:
    return 0 if tensor is None else tensor.data_ptr()


def _view(tensor: Tensor | None) -> "native.View":
    return None if tensor is None else (tensor.data_ptr(), STORAGE[tensor.dtype], tensor.stride())


def _broadcast_view(tensor: Tensor | None, is_complex: bool) -> "native.View":
    if tensor is None:
        return None
    strides = broadcast_strides(tensor, tensor.ndim)
    return tensor.data_ptr(), STORAGE[tensor.dtype], strides + [0] * is_complex
