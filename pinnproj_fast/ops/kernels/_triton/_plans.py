"""Plans for the closed form's launches. Nothing here waits for the device.

A plan holds all that depends on shapes, strides and types, and is kept for the next such call.
Numbers, weights and targets go to the kernels as they are, since each conversion is a launch too.

These were no faster on an H100: two launches for rows beyond the L2 cache, writing a row's tiles in
reverse, and holding a long row in the registers of waiting programs. Doing without tickets gains
3%, but would rely on the order in which programs start. Some tiles spill registers, and are kept
because smaller ones were slower. Second reads slow down once a row and its cotangent pass 16 MiB.
"""

import math
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any, NamedTuple

import torch
import triton.language as tl
from torch import Tensor

from ..._cells import WEIGHT_EPSILONS, Cells, batch_shape
from .._tasks import STATE_SIZE, Outcome, RowBuffers, Task
from ._backward import COTANGENT_SUM_COUNT, backward, spread_factors
from ._forward import forward
from ._launch import Launch
from ._layout import LONGEST_SHORT_ROW, Effort, Layout, numbering, tiling_for
from ._moments import MOMENT_COUNT
from ._states import kind_of
from ._tickets import work_size


class Layouts(NamedTuple):
    """The layout of each operand, or None if the operand is absent."""

    field: Layout | None
    cotangent: Layout | None
    out: Layout | None
    weight: Layout | None
    mask: Layout | None
    linear: Layout | None
    quadratic: Layout | None
    numbering: Layout | None


class Operand(NamedTuple):
    """All that a plan and a compiled kernel know of a tensor."""

    shape: torch.Size
    strides: tuple[int, ...]
    dtype: torch.dtype
    is_aligned: bool


def _described(given: Any) -> Operand | None:
    if not isinstance(given, Tensor):
        return None
    return Operand(given.shape, given.stride(), given.dtype, given.data_ptr() % 16 == 0)


class Plan(NamedTuple):
    launch: Launch
    work_size: int  # Zero if each row fits one tile.
    is_shared: bool  # Several programs share each row, so their counters must start at zero.

    def new_work(self, device: torch.device) -> Tensor | None:
        if not self.work_size:
            return None
        allocate = torch.zeros if self.is_shared else torch.empty
        return allocate(self.work_size, dtype=torch.int64, device=device)


@cache
def _cache_bytes(device: torch.device) -> int:
    if device.type != "cuda":
        return 50 << 20  # An H100's, for the interpreter and for compiling without a GPU.
    return torch.cuda.get_device_properties(device).L2_cache_size


