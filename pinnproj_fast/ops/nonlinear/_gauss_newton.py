"""Steps that need only the functionals' first derivatives, in the field's own precision."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _modes
from .._gram import solve
from ._problem import Linearised, Onto, held, held_sides

_MOST_STEPS = 60
_SLOWEST_RATE = 0.75  # Newton's method is faster than steps that shrink by less than this.
_STILL, _FEASIBLE = 8, 32  # In epsilons: of the field's norm, and of a functional's size.


def fixed_steps(problem: Onto, has_ranges: bool, steps: int) -> Tensor:
    """Each is the shortest step that meets the linearised targets. Autograd follows them all."""
    is_bounded = problem.lower is not None or problem.upper is not None
    y = problem.origin
    if has_ranges:  # A range is judged on the field within its bounds.
        y = problem.clipped(y)[0]
    for step in range(steps):
        if torch.compiler.is_dynamo_compiling() or _modes.is_transformed():
            here = _by_torch_func(problem, y)
        else:
            here = problem.linearised(y, torch.is_grad_enabled())
        gaps, jacobian = held(
            problem, here, held_sides(problem, y, here, y) if has_ranges else None
        )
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


class Attempt(NamedTuple):
    y: Tensor
    sides: Tensor | None  # As ``held_sides`` gives them.
    has_converged: bool
    change: float  # The least of the steps, relative to the field.


def converged(problem: Onto, has_ranges: bool) -> Attempt:
    """The nearest point, if steps without second derivatives reach it.

    Each step goes to the point nearest to the origin that meets the linearised targets. Their fixed
    point is the answer, and they reach it fast while the move is short against the curvature.
    """
    origin, is_bounded = problem.origin, problem.lower is not None or problem.upper is not None
    # In float64, a step is only as exact as the general map's own search and sums.
    epsilon = max(torch.finfo(origin.dtype).eps, 2e-13 if is_bounded else 3e-15)
    y, size, changes, sides = problem.clipped(origin)[0], problem.norm(origin), [math.inf] * 2, None
    for _ in range(_MOST_STEPS):
        here = problem.linearised(y)
        sides = held_sides(problem, y, here, origin) if has_ranges else None
        gaps, jacobian = held(problem, here, sides)
        if changes[-1] <= _STILL * epsilon:
            sizes = here.values.abs() + problem.total((here.jacobian * y).abs_()).nan_to_num(0)
            misses = (
                gaps.abs().maximum(problem.low - here.values).maximum(here.values - problem.high)
            )
            if (misses <= _FEASIBLE * epsilon * sizes).all():
                is_minimum = _is_minimum(problem, y, jacobian)
                return Attempt(y, sides, is_minimum, 0.0 if is_minimum else math.inf)
        moved = problem.nearest(origin, jacobian, gaps + problem.slopes(y, jacobian))
        change = problem.norm(moved - y) / (size + problem.norm(moved)).clamp(min=1e-37)
        changes.append(change.max().item())
        if not changes[-1] < _SLOWEST_RATE**2 * changes[-3]:
            break
        y = moved
    return Attempt(y, sides, False, min(changes[1:]))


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
