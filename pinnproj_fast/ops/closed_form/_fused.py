"""The fused operations, on either kind of kernel, without autograd.

Their arguments are flat because they are also the bodies of torch's custom ops.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._cells import (
    Cells,
    are_numbers_possible,
    batch_shape,
    check_scalable,
    check_targets,
    check_totals,
    check_weight,
)
from .._memory import resolved
from ..kernels import STATE_SIZE, RowBuffers, Task, launcher_for, run_task
from ._formula import widened

_SLAB = 1 << 20  # Cells.


def _cells(weight: Tensor, mask: Tensor | None, dims: Sequence[int]) -> Cells:
    return Cells(tuple(dims), resolved(weight), mask)


def _per_row(tensor: Tensor | None) -> Tensor | None:
    return None if tensor is None else resolved(tensor).contiguous()


def empty_sums(u: Tensor, dims: Sequence[int]) -> tuple[Tensor, Tensor]:
    batch = batch_shape(u.shape, dims)
    linear = u.new_empty(batch, dtype=torch.complex128 if u.is_complex() else torch.float64)
    return linear, u.new_empty(batch, dtype=torch.float64)


def empty_states(u: Tensor, dims: Sequence[int]) -> Tensor:
    batch = batch_shape(u.shape, dims)
    return u.new_empty([*batch, 2 if u.is_complex() else 1, STATE_SIZE], dtype=torch.float64)


def integrals(
    u: Tensor, weight: Tensor, mask: Tensor | None, dims: Sequence[int], backend: str
) -> tuple[Tensor, Tensor]:
    cells, sums = _cells(weight, mask, dims), empty_sums(u, dims)
    if backend == "triton" and weight.is_cpu:  # The kernel could only assert.
        check_weight(cells if u.is_cpu else cells._replace(mask=None))
    outcome = run_task(backend, Task.INTEGRALS, resolved(u), None, None, cells, RowBuffers(*sums))
    if outcome.has_negative_weight or not outcome.is_possible:
        check_weight(cells)
    if not outcome.is_possible:
        raise OverflowError("The weights add up to infinity. Scale them down.")
    return sums


def integrals_backward(
    by_linear: Tensor,
    by_quadratic: Tensor,
    u: Tensor,
    weight: Tensor,
    mask: Tensor | None,
    dims: Sequence[int],
    backend: str,
) -> Tensor:
    launcher, rows = launcher_for(backend), RowBuffers(_per_row(by_linear), _per_row(by_quadratic))
    by_field, cells = launcher.allocate_like(u), _cells(weight, mask, dims)
    run_task(backend, Task.INTEGRALS_BACKWARD, resolved(u), None, by_field, cells, rows)
    return by_field


def project(
    u: Tensor,
    linear: Tensor | None,
    quadratic: Tensor | None,
    weight: Tensor,
    mask: Tensor | None,
    dims: Sequence[int],
    tolerance: float,
    backend: str,
    scales: bool = False,
    dtype: torch.dtype | None = None,
    out: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The result, and the states that the backward pass needs."""
    launcher, cells = launcher_for(backend), _cells(weight, mask, dims)
    is_given = out is not None
    is_cold = out is not None and out.data_ptr() != u.data_ptr()
    out = launcher.allocate_like(u, dtype=dtype) if out is None else out
    states = empty_states(u, dims)
    targets = [x if x is None else resolved(x) for x in (linear, quadratic)]
    if backend == "native":
        targets = [_per_row(x) for x in widened(u, *targets)]
        if is_given and weight.ndim:  # The kernel would tell of a negative weight only afterwards.
            check_weight(cells)
    elif launcher.IS_INTERPRETED and u.is_cpu:  # The interpreter skips the kernels' assertions.
        check_call(u, linear, quadratic, cells, tolerance, scales, backend)
    elif weight.is_cpu and not weight.ndim:
        _check_numbers(u, linear, quadratic, cells, tolerance)
    kinds = linear is not None, quadratic is not None
    rows = RowBuffers(targets[0], targets[1], states, *kinds, tolerance, is_cold, scales, is_given)
    outcome = run_task(backend, Task.PROJECT, resolved(u), None, out, cells, rows)
    if not outcome.is_possible:
        # The kernel only says that something is wrong, and this says what. It takes half the
        # tolerance, so that rounding cannot make it accept what the kernel has refused.
        check_call(u, linear, quadratic, cells, tolerance / 2, scales, backend)
        raise OverflowError("The targets or weights are beyond float64's range. Scale them down.")
    if outcome.has_negative_weight:
        check_weight(cells)
    return out, states


