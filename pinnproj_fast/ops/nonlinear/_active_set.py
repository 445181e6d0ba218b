"""Newton's method with a norm, bounds and ranges: it holds some of those fixed, and repeats."""

import torch
from torch import Tensor

from ..._errors import InputError
from .._reshape import as_rows, from_rows
from ._newton import Constraints, nearest_point
from ._problem import Onto, held, updated_sides

_MOST_ROUNDS = 50


def by_newton(problem: Onto, has_ranges: bool, most_steps: int) -> tuple[Tensor, Tensor | None]:
    """The nearest point and the ends at which its ranges are held. The problem is in float64."""
    y, is_free = problem.clipped(problem.origin)
    sides = None
    if has_ranges:
        sides = updated_sides(problem, torch.zeros_like(problem.low), problem.values_of(y), None)
    if (
        is_free is not None and not has_ranges
    ):  # The cells that the targets lift must be able to move.
        y, is_free = problem.origin, torch.ones_like(is_free)
    for _ in range(_MOST_ROUNDS):
        y, multipliers = _with_fixed_cells(problem, y, is_free, sides, most_steps)
        if is_free is None and sides is None:
            return y, None
        here, is_settled = problem.linearised(y), True
        if is_free is not None:
            shift = problem.shift(y, held(problem, here, sides).jacobian)
            bounded, now_free = problem.clipped(
                y.where(is_free, shift.moved(problem.origin, multipliers))
            )
            assert now_free is not None
            is_settled = torch.equal(bounded, y) or torch.allclose(
                bounded, y, 1e-12, 1e-14 * y.abs().max().item()
            )
            y, is_free = bounded, now_free
        if sides is not None and is_settled:
            before, sides = sides, updated_sides(problem, sides, here.values, multipliers)
            is_settled = torch.equal(before, sides)
        if is_settled:
            return y, sides
    raise InputError(
        f"project_onto did not converge: after {_MOST_ROUNDS} rounds, it is still open which "
        "bounds and ranges hold. Check that the targets can be met within them."
    )


def _with_fixed_cells(
    problem: Onto, y: Tensor, is_free: Tensor | None, sides: Tensor | None, most_steps: int
) -> tuple[Tensor, Tensor]:
    """The nearest point and its multipliers. Each cell is scaled so that the norm is Euclid's."""
    origin, dims = problem.origin, problem.dims
    scale = None if problem.room is None else problem.room.sqrt()
    if is_free is not None:
        scale = is_free.double() if scale is None else scale * is_free
    targets = problem.low if sides is None else torch.where(sides > 0, problem.low, problem.high)

    def field_of(rows: Tensor) -> Tensor:
        field = from_rows(rows, origin, dims)
        return field if scale is None else torch.where(scale > 0, scale * field, y)

    def by_row(values: Tensor) -> Tensor:
        return (values if sides is None else values.where(sides != 0, 0.0)).flatten(1).T

    start = origin if scale is None else torch.where(scale > 0, origin / scale, 0.0)
    constraints = Constraints(
        lambda rows: by_row(problem.values_of(field_of(rows))), by_row(targets)
    )
    end = nearest_point(constraints, as_rows(start, origin.shape, dims).clone(), most_steps)
    return field_of(end.point), -end.multipliers.T.reshape(targets.shape)
