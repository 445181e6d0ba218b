"""The four fused operations, on either kind of kernel, without autograd.

Their arguments are flat because they are also the bodies of torch's custom ops.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._cells import Cells, batch_shape, check_targets, check_weight
from ..kernels import STATE_SIZE, RowBuffers, Task, launcher_for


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
    out: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The result, and the states that the backward pass needs."""
    launcher, cells = launcher_for(backend), Cells(tuple(dims), _plain(weight), mask)
    is_cold = out is not None and out.data_ptr() != u.data_ptr()
    out, states = launcher.allocate_like(u) if out is None else out, empty_states(u, dims)
    targets = _per_row(linear), _per_row(quadratic)
    rows = RowBuffers(
        *targets, states, linear is not None, quadratic is not None, tolerance, is_cold
    )
    if not launcher.run_task(Task.PROJECT, _plain(u), None, out, cells, rows):
        # The kernel only says that something is wrong, and the plain check says what. It gets half
        # the tolerance, so that rounding cannot make it accept what the kernel refused.
        check_targets(u, cells, linear, quadratic, tolerance / 2)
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
) -> tuple[Tensor, Tensor, Tensor]:
    """The gradients of the field and of both targets."""
    launcher, cells = launcher_for(backend), Cells(tuple(dims), _plain(weight), mask)
    by_field, by_targets = launcher.allocate_like(u), empty_sums(u, dims)
    rows = RowBuffers(*by_targets, states.contiguous(), has_linear, has_quadratic)
    launcher.run_task(Task.PROJECT_BACKWARD, _plain(u), _plain(cotangent), by_field, cells, rows)
    return by_field, *by_targets
