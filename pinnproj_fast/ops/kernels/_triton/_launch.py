"""Launches the closed form: sweep, finish, sweep. Nothing here waits for the device.

Numbers, weights and targets go to the kernels as they are, since each conversion is a launch too.
"""

import warnings
from typing import Any

import torch
from torch import Tensor

from ..._cells import Cells
from .._tasks import RowBuffers, Task
from ._arguments import LINE_SIZE, NARROW, NUMBER, PARTIAL_SIZE, WIDE, Flags, PerRow, disguised
from ._finish import finish
from ._layout import Plan, plan_for
from ._sweep import sweep

# The offsets are 64-bit, so the overflow checks that come with assertions would only cost time.
COMPILE_OPTIONS = {"enable_fp_fusion": True, "sanitize_overflow": False}
SWEEP_WARPS = 4

allocate_like = torch.empty_like


def run_task(
    task: Task,
    field: Tensor,
    cotangent: Tensor | None,
    out: Tensor | None,
    cells: Cells,
    rows: RowBuffers,
) -> bool:
    """Impossible weights or targets end in an assertion on the device."""
    is_number = cells.weight.ndim == 0 and cells.weight.is_cpu
    given = out, cotangent, None if is_number else cells.weight, cells.mask
    operands = [field, *(x if x is None else x.expand(field.shape) for x in given)]
    unit_weight, plan = cells.weight.item() if is_number else 1.0, _plan(operands, cells.dims)
    with torch.cuda.device(field.device if field.is_cuda else -1):
        if plan is not None:
            _launch(task, plan, operands, unit_weight, rows)
            return True
        message = (
            "The Triton kernels take three strided axes of each kind, so this field is copied."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        last = tuple(range(field.ndim - len(cells.dims), field.ndim))
        copies = [x if x is None else x.movedim(cells.dims, last).contiguous() for x in operands]
        plan = _plan(copies, last)
        assert plan is not None
        _launch(task, plan, copies, unit_weight, rows)
        if out is not None and copies[1] is not None:
            out.movedim(cells.dims, last).copy_(copies[1])
    return True


def _real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


def _plan(operands: list[Any], dims: tuple[int, ...]) -> Plan | None:
    field = operands[0]
    large = [_real(field if x is None else x) for x in operands[:3]]
    strides = [x.stride() for x in large]
    strides += [(0,) * field.ndim if x is None else x.stride() for x in operands[3:]]
    is_aligned = all(x.data_ptr() % 16 == 0 for x in large)
    return plan_for(field.shape, dims, 1 + field.is_complex(), is_aligned, *strides)


def _launch(
    task: Task, plan: Plan, operands: list[Any], unit_weight: float, rows: RowBuffers
) -> None:
    field = _real(operands[0])
    out, cotangent, weight, mask = (x if x is None else _real(x) for x in operands[1:])
    dtype = torch.promote_types(field.dtype, torch.float32)
    reduces = task in (Task.INTEGRALS, Task.PROJECT, Task.PROJECT_BACKWARD)
    may_need_ramp = task == Task.PROJECT and rows.has_linear and rows.has_quadratic
    partials = field.new_empty(
        PARTIAL_SIZE.value * plan.records * (reduces + may_need_ramp) + 1, dtype=dtype
    )
    lines = partials.new_empty(
        LINE_SIZE.value * plan.finish_programs * plan.finish_tile[0] * plan.tile[1]
    )
    # An operand that is absent still needs an address, of its usual type to share the variant.
    wide, narrow = field.new_empty(1, dtype=torch.float64), field.new_empty(1, dtype=torch.float32)
    states = wide if rows.states is None else rows.states
    switches = (
        weight is not None,
        mask is not None,
        rows.has_linear,
        rows.has_quadratic,
        rows.scales,
    )
    flags = Flags._make(map(disguised, (task, *switches, rows.states is not None)))
    arrays = (
        field,
        field if out is None else out,
        field if cotangent is None else cotangent,
        lines if weight is None else weight,
        narrow.view(torch.bool) if mask is None else mask,
    )

    def visit_cells(writes: bool) -> None:
        sweep[(plan.programs,)](
            *arrays, partials, lines, states, plan.geometry, flags, disguised(writes), *plan.tile,
            num_warps=SWEEP_WARPS, **COMPILE_OPTIONS,
        )  # fmt: skip

    if reduces:
        visit_cells(False)
    *of_linear, linear, how_linear = _per_row(rows.linear, plan.tile[1], wide, narrow)
    *of_quadratic, quadratic, how_quadratic = _per_row(rows.quadratic, 1, wide, narrow)
    numbers = linear.real, linear.imag, quadratic.real, unit_weight, rows.tolerance
    finish[(plan.finish_programs,)](
        partials, lines, states, *of_linear, *of_quadratic, *numbers, how_linear, how_quadratic,
        plan.counts, flags, *plan.finish_tile, num_warps=plan.finish_warps, **COMPILE_OPTIONS,
    )  # fmt: skip
    if out is not None:
        visit_cells(True)


def _per_row(
    values: Tensor | None, parts: int, wide: Tensor, narrow: Tensor
) -> tuple[Tensor, Tensor, complex, PerRow]:
    """A float64 array, a float32 one and a number, and which of them holds the values."""
    if values is None or (values.is_cpu and not wide.is_cpu):
        number = 0j if values is None else complex(values[(0,) * values.ndim].item())
        return wide, narrow, number, PerRow(disguised(NUMBER.value), disguised(0))
    if values.is_complex() != (parts == 2) or _real(values).dtype not in (wide.dtype, narrow.dtype):
        values = values.to(torch.complex128 if parts == 2 else torch.float64)
    varies = any(values.stride())
    values = _real(values.contiguous() if varies else values)
    if values.dtype == wide.dtype:
        return values, narrow, 0j, PerRow(disguised(WIDE.value), disguised(varies))
    return wide, values, 0j, PerRow(disguised(NARROW.value), disguised(varies))
