"""What the quasi-Newton methods share: a line search along −H g, and then an update of H."""

import math
from abc import abstractmethod
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

from ._budget import Budget, LossFunction, Sample
from ._interface import GradientOptimizer, State
from ._line_search import strong_wolfe
from ._vectors import Vector, dot, unit_descent


@dataclass(eq=False)
class InverseHessian:
    """An estimate H. It shares its large arrays with the next one, which changes them in place.

    Attributes:
        updates: how often H has been updated. With none, the direction is straight downhill.
        is_overwritten: the arrays have changed, so that this estimate can no longer be saved.
    """

    updates: int
    is_overwritten: bool = field(default=False, init=False)


Memory = TypeVar("Memory", bound=InverseHessian)


@dataclass(frozen=True, kw_only=True)
class LineSearchOptimizer(GradientOptimizer[Memory]):
    """A search first tries the whole step −H g, unless one of these shortens it.

    Attributes:
        reach: the longest first trial, as a share of the parameters' norm or of one.
        decrease: how far the loss is expected to fall. The first trial is the minimum of the
            parabola that falls so far (Nocedal and Wright, equation 3.60).
    """

    reach: float = math.inf
    decrease: float = math.inf

    def _advance(
        self, loss: LossFunction, budget: Budget, current: Sample, memory: Memory
    ) -> State[Memory]:
        gradient = current.gradient
        direction = self.direction(memory, gradient) if memory.updates else unit_descent(gradient)
        if self.reach < math.inf:
            longest = self.reach * max(1.0, dot(current.parameters, current.parameters) ** 0.5)
            direction = direction * (longest / max(longest, dot(direction, direction) ** 0.5))
        if self.decrease < math.inf and (slope := -dot(gradient, direction)) > 0:
            direction = direction * min(1.0, 2.02 * self.decrease / slope)
        moved = strong_wolfe(partial(budget.evaluate, loss), current, direction)
        if moved is not None:
            return State(self.update(memory, current, moved), moved)
        if budget.refusal or not memory.updates:
            return State(memory, current, budget.refusal or "no_progress")
        return State(self.recover(memory), current)

    @abstractmethod
    def direction(self, memory: Memory, gradient: Vector) -> Vector:
        """−H g."""

    @abstractmethod
    def update(self, memory: Memory, old: Sample, new: Sample) -> Memory: ...

    @abstractmethod
    def recover(self, memory: Memory) -> Memory:
        """Repairs or forgets H, after a line search along its direction has failed."""