def check_call(
    u: Tensor,
    linear: Tensor | None,
    quadratic: Tensor | None,
    cells: Cells,
    tolerance: float,
    scales: bool,
    backend: str,
) -> None:
    """Raises if the weights or targets are impossible, with the reason."""
    linear, quadratic = widened(u, linear, quadratic)
    check_targets(u, cells, linear, quadratic, tolerance)
    if scales and linear is not None:
        check_scalable(integrals(u, cells.weight, cells.mask, cells.dims, backend)[0], linear)


def _check_numbers(
    u: Tensor, linear: Tensor | None, quadratic: Tensor | None, cells: Cells, tolerance: float
) -> None:
    """Raises for what the host holds, where a kernel on a device could only assert."""
    check_weight(cells._replace(mask=None))
    volume = cells.weight.item() * math.prod(u.shape[axis] for axis in cells.dims)
    held = [
        x[(0,) * x.ndim] if x is not None and x.is_cpu and not any(x.stride()) else None
        for x in (linear, quadratic)
    ]
    if cells.mask is not None:  # The host does not know the volume then.
        held[0] = None
    size, square = (x if x is None else x.item() for x in held)
    if not are_numbers_possible(size and abs(size), square, volume, tolerance):
        total = torch.scalar_tensor(volume, dtype=torch.float64, device="cpu")
        check_totals(total, lambda: total < 0, held[0], held[1], tolerance)


def project_backward(
    cotangent: Tensor,
    u: Tensor,
    states: Tensor,
    weight: Tensor,
    mask: Tensor | None,
    dims: Sequence[int],
    has_linear: bool,
    has_quadratic: bool,
    backend: str,
    scales: bool = False,
) -> tuple[Tensor, Tensor, Tensor]:
    """The gradients of the field and of both targets."""
    launcher, cells = launcher_for(backend), _cells(weight, mask, dims)
    by_field, by_targets = launcher.allocate_like(u), empty_sums(u, dims)
    rows = RowBuffers(*by_targets, states.contiguous(), has_linear, has_quadratic, scales=scales)
    run_task(
        backend, Task.PROJECT_BACKWARD, resolved(u), resolved(cotangent), by_field, cells, rows
    )
    return by_field, *by_targets


def weight_gradient(
    first: Tensor,
    second: Tensor,
    u: Tensor,
    states: Tensor | None,
    weight: Tensor,
    mask: Tensor | None,
    dims: Sequence[int],
    backend: str,
) -> Tensor:
    """y · (first + second · y), summed to the weight's shape. The states map u to y.

    A weight that is broadcast is done slab by slab, so that nothing has the field's size.
    """
    is_whole = weight.shape == u.shape and not u.is_complex()
    axis = next((a for a in range(u.ndim) if a not in dims and u.shape[a] > 1), None)
    if not is_whole and axis is not None and u.numel() > _SLAB:
        total = torch.zeros_like(weight, dtype=torch.float64)
        step, of_rows = (
            max(1, _SLAB * u.shape[axis] // u.numel()),
            axis - sum(d < axis for d in dims),
        )
        for start in range(0, u.shape[axis], step):
            part = slice(start, start + step)
            rows = [_slab(x, of_rows, part) for x in (first, second, states)]
            field, *cells, own = (_slab(x, axis, part) for x in (u, weight, mask, total))
            own += weight_gradient(
                rows[0], rows[1], field, rows[2], cells[0], cells[1], dims, backend
            )
        return total.to(weight.dtype)
    launcher, uniform = launcher_for(backend), torch.ones((), dtype=torch.float64, device="cpu")
    wide = torch.promote_types(u.dtype, torch.float32)
    found = launcher.allocate_like(weight) if is_whole else torch.empty_like(u, dtype=wide)
    buffers = RowBuffers(_per_row(first), _per_row(second), _per_row(states))
    run_task(
        backend,
        Task.WEIGHT_GRADIENT,
        resolved(u),
        None,
        found,
        Cells(tuple(dims), uniform, mask),
        buffers,
    )
    if not is_whole:
        found = found.real + found.imag if found.is_complex() else found
        found = torch.empty_like(weight).copy_(found.double().sum_to_size(weight.shape))
    return found


def _slab(values: Any, axis: int, part: slice) -> Any:
    is_broadcast = values is None or not values.ndim or values.shape[axis] == 1
    return values if is_broadcast else values[(*[slice(None)] * axis, part)]
