"""The cheapest way to run a call that autograd, a compiler or a transform can still follow."""

from typing import Any

import torch
from torch import Tensor

from .. import _modes
from .._arguments import ProjectionCall
from .._cells import Cells
from .._out import is_safe_to_write
from . import _formula, _fused
from ._autograd import Integrals, Project


def project_closed_form(call: ProjectionCall, backend: str, out: Tensor | None) -> Tensor:
    """Returns ``out`` if the kernel could write there directly, and else a new tensor."""
    field, cells = call.field, call.cells
    if backend == "torch" or field.numel() == 0:
        y = _formula.project(
            field, call.linear, call.quadratic, cells, call.tolerance, call.scales, call.dtype
        )
        if _modes.is_eager() and y.stride() != field.stride():  # Weights may have set its order.
            return torch.empty_like(field, dtype=y.dtype).copy_(y)
        return y
    tensors = field, call.linear, call.quadratic, cells.weight, cells.mask
    arguments: Any = *tensors, cells.dims, call.tolerance, backend, call.scales, call.dtype
    if _modes.is_dispatched():
        return torch.ops.pinnproj_fast.project(*arguments)[0]
    if _modes.needs_gradient(*tensors):
        return Project.apply(*arguments)
    if out is None or not is_safe_to_write(out, tensors):
        return _fused.project(*arguments)[0]
    torch.autograd.graph.increment_version(out)  # A graph that saved `out` must notice the change.
    arguments = *arguments, out
    return _fused.project(*arguments)[0]


def integrate(field: Tensor, cells: Cells, backend: str) -> tuple[Tensor, Tensor]:
    arguments = field, cells.weight, cells.mask, cells.dims, backend
    if backend == "torch" or field.numel() == 0:
        return _formula.integrals(field, cells)
    if _modes.is_dispatched():
        return torch.ops.pinnproj_fast.integrals(*arguments)
    if _modes.needs_gradient(field, cells.weight):
        return Integrals.apply(*arguments)
    return _fused.integrals(*arguments)
