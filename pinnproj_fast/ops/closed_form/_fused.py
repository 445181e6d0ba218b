"""The fused operations, on either kind of kernel, without autograd.

Their arguments are flat because they are also the bodies of torch's custom ops.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._cells import Cells, batch_shape, check_scalable, check_targets, check_weight
from ..kernels import STATE_SIZE, RowBuffers, Task, launcher_for
from ._formula import widened

_SLAB = 1 << 20  # Cells.


def _plain(tensor: Tensor) -> Tensor:
    """With any lazy conjugation or negation carried out, since the kernels read raw memory."""
    return tensor.resolve_conj().resolve_neg() if tensor.is_conj() or tensor.is_neg() else tensor


def _per_row(tensor: Tensor | None) -> Tensor | None:
    return None if tensor is None else _plain(tensor).contiguous()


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
    cells, sums = Cells(tuple(dims), _plain(weight), mask), empty_sums(u, dims)
    if backend == "triton" and weight.is_cpu:
        check_weight(cells)
    if not launcher_for(backend).run_task(
        Task.INTEGRALS, _plain(u), None, None, cells, RowBuffers(*sums)
    ):
        check_weight(cells)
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
    by_field, cells = launcher.allocate_like(u), Cells(tuple(dims), _plain(weight), mask)
    launcher.run_task(Task.INTEGRALS_BACKWARD, _plain(u), None, by_field, cells, rows)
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
    out: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The result, and the states that the backward pass needs."""
    launcher, cells = launcher_for(backend), Cells(tuple(dims), _plain(weight), mask)
    is_given = out is not None
    is_cold = out is not None and out.data_ptr() != u.data_ptr()
    out, states = launcher.allocate_like(u) if out is None else out, empty_states(u, dims)
    targets = [x if x is None else _plain(x) for x in (linear, quadratic)]

    def check() -> None:
        wide = widened(u, linear, quadratic)
        # Half the tolerance, so that rounding cannot make it accept what a kernel has refused.
        check_targets(u, cells, wide[0], wide[1], tolerance / (1 + (backend == "native")))
        if scales and linear is not None:
            check_scalable(integrals(u, weight, mask, dims, backend)[0], linear)

    if backend == "native":
        targets = [_per_row(x) for x in targets]
    elif u.is_cpu:  # Triton's kernels can only assert, so the host checks whatever it holds.
        check()
    elif weight.is_cpu:
        check_weight(cells._replace(mask=None))
    kinds = linear is not None, quadratic is not None
    rows = RowBuffers(targets[0], targets[1], states, *kinds, tolerance, is_cold, scales, is_given)
    if not launcher.run_task(Task.PROJECT, _plain(u), None, out, cells, rows):
        check()  # The kernel only says that something is wrong, and this says what.
        raise OverflowError("The targets or weights are beyond float64's range. Scale them down.")
    return out, states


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
    launcher, cells = launcher_for(backend), Cells(tuple(dims), _plain(weight), mask)
    by_field, by_targets = launcher.allocate_like(u), empty_sums(u, dims)
    rows = RowBuffers(*by_targets, states.contiguous(), has_linear, has_quadratic, scales=scales)
    launcher.run_task(Task.PROJECT_BACKWARD, _plain(u), _plain(cotangent), by_field, cells, rows)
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
    launcher.run_task(
        Task.WEIGHT_GRADIENT, _plain(u), None, found, Cells(tuple(dims), uniform, mask), buffers
    )
    if not is_whole:
        found = found.real + found.imag if found.is_complex() else found
        found = torch.empty_like(weight).copy_(found.double().sum_to_size(weight.shape))
    return found


def _slab(values: Any, axis: int, part: slice) -> Any:
    is_broadcast = values is None or not values.ndim or values.shape[axis] == 1
    return values if is_broadcast else values[(*[slice(None)] * axis, part)]
