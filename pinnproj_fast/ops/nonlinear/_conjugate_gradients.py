"""Conjugate gradients within the constraints' tangent space, for all rows at once."""

from collections.abc import Callable

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]


def conjugate_gradients(
    curvature: Map, tangent: Map, total: Map, right: Tensor, accuracy: Tensor | float, most: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The solution, whether it is accurate, and a direction of negative curvature or zero.

    ``tangent`` projects onto that space, and ``total`` adds up each row's cells.
    """
    residual = tangent(tangent(right))
    solution, direction, bend = torch.zeros_like(right), residual, torch.zeros_like(right)
    square, rounding = total(residual * residual), (4 * torch.finfo(right.dtype).eps) ** 2
    goal = torch.maximum(accuracy**2 * square, rounding * total(right * right))
    active = square > goal
    for _ in range(most):
        if not active.any():
            break
        image = tangent(curvature(direction))
        bending = total(direction * image)
        is_bent = active & ~(bending > 1e-12 * total(direction * direction))
        if is_bent.any():
            bend, active = torch.where(is_bent, direction, bend), active & ~is_bent
        length = torch.where(active, square / bending, 0.0)
        solution = solution.addcmul_(length, direction)
        residual = tangent(residual.addcmul(length, image, value=-1))
        before, square = square, total(residual * residual)
        active = active & (square > goal)
        direction = (residual * active).addcmul_(
            torch.where(active, square / before, 0.0), direction
        )
    return solution, square <= goal, bend


def most_products(cells: int) -> int:
    return min(10 * cells + 50, 20_000)
