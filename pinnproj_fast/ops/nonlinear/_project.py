"""``project_onto``: the nearest point at which any differentiable functionals take given values."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._errors import InputError, require_count
from .. import _modes
from .._arguments import Values, as_dims, as_field, as_tensor, broadcasts
from .._cells import batch_shape
from .._reshape import as_rows, from_rows
from ._newton import Constraints, Linearisation, nearest_point


def project_onto(
    u: Tensor,
    functionals: Callable[[Tensor], Tensor],
    targets: Values,
    dim: int | Sequence[int] = -1,
    *,
    max_steps: int = 100,
) -> Tensor:
    """The field nearest to ``u``, in the Euclidean norm, with ``functionals(y) = targets``.

    It is the minimum of the distance that descent from ``u`` reaches. If none is reached in
    ``max_steps`` Newton steps, it raises. First derivatives reach ``u``, the targets, and any
    tensors that the functionals use. The method is Newton's on the optimality conditions, with
    projected conjugate gradients (Nocedal and Wright, Numerical Optimization, chapters 16 and 18).

    Args:
        u: a real or complex tensor of any shape. The result has its shape and type.
        functionals: from a field shaped like ``u``, in float64, to k real values for each row:
            the shape of ``u`` without ``dim``, and then k. Rows must not depend on each other.
        targets: they broadcast to that shape.
        dim: the spatial axes. All others are batch axes.

    >>> cubes = lambda y: (y**3).sum(-1, keepdim=True)
    >>> project_onto(torch.tensor([1.5, 1.5]), cubes, [16.0])
    tensor([2., 2.])
    """
    if not isinstance(u, Tensor) or not callable(functionals):
        raise TypeError("Give u as a tensor, and the functionals as one function of such a tensor.")
    if _modes.is_transformed() or _modes.is_traced():
        raise InputError("project_onto cannot be traced or transformed. Run it eagerly.")
    dims, steps = as_dims(as_field(u).shape, dim), require_count("max_steps", max_steps, 1, 10**6)
    is_differentiated = torch.is_grad_enabled()
    wide = u.to(torch.promote_types(u.dtype, torch.float64))
    rows, batch = as_rows(wide.resolve_conj(), u.shape, dims), batch_shape(u.shape, dims)
    rows = torch.view_as_real(rows).flatten(1) if u.is_complex() else rows

    def as_given(rows: Tensor) -> Tensor:
        rows = torch.complex(rows[:, ::2], rows[:, 1::2]) if u.is_complex() else rows
        return from_rows(rows, wide.detach(), dims)

    def values_of(rows: Tensor) -> Tensor:
        found = functionals(as_given(rows))
        if not isinstance(found, Tensor) or found.dtype != torch.float64:
            raise TypeError("The functionals must return one real tensor, and keep to float64.")
        if found.ndim != len(batch) + 1 or list(found.shape[:-1]) != batch or not found.shape[-1]:
            raise InputError(
                f"The functionals return the shape {tuple(found.shape)}. It must be that of the "
                f"rows, {tuple(batch)}, and then their number: use torch.stack([...], -1)."
            )
        return found.reshape(math.prod(batch), found.shape[-1])

    at_start = values_of(rows.detach())
    shape, wanted = [*batch, at_start.shape[1]], as_tensor("targets", targets, u)
    if wanted.is_complex() or not broadcasts(wanted.shape, shape):
        raise InputError(
            f"The targets have shape {tuple(wanted.shape)}. Give real ones that broadcast to "
            f"{tuple(shape)}: one for each row and functional."
        )
    wanted = wanted.double().expand(shape).reshape(at_start.shape)
    if not u.numel():
        return u.clone()
    with torch.inference_mode(False), torch.no_grad():
        constraints = Constraints(values_of, wanted.clone())
        end = nearest_point(constraints, rows.clone(), steps)
    result = end.point
    if is_differentiated and any(x.requires_grad for x in (rows, wanted, at_start)):
        conditions = rows, wanted
        if at_start.requires_grad:  # The functionals have parameters of their own.
            point = result.clone().requires_grad_()
            values = values_of(point)
            pull = torch.autograd.grad(values, point, end.multipliers, create_graph=True)[0]
            conditions = rows - pull, wanted - values
        result = _Implicit.apply(*conditions, end)
    return as_given(result).to(u.dtype)


class _Implicit(torch.autograd.Function):
    """How the nearest point moves when either side of its optimality conditions does."""

    @staticmethod
    def forward(ctx: Any, stationarity: Tensor, feasibility: Tensor, end: Linearisation) -> Tensor:
        ctx.end = end
        return end.point.clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> Any:
        if torch.is_grad_enabled():
            raise InputError("project_onto has first derivatives only. Drop create_graph=True.")
        return *ctx.end.pull_back(cotangent), None
