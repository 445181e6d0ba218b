"""Newton's method with a norm, bounds and ranges: it holds some of those fixed, and repeats."""

from contextlib import suppress

import torch
from torch import Tensor

from ..._errors import InputError
from .._reshape import as_rows, from_rows
from ._newton import Constraints, nearest_point
from ._problem import Onto, held, held_sides

_MOST_ROUNDS = 50


def by_newton(
    problem: Onto, guess: Tensor, has_ranges: bool, most_steps: int
) -> tuple[Tensor, Tensor | None]:
    """The nearest point and the ends at which its ranges are held. The problem is in float64."""
    y, is_free = problem.clipped(problem.origin)
    sides = held_sides(problem, y, problem.linearised(y), problem.origin) if has_ranges else None
    if is_free is None:
        return _in_rounds(problem, y, None, sides, most_steps)
    # The guess's clipped cells may be too many to meet the targets. With none, the functionals
    # may be asked for values beyond the bounds, where they need not exist.
    for start, free in (problem.clipped(guess), (y, is_free)):
        with suppress(InputError):
            return _in_rounds(problem, start, free, sides, most_steps)
    return _in_rounds(problem, problem.origin, torch.ones_like(is_free), sides, most_steps)


def _in_rounds(
    problem: Onto, y: Tensor, is_free: Tensor | None, sides: Tensor | None, most_steps: int
) -> tuple[Tensor, Tensor | None]:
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
            before, sides = sides, held_sides(problem, y, here, problem.origin)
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

    def unscaled(field: Tensor) -> Tensor:
        return field if scale is None else torch.where(scale > 0, field / scale, 0.0)

    constraints = Constraints(
        lambda rows: by_row(problem.values_of(field_of(rows))), by_row(targets)
    )
    rows = [as_rows(x, origin.shape, dims).clone() for x in (unscaled(origin), unscaled(y))]
    end = nearest_point(constraints, rows[0], rows[1], most_steps)
    return field_of(end.point), -end.multipliers.T.reshape(targets.shape)
