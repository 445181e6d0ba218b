"""The nearest point's derivatives: those of its linearised problem, corrected for the curvature."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._errors import InputError
from ._conjugate_gradients import conjugate_gradients, most_products
from ._problem import Onto, gradient_of, held


def with_derivatives(
    problem: Onto, y: Tensor, sides: Tensor | None, has_parameters: bool
) -> Tensor:
    """``y`` is the problem's nearest point. The functionals may have parameters of their own."""
    fixed, origin = problem.mapped(Tensor.detach), problem.origin
    here = fixed.linearised(y)
    jacobian = held(fixed, here, sides).jacobian
    multipliers = fixed.multipliers(y, jacobian)
    if has_parameters:
        leaf = y.detach().requires_grad_()
        here = here._replace(values=problem.values_of(leaf))
        pull = gradient_of((here.values * multipliers).sum(), leaf, create_graph=True)
        pull = pull - pull.detach()
        origin = origin + (pull if fixed.room is None else fixed.room.to(y.dtype) * pull)
    gaps = held(problem, here, sides).values
    linear = problem.nearest(origin, jacobian, gaps - gaps.detach() + fixed.slopes(y, jacobian))
    return _Curved.apply(
        linear, fixed.values_of, fixed.dims, y, jacobian, multipliers, _scale(fixed, y)
    )


def _scale(problem: Onto, y: Tensor) -> Tensor | None:
    """How freely each cell moves, in the variables in which the norm is Euclid's."""
    scale = None if problem.room is None else problem.room.sqrt().to(y.dtype)
    if (is_free := problem.clipped(y)[1]) is None:
        return scale
    return is_free.to(y.dtype) if scale is None else scale * is_free


class _Curved(torch.autograd.Function):
    """Gives the nearest point. Its cotangent g becomes g + H p, with p the move that g causes."""

    @staticmethod
    def forward(
        ctx: Any, _: Tensor, values_of: Callable[[Tensor], Tensor], dims: Any, y: Tensor, *rest: Any
    ) -> Tensor:
        ctx.save_for_backward(y, *rest)
        ctx.values_of, ctx.dims = values_of, dims
        return y.clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> Any:
        if torch.is_grad_enabled():
            raise InputError(
                "project_onto has first derivatives only. Drop create_graph=True, or pass steps=."
            )
        y, jacobian, multipliers, scale = ctx.saved_tensors
        zeros = torch.zeros_like(multipliers)
        problem = Onto(y, ctx.values_of, zeros, zeros, None, None, None, ctx.dims)
        bend = problem.curvature(y, multipliers)

        def scaled(values: Tensor) -> Tensor:
            return values if scale is None else scale * values

        # A loss's scale, such as that of mixed precision, must not overflow the squares.
        unit = cotangent.abs().amax(ctx.dims, keepdim=True).clamp(min=1e-37)
        normals = scaled(jacobian)
        move, is_accurate, _ = conjugate_gradients(
            lambda x: x - scaled(bend(scaled(x))),
            lambda x: problem.nearest(x, normals, zeros),
            problem.total,
            scaled(cotangent / unit),
            max(1e-13, 100 * torch.finfo(y.dtype).eps),
            most_products(math.prod(y.shape[axis] for axis in ctx.dims)),
        )
        if not (is_accurate | ~unit.isfinite()).all():
            raise InputError(
                "The nearest point has no derivative here, since it is not isolated. Move the "
                "targets nearer to the functionals of u."
            )
        return cotangent.addcmul(unit, bend(scaled(move))), *[None] * 6
