"""A call of ``project_onto`` on a real field, and its constraints' linearisation around a point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._errors import InputError
from .._arguments import ProjectionCall
from .._cells import Cells
from .._gram import diagonal_of, solve
from .._loops import repeat_until_done
from ..general import RowSums, Shift, integrate_general, project_general, softened
from ..kernels import choose_backend

# A linearisation may have no solution. Its step must not raise, since the iteration judges it.
_ANY_MISS = 1e30
_DEPENDENCE = 1e-10


class Linearised(NamedTuple):
    """Values of rows have a first axis over the functionals, and then the field's axes."""

    values: Tensor  # In float64.
    jacobian: Tensor


class Onto(NamedTuple):
    origin: Tensor  # Zero under the mask.
    values_of: Callable[[Tensor], Tensor]
    low: Tensor  # The ends of each target's range, which are equal for an equality.
    high: Tensor
    room: Tensor | None  # along / weight, and zero for a cell that stays.
    lower: Tensor | None
    upper: Tensor | None
    dims: tuple[int, ...]

    def mapped(self, change: Callable[[Tensor], Tensor]) -> "Onto":
        """The problem with that change made to each of its tensors."""
        parts: list[Any] = [change(x) if isinstance(x, Tensor) else x for x in self]
        return Onto(*parts)

    def total(self, values: Tensor) -> Tensor:
        return values.sum([axis - self.origin.ndim for axis in self.dims], keepdim=True)

    def norm(self, values: Tensor) -> Tensor:
        return torch.linalg.vector_norm(values, dim=self.dims, keepdim=True)

    def call(self, field: Tensor, jacobian: Tensor | None) -> ProjectionCall:
        cells = Cells(self.dims, field.new_ones((), dtype=torch.float64), None)
        kind = cells, _ANY_MISS, field.dtype, False, None
        return ProjectionCall(field, None, None, self.lower, self.upper, *kind, self.room, jacobian)

    def shift(self, field: Tensor, jacobian: Tensor | None) -> Shift:
        """The general map's sums in plain torch, in the field's own precision."""
        call = self.call(field, jacobian)
        room = None if self.room is None else self.room.to(field.dtype)
        bounds = self.lower, self.upper
        return Shift(field, call.cells.weight, room, jacobian, *bounds, RowSums(call, None))

    def clipped(self, field: Tensor) -> tuple[Tensor, Tensor | None]:
        y, is_free = self.shift(field, None).clipped(field)
        return y.to(field.dtype), is_free

    def slopes(self, field: Tensor, jacobian: Tensor) -> Tensor:
        """J · field, on the kernels."""
        call = self.call(field, jacobian).changed(lower=None, upper=None, along=None)
        found = integrate_general(call, choose_backend("auto", field, jacobian), None)[0]
        return RowSums(call, None).kept(found)

    def nearest(self, field: Tensor, jacobian: Tensor, wanted: Tensor) -> Tensor:
        """The point nearest to the field, within the bounds, at which J · y is as wanted."""
        call = self.call(field, jacobian)
        call = call.changed(linear=RowSums(call, None).dropped(wanted))
        return project_general(call, choose_backend("auto", *call.tensors()), None, None)

    def multipliers(self, y: Tensor, jacobian: Tensor) -> Tensor:
        """The λ with which the free cells have moved by room · Jᵀλ."""
        shift, is_free, move = self.shift(y, jacobian), self.clipped(y)[1], y - self.origin
        move = move if is_free is None else torch.where(is_free, move, 0.0)
        return solve(shift.gram(is_free), shift.integrals(move))

    def linearised(self, y: Tensor, is_recorded: bool = False) -> Linearised:
        with torch.enable_grad():
            leaf = (
                y + y.new_zeros((), requires_grad=True)
                if is_recorded
                else y.detach().requires_grad_()
            )
            values = self.values_of(leaf)
            options = {"retain_graph": True, "create_graph": is_recorded}
            rows = [gradient_of(x.sum(), leaf, **options) for x in values]
        jacobian = rows[0][None] if len(rows) == 1 else torch.stack(rows)
        return Linearised(values if is_recorded else values.detach(), jacobian)

    def curvature(self, y: Tensor, multipliers: Tensor) -> Callable[[Tensor], Tensor]:
        """The product with the Hessian of λ · F."""
        with torch.enable_grad():
            leaf = y.detach().requires_grad_()
            pull = gradient_of((self.values_of(leaf) * multipliers).sum(), leaf, create_graph=True)

        has_moved = (multipliers != 0).any(0)

        def times(vector: Tensor) -> Tensor:
            if not pull.requires_grad:
                return torch.zeros_like(vector)
            options = {"retain_graph": True, "materialize_grads": True}
            image = torch.autograd.grad(pull, leaf, vector, **options)[0]
            # A row that has not moved may sit where its functionals have no second derivative.
            return image if has_moved.all() else image.where(has_moved, 0.0)

        return times


def gradient_of(total: Tensor, leaf: Tensor, **options: Any) -> Tensor:
    if not total.requires_grad:
        raise InputError("The functionals have no gradient. Write them in torch, of y.")
    return torch.autograd.grad(total, leaf, materialize_grads=True, **options)[0]


def held_sides(problem: Onto, y: Tensor, here: Linearised, start: Tensor) -> Tensor:
    """Whether each target is held at its lower end (1), at its upper one (−1), or not at all (0).

    That is for the point nearest to ``start`` under the linearisation at ``y``. A range is held if
    it is left, and is let go if its multiplier pulls the wrong way. Only a row's first such range
    changes in each turn, since changing all can cycle (Murty's rule).
    """
    fixed, y, jacobian = problem.mapped(Tensor.detach), y.detach(), here.jacobian.detach()
    shift, is_free = fixed.shift(y.double(), jacobian.double()), fixed.clipped(y)[1]
    move = y - start.detach() if is_free is None else (y - start.detach()).where(is_free, 0.0)
    gram, values = (
        shift.gram(is_free).nan_to_num(0),
        here.values.detach() - shift.integrals(move).nan_to_num(0),
    )
    # Ranges may depend on each other, as a total and its parts do. Their multipliers then grow
    # large, with the signs that say which to let go.
    low, high, diagonal = fixed.low.clone(), fixed.high.clone(), diagonal_of(gram)
    gram = softened(gram, torch.where(diagonal > 0, _DEPENDENCE * diagonal, 1.0))

    def take_turn(_: Tensor, sides: Tensor) -> tuple[Tensor, Tensor]:
        gaps = (torch.where(sides > 0, low, high) - values).where(sides != 0, 0.0)
        multipliers = solve(gram * (sides[:, None] * sides).abs(), gaps)
        now = values + (gram * multipliers).sum(1)
        entered = torch.where(now < low, 1.0, torch.where(now > high, -1.0, 0.0))
        wanted = torch.where(sides == 0, entered, sides.where(~(sides * multipliers < 0), 0.0))
        changes = ((wanted != sides) & (low < high)).long()
        return changes.sum(0) == 0, torch.where(changes * changes.cumsum(0) == 1, wanted, sides)

    sides = (low == high).double()
    return repeat_until_done(take_turn, (sides[0] < 0, sides), 100 * len(sides))[1]


def held(problem: Onto, here: Linearised, sides: Tensor | None) -> Linearised:
    """The misses and the Jacobian of the targets that are held. Without ranges, all are."""
    if sides is None:
        return Linearised(problem.low - here.values, here.jacobian)
    gaps = torch.where(sides > 0, problem.low, problem.high) - here.values
    return Linearised(gaps.where(sides != 0, 0.0), here.jacobian.where(sides != 0, 0.0))