def _lag(chunks: int, tile_bytes: int, device: torch.device) -> int:
    """The tiles that are summed between a tile's sum and its writing.

    They are its block's, and more to keep the memory busy while that block's sums are merged. On an
    H100 that takes a fifth of L2, but tiles are evicted once all of them take over a third.
    """
    cached = _cache_bytes(device) // tile_bytes
    return chunks + max(cached // 20, min(cached // 5, cached // 3 - chunks))


@lru_cache(maxsize=1024)
def _plan(
    task: Task,
    dims: tuple[int, ...],
    kind: int,
    tolerance: float,
    device: torch.device,
    *operands: Operand | None,
) -> Plan:
    """The operands are the first seven of ``Layouts``, then the unit weight and the states."""
    field, cotangent, out, weight, *_ = operands
    assert field is not None
    shape, parts = field.shape, 1 + field.dtype.is_complex
    strides = [_strides(x, shape, range(len(shape))) for x in operands[:5]]
    strides += [
        _strides(x, shape, [a for a in range(len(shape)) if a not in dims]) for x in operands[5:7]
    ]
    strides.append(numbering(shape, dims, parts))
    large = [x.dtype.to_real() for x in (field, cotangent, out, weight) if x is not None]
    is_double = torch.float64 in large or task in (Task.INTEGRALS_BACKWARD, Task.WEIGHT_GRADIENT)
    tiling = tiling_for(shape, dims, parts, strides, _effort(task, dims, is_double, *operands[:5]))
    tiles, cells = tiling.blocks * tiling.chunks, tiling.size_of(tiling.cell_axes)
    is_shared = cells > LONGEST_SHORT_ROW and tiling.chunks > 1
    programs, lag, sums = tiles if is_shared else tiling.blocks, tiles, 0

    fixed: tuple[Any, ...]
    if task in (Task.INTEGRALS, Task.PROJECT):
        rounding = 0.0 if weight is None else WEIGHT_EPSILONS * torch.finfo(weight.dtype).eps
        # A half is rounded in pieces of eight cells a thread, which is what one load brings.
        pieces = max(1, tiling.tile_rows * tiling.tile_cells // (8 * 32 * tiling.warps))
        kernel, fixed, sums = forward, (tolerance, kind, rounding, pieces, is_shared), MOMENT_COUNT
    elif task == Task.PROJECT_BACKWARD:
        kernel, fixed, sums = backward, (kind, is_shared), COTANGENT_SUM_COUNT
    else:
        kernel, fixed, programs = spread_factors, (task == Task.WEIGHT_GRADIENT,), tiles
    sums *= tiles * tiling.tile_rows * parts * (tiling.chunks > 1)
    if sums and is_shared and out is not None:
        read = sum(x.dtype.itemsize for x in (field, cotangent) if x is not None)
        tile_bytes = read * tiling.tile_rows * tiling.tile_cells
        programs, lag = 2 * tiles, min(tiles, _lag(tiling.chunks, tile_bytes, device))

    reach = max(sum((shape[axis] - 1) * x[axis] for axis in dims) for x in strides)
    layouts = [
        None if x is None else tiling.layout(own, has_cells=k not in (5, 6))
        for k, (x, own) in enumerate(zip((*operands[:7], field), strides, strict=True))
    ]
    geometry = (
        Layouts(*layouts),
        tiling.size_of(tiling.lane_axes),
        cells,
        *(tiling.blocks, tiling.blocks_across, tiling.chunks, lag),
        *(tiling.tile_rows, parts, tiling.tile_cells),
        tl.float64 if is_double else tl.float32,
        tl.int64 if reach >= 2**30 else tl.int32,
        cells % tiling.tile_cells == 0,
    )
    launch = Launch(kernel, programs, tiling.warps, *fixed, *geometry)
    states = tiling.blocks * tiling.tile_rows * parts * STATE_SIZE * (operands[-1] is None)
    return Plan(launch, work_size(tiling.blocks, sums + states) if sums else 0, is_shared)


def _strides(operand: Operand | None, shape: Sequence[int], axes: Sequence[int]) -> list[int]:
    """In real numbers, for each of the field's axes. The operand has ``axes`` of them, or none."""
    found = [0] * len(shape)
    if operand is not None:
        for axis, size, stride in zip(axes, operand.shape, operand.strides, strict=False):
            found[axis] = stride * (size > 1) * (1 + operand.dtype.is_complex)
    return found


def _effort(task: Task, dims: Sequence[int], is_double: bool, *operands: Operand | None) -> Effort:
    """A thread holds as many values as fit its registers, since each program has a fixed cost.

    ``benchmarks/test_triton_code.py`` counts the registers, and ``benchmarks/test_gpu.py`` times
    each kind of call.
    """
    field, cotangent, out, weight, mask = operands
    assert field is not None
    large = [x for x in (field, cotangent, out) if x is not None]
    is_dense = all(x.is_aligned and _is_dense(x, dims) for x in large)
    is_simple = is_dense and mask is None and not (field.dtype.is_complex or is_double)
    is_rounded = task == Task.PROJECT and large[-1].dtype.itemsize == 2
    of_whole = of_part = 16 if is_double else 32
    if weight is not None:
        is_light = is_simple or (is_dense and cotangent is None and not is_double)
        of_whole = of_part = of_whole // (2 if is_light and not is_rounded else 4)
    elif cotangent is not None:  # A whole row's two tiles stay in registers while it is solved.
        of_whole, of_part = of_whole // 2, of_part if is_simple else of_part // 2
    elif not is_dense and field.strides[max(dims)] == 1:  # Each scalar load needs an address.
        of_part //= 2
    if is_rounded:  # A smaller tile, or a shorter part of each row, would cancel less rounding.
        return Effort(of_part, of_part, max(128, 1024 // of_part), 8)
    return Effort(of_whole, of_part, 128, 32)


def _is_dense(operand: Operand, dims: Sequence[int]) -> bool:
    """Whether each row is one run of memory that a thread can read sixteen bytes at a time."""
    step = 1
    for axis in sorted(
        (axis for axis in dims if operand.shape[axis] > 1), key=operand.strides.__getitem__
    ):
        if operand.strides[axis] != step:
            return False
        step *= operand.shape[axis]
    return step % 16 == 0


def _real(tensor: Any) -> Any:
    return (
        torch.view_as_real(tensor) if isinstance(tensor, Tensor) and tensor.is_complex() else tensor
    )


def _in_memory_or_number(values: Tensor | None, field: Tensor) -> tuple[Tensor | None, complex]:
    """A number that has stayed on the host goes to the kernel as an argument."""
    if values is None:
        return None, 0.0
    if values.device != field.device:
        return None, values[(0,) * values.ndim].item()
    return values, 0.0


def run_task(
    task: Task,
    field: Tensor,
    cotangent: Tensor | None,
    out: Tensor | None,
    cells: Cells,
    rows: RowBuffers,
) -> Outcome:
    """Impossible weights or targets end in an assertion on the device."""
    weight = cells.weight if cells.weight.ndim else None
    unit, unit_number = _in_memory_or_number(cells.weight, field) if weight is None else (None, 1.0)
    linear, linear_number = _in_memory_or_number(rows.linear, field)
    quadratic, quadratic_number = _in_memory_or_number(rows.quadratic, field)
    if linear is not None and field.is_complex() and not linear.is_complex():
        linear = linear.to(torch.complex128)
    operands = field, cotangent, out, weight, cells.mask, linear, quadratic, unit, rows.states
    kind = kind_of(rows.has_linear, rows.has_quadratic, rows.scales)
    plan = _plan(
        task,
        cells.dims,
        kind,
        rows.tolerance,
        field.device,
        *map(_described, operands),
    )
    shared = weight, cells.mask, unit, _real(linear), quadratic, rows.states
    arguments: tuple[Any, ...]
    if task in (Task.INTEGRALS, Task.PROJECT):
        numbers = unit_number, linear_number.real, linear_number.imag, quadratic_number
        arguments = _real(out), *shared, plan.new_work(field.device), *map(float, numbers)  # type: ignore[arg-type]
    elif task == Task.PROJECT_BACKWARD:
        arguments = _real(cotangent), _real(out), *shared, plan.new_work(field.device), unit_number
    else:
        arguments = _real(out), *shared, unit_number
    plan.launch(_real(field), *arguments)
    return Outcome()


class PlannedProjection:
    """The two kernels for later real fields like this one, with no work that could be done now.

    The weight and each target is a tensor or a number. Later calls give the same kinds, as any
    views of memory that has the strides, types and alignment of these.
    """

    def __init__(
        self,
        field: Tensor,
        out: Tensor,
        weight: Any,
        mask: Tensor | None,
        linear: Any,
        quadratic: Any,
        dims: tuple[int, ...],
        scales: bool,
        tolerance: float,
    ) -> None:
        self._in_memory = [isinstance(x, Tensor) for x in (weight, linear, quadratic)]
        self._varies = self._in_memory[0] and weight.ndim > 0
        self._is_unit = self._in_memory[0] and not self._varies
        self._device = field.device
        self._states_size = math.prod(batch_shape(field.shape, dims)) * STATE_SIZE
        kind = kind_of(linear is not None, quadratic is not None, scales)
        given = field, out, weight if self._varies else None, mask, linear, quadratic
        self._field, result, *self._cells, of_linear, of_quadratic = map(_described, given)
        self._unit = _described(weight) if self._is_unit else None
        self._states = _described(field.new_empty(self._states_size, dtype=torch.float64))
        self._choice = dims, kind, tolerance, self._device
        operands = self._field, None, result, *self._cells, of_linear, of_quadratic, self._unit
        self._forward = [
            _plan(Task.PROJECT, *self._choice, *operands, x) for x in (None, self._states)
        ]
        self._backward: dict[Any, Plan] = {}

    def forward(
        self,
        field: Tensor,
        out: Tensor,
        weight: Any,
        mask: Any,
        linear: Any,
        quadratic: Any,
        keeps_states: bool,
    ) -> Tensor | None:
        """Returns the states if they are kept. They are flat, which is quicker to allocate."""
        plan, states = self._forward[keeps_states], None
        if keeps_states:
            states = torch.empty(self._states_size, dtype=torch.float64, device=self._device)
        has_weight, has_linear, has_quadratic = self._in_memory
        plan.launch(
            field,
            out,
            weight if self._varies else None,
            mask,
            weight if self._is_unit else None,
            linear if has_linear else None,
            quadratic if has_quadratic else None,
            states,
            plan.new_work(self._device) if plan.work_size else None,
            1.0 if has_weight else float(weight),
            0.0 if has_linear else float(linear or 0),
            0.0,
            0.0 if has_quadratic else float(quadratic or 0),
        )
        return states

    def backward(
        self, field: Tensor, cotangent: Tensor, weight: Any, mask: Any, states: Tensor
    ) -> Tensor:
        """The field's gradient. The cotangent has the field's shape, and any strides."""
        out, described = torch.empty_like(field), _described(cotangent)
        if (plan := self._backward.get(described)) is None:
            operands = self._field, described, _described(out), *self._cells, None, None, self._unit
            plan = _plan(Task.PROJECT_BACKWARD, *self._choice, *operands, self._states)
            self._backward[described] = plan
        cells = weight if self._varies else None, mask, weight if self._is_unit else None
        number, work = 1.0 if self._in_memory[0] else float(weight), plan.new_work(self._device)
        plan.launch(field, cotangent, out, *cells, None, None, states, work, number)
        return out
