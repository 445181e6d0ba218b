"""The way to the kernels: each operand is checked here, and then goes to its back end."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._arguments import ROUNDING
from .._cells import Cells, Segments, batch_shape
from .._memory import WIDE_TYPES, require_operand
from ._general import Goal, Operands
from ._passes import MAP_SIZE, Pass, Table
from ._selection import launcher_for
from ._tasks import STATE_SIZE, Outcome, RowBuffers, Task

_COMPLEX = frozenset(dtype for dtype in ROUNDING if dtype.is_complex)
_REAL = frozenset(ROUNDING) - _COMPLEX
_DOUBLE, _COMPLEX_DOUBLE, _BOOL, _LONG = (
    [torch.float64],
    [torch.complex128],
    [torch.bool],
    [torch.int64],
)


def run_task(
    backend: str,
    task: Task,
    field: Tensor,
    cotangent: Tensor | None,
    out: Tensor | None,
    cells: Cells,
    rows: RowBuffers,
) -> Outcome:
    """One of the closed form's tasks."""
    shape, is_complex = field.shape, field.is_complex()
    batch, kinds = tuple(batch_shape(shape, cells.dims)), _COMPLEX if is_complex else _REAL
    require_operand("field", field, field, shape, kinds)
    require_operand("cotangent", cotangent, field, shape, kinds)
    require_operand("result", out, field, shape, kinds)
    require_operand("weight", cells.weight, field, shape, _REAL, broadcasts=True)
    require_operand("mask", cells.mask, field, shape, _BOOL, broadcasts=True)
    require_operand("states", rows.states, field, (*batch, 1 + is_complex, STATE_SIZE), _DOUBLE)
    if backend == "triton" and task == Task.PROJECT:  # Triton takes any type and stride of target.
        require_operand("linear target", rows.linear, field, batch, ROUNDING, broadcasts=True)
        require_operand("quadratic target", rows.quadratic, field, batch, _REAL, broadcasts=True)
    else:
        kinds_of_sum = _COMPLEX_DOUBLE if is_complex else _DOUBLE
        require_operand("linear sums", rows.linear, field, batch, kinds_of_sum)
        require_operand("quadratic sums", rows.quadratic, field, batch, _DOUBLE)
    return launcher_for(backend).run_task(task, field, cotangent, out, cells, rows)


def run_general(
    backend: str,
    goal: Goal,
    like: Tensor,
    dims: Sequence[int],
    operands: Operands,
    scales: bool,
    tolerance: float,
) -> bool:
    """False if a row cannot meet its targets. Triton tells that only in ``by_quadratic``."""
    count = 1 if operands.basis is None else len(operands.basis)
    kept = tuple(1 if axis in dims else size for axis, size in enumerate(like.shape))
    shapes = {"basis": (count, *like.shape), "linear": (count, *kept), "quadratic": kept}
    for name, tensor in zip(operands._fields, operands, strict=True):
        if tensor is not None:
            shape, kinds = shapes.get(name.removeprefix("by_"), like.shape), _REAL
            is_whole = name in ("field", "cotangent", "out", "by_linear", "by_quadratic")
            require_operand(
                name, tensor, like, shape, _BOOL if name == "mask" else kinds, not is_whole
            )
    launcher = launcher_for(backend)
    return launcher.run_general(goal, like, dims, operands, count, scales, tolerance)


def run_pass(backend: str, task: Pass, table: Table, maps: Tensor, cotangent: Tensor) -> Tensor:
    """One pass over a table. ``maps`` has a row for each of its rows, as the C++ ``RowMap``."""
    table = _checked(table)
    field = table.field
    require_operand("cotangent", cotangent, field, field.shape, [field.dtype])
    require_operand("maps", maps, field, (table.row_count(), MAP_SIZE), _DOUBLE)
    return launcher_for(backend).run_pass(task, table, maps, cotangent)


def run_search(
    table: Table,
    linear: Tensor | None,
    quadratic: Tensor | None,
    parts: int,
    tolerance: float,
    scales: bool,
    is_bounded: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """Triton's search for each row's map. ``_triton.search`` says what it returns."""
    table = _checked(table)
    require_operand("linear target", linear, table.field, (table.row_count(),), _DOUBLE)
    require_operand(
        "quadratic target", quadratic, table.field, (table.row_count() // parts,), _DOUBLE
    )
    return launcher_for("triton").search(
        table, linear, quadratic, parts, tolerance, scales, is_bounded
    )


def _checked(table: Table) -> Table:
    """The table with all but its field contiguous, which a saved-tensor hook may have undone."""
    field, shape = table.field, table.field.shape
    require_operand("field", field, field, shape, WIDE_TYPES)
    require_operand("weight", table.weight, field, shape, _DOUBLE, broadcasts=True)
    require_operand("lower bound", table.lower, field, shape, [field.dtype], broadcasts=True)
    require_operand("upper bound", table.upper, field, shape, [field.dtype], broadcasts=True)
    if table.segments is not None:
        numbers, total, order, starts = table.segments
        require_operand("index", numbers, field, shape[1:], _LONG)
        require_operand("order", order, field, shape[1:], _LONG)
        require_operand("starts", starts, field, (total + 1,), _LONG)
    weight, lower, upper = (x.contiguous() for x in table.tensors()[1:])
    segments = table.segments and Segments._make(
        x.contiguous() if isinstance(x, Tensor) else x for x in table.segments
    )
    return Table(field, weight, lower, upper, table.dtype, segments)
