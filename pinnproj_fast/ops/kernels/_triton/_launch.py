"""Launches the Triton kernels. Nothing here waits for the device."""

import math
import warnings

import torch
import triton
from torch import Tensor

from ..._cells import Cells, check_targets, check_weight
from .._tasks import STATE_SIZE, RowBuffers, Task
from . import _kernels
from ._arguments import Buffers, Counts, Flags
from ._layout import Layout, lay_out

# Rows × cells of a tile: for a long row, and for short or interleaved ones.
LONG_TILE, SHORT_TILE = (1, 2048), (8, 128)
CHUNKS_AT_ONCE = 1024
# The offsets are 64-bit, so the overflow checks that come with assertions would only cost time.
COMPILE_OPTIONS = {"num_warps": 8, "enable_fp_fusion": True, "sanitize_overflow": False}

allocate_like = torch.empty_like


def run_task(
    task: Task,
    field: Tensor,
    cotangent: Tensor | None,
    out: Tensor | None,
    cells: Cells,
    rows: RowBuffers,
) -> bool:
    is_uniform = cells.weight.ndim == 0 and cells.mask is None
    if task == Task.PROJECT and field.is_cpu:
        check_targets(field, cells, rows.linear, rows.quadratic, rows.tolerance)
    elif task in (Task.PROJECT, Task.INTEGRALS) and (field.is_cpu or not is_uniform):
        check_weight(cells)
    measure, weights = _measure(field, cells, is_uniform)
    tensors = [field, field if out is None else out, field if cotangent is None else cotangent]
    tensors.append(weights.expand(field.shape))
    layout = _lay_out(tensors, cells.dims)
    with torch.cuda.device(field.device if field.is_cuda else -1):
        if layout is not None:
            _Launch(tensors, layout, measure, is_uniform).run(task, rows)
            return True
        message = (
            "The Triton kernels take three strided axes of each kind, so this field is copied."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        last = tuple(range(field.ndim - len(cells.dims), field.ndim))
        moved = [tensor.movedim(cells.dims, last) for tensor in tensors]
        copies = [tensor.clone(memory_format=torch.contiguous_format) for tensor in moved[:3]]
        copies.append(moved[3][(0,) * last[0]].contiguous().expand(moved[3].shape))
        layout = _lay_out(copies, last)
        assert layout is not None
        _Launch(copies, layout, measure, is_uniform).run(task, rows)
        if out is not None:
            moved[1].copy_(copies[1])
    return True


def _real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


def _lay_out(tensors: list[Tensor], dims: tuple[int, ...]) -> Layout | None:
    return lay_out(tensors[0].shape, dims, [_real(tensor).stride() for tensor in tensors])


def _measure(field: Tensor, cells: Cells, is_uniform: bool) -> tuple[Tensor, Tensor]:
    """The kernels' ``measure`` and ``weights``."""
    dtype = torch.promote_types(field.dtype.to_real(), torch.float32)
    if is_uniform:
        return cells.weight.double(), field.new_empty((), dtype=dtype)
    weight = cells.counted_weight()
    volume = cells.total(weight, field)
    weights = (weight / volume.clamp(min=torch.finfo(volume.dtype).tiny)).to(dtype)
    return volume, weights if cells.mask is None else torch.where(cells.mask, weights, -1.0)


class _Launch:
    def __init__(
        self, tensors: list[Tensor], layout: Layout, measure: Tensor, is_uniform: bool
    ) -> None:
        self.parts = 2 if tensors[0].is_complex() else 1
        self.field, self.out, self.cotangent, self.weights = map(_real, tensors)
        self.layout, self.measure, self.is_uniform = layout, measure, is_uniform
        self.rows, self.cells = map(math.prod, layout.sizes)
        self.tile = SHORT_TILE if self.cells <= SHORT_TILE[1] or layout.interleaves else LONG_TILE
        self.chunks = triton.cdiv(self.cells, self.tile[1])

    def run(self, task: Task, rows: RowBuffers) -> None:
        lines = self.measure.new_empty(max(STATE_SIZE, 3 * self.rows * self.parts))
        given = rows.linear, rows.quadratic, rows.states
        linear, quadratic, states = (lines if x is None else _real(x) for x in given)
        buffers = Buffers(linear, quadratic, states, self.measure, ramp=lines, lines=lines)
        if task == Task.PROJECT and rows.has_linear and rows.has_quadratic and not self.is_uniform:
            # The ramp's moments are the state of a linear projection of one row.
            zero, ramp = self.measure.new_zeros(2), self.measure.new_empty(2 * STATE_SIZE)
            flags = Flags(projects=1, is_uniform=0, has_linear=1, has_quadratic=0, tolerance=0.0)
            self._launch(task, buffers._replace(linear=zero, states=ramp), flags, of_ramp=True)
            buffers = buffers._replace(ramp=ramp)
        flags = Flags(
            projects=int(task in (Task.PROJECT, Task.PROJECT_BACKWARD)),
            is_uniform=int(self.is_uniform),
            has_linear=int(rows.has_linear),
            has_quadratic=int(rows.has_quadratic),
            tolerance=rows.tolerance,
        )
        self._launch(task, buffers, flags)

    def _launch(self, task: Task, buffers: Buffers, flags: Flags, of_ramp: bool = False) -> None:
        rows = 1 if of_ramp else self.rows
        counts = Counts(rows, self.cells, self.chunks)
        is_backward = task in (Task.PROJECT_BACKWARD, Task.INTEGRALS_BACKWARD)
        reduces, writes = task != Task.INTEGRALS_BACKWARD, task != Task.INTEGRALS and not of_ramp
        is_split = reduces and self.chunks > 1
        partials = self.measure.new_empty(3 * rows * self.parts * self.chunks if is_split else 1)
        field, out, cotangent, weights = self.layout.strides
        shared = self.weights, partials, buffers, flags, counts, self.layout.sizes, field, out
        grid = (triton.cdiv(rows, self.tile[0]) * self.chunks,)
        shape = self.tile[0], self.parts, self.tile[1]

        def tiles(*phases: bool) -> None:
            last = weights, self.layout.numbering, *map(int, phases)
            if is_backward:
                arguments = self.field, self.out, self.cotangent, *shared, cotangent, *last
                _kernels.backward[grid](*arguments, *shape, **COMPILE_OPTIONS)
            else:
                arguments = self.field, self.out, *shared, *last, int(of_ramp)
                _kernels.forward[grid](*arguments, *shape, **COMPILE_OPTIONS)

        tiles(reduces, writes and not is_split)
        if is_split:
            sums = partials, buffers, flags, counts, int(is_backward)
            _kernels.combine[(rows,)](*sums, self.parts, CHUNKS_AT_ONCE, **COMPILE_OPTIONS)
            if writes:
                tiles(False, True)
