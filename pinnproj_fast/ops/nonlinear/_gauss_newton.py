"""Steps that need only the functionals' first derivatives, in the field's own precision."""

import math

import torch
from torch import Tensor

from .. import _modes
from .._gram import solve
from ._problem import Linearised, Onto, held, updated_sides

_MOST_STEPS = 60
_SLOWEST_RATE = 0.75  # Newton's method is faster than steps that shrink by less than this.
_STILL, _FEASIBLE = 8, 32  # In epsilons: of the field's norm, and of a functional's size.


def fixed_steps(problem: Onto, has_ranges: bool, steps: int) -> Tensor:
    """Each is the shortest step that meets the linearised targets. Autograd follows them all."""
    is_bounded = problem.lower is not None or problem.upper is not None
    y, sides = problem.origin, torch.zeros_like(problem.low) if has_ranges else None
    if has_ranges:  # A range is judged on the field within its bounds.
        y = problem.clipped(y)[0]
    for step in range(steps):
        if torch.compiler.is_dynamo_compiling() or _modes.is_transformed():
            here = _by_torch_func(problem, y)
        else:
            here = problem.linearised(y, torch.is_grad_enabled())
        if sides is not None:
            sides = updated_sides(problem, sides, here.values, None)
        gaps, jacobian = held(problem, here, sides)
        shift = problem.shift(y, jacobian)
        if is_bounded:
            y = problem.nearest(y if step else problem.origin, jacobian, gaps + shift.integrals(y))
        else:
            y = shift.moved(y, solve(shift.gram(None), gaps))
    return y


def _by_torch_func(problem: Onto, y: Tensor) -> Linearised:
    values, pull_back = torch.func.vjp(problem.values_of, y)[:2]
    units = torch.eye(len(values), dtype=values.dtype, device=values.device)
    rows = [pull_back(x.reshape(-1, *[1] * y.ndim).expand_as(values))[0] for x in units]
    return Linearised(values, torch.stack(rows))


def converged(problem: Onto, has_ranges: bool) -> tuple[Tensor, Tensor | None] | float:
    """The nearest point and the ends at which its ranges are held, or else the least change.

    Each step goes to the point nearest to the origin that meets the linearised targets. Their fixed
    point is the answer, and they reach it fast while the move is short against the curvature.
    """
    origin, is_bounded = problem.origin, problem.lower is not None or problem.upper is not None
    # In float64, a step is only as exact as the general map's own search and sums.
    epsilon = max(torch.finfo(origin.dtype).eps, 2e-13 if is_bounded else 3e-15)
    y, sides = problem.clipped(origin)[0], torch.zeros_like(problem.low) if has_ranges else None
    size, changes, multipliers = problem.norm(origin), [math.inf] * 2, None
    for _ in range(_MOST_STEPS):
        here, has_switched = problem.linearised(y), False
        if sides is not None:
            before, sides = sides, updated_sides(problem, sides, here.values, multipliers)
            has_switched = not torch.equal(before, sides)
        gaps, jacobian = held(problem, here, sides)
        if changes[-1] <= _STILL * epsilon and not has_switched:
            sizes = (here.values + gaps).abs() + problem.total((jacobian * y).abs_())
            if (gaps.abs() <= _FEASIBLE * epsilon * sizes).all():
                return (y, sides) if _is_minimum(problem, y, jacobian) else math.inf
        moved = problem.nearest(origin, jacobian, gaps + problem.slopes(y, jacobian))
        change = problem.norm(moved - y) / (size + problem.norm(moved)).clamp(min=1e-37)
        y, changes = moved, [math.inf] * 2 if has_switched else changes
        changes.append(change.max().item())
        if not changes[-1] < _SLOWEST_RATE**2 * changes[-3]:
            break
        multipliers = problem.multipliers(y, jacobian) if has_ranges else None
    return min(changes[1:])


def _is_minimum(problem: Onto, y: Tensor, jacobian: Tensor) -> bool:
    """A symmetric field can keep the steps on a saddle. A weak curvature rules one out."""
    generator = torch.Generator(y.device).manual_seed(0)
    shape = [size if axis in problem.dims else 1 for axis, size in enumerate(y.shape)]
    signs = torch.randint(2, shape, generator=generator, device=y.device, dtype=y.dtype) * 2 - 1
    scale = 1.0 if problem.room is None else problem.room.sqrt().to(y.dtype)
    if (is_free := problem.clipped(y)[1]) is not None:
        scale = scale * is_free.to(y.dtype)
    image = problem.curvature(y, problem.multipliers(y, jacobian))((scale * signs).expand_as(y))
    least, most = (image if isinstance(scale, float) else scale * image).aminmax()
    return bool((least > -1) & (most < 1))
