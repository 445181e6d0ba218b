"""What the quasi-Newton methods share: a line search along −H g, and then an update of H."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from ._interface import Evaluate, Sample, Stop
from ._line_search import strong_wolfe
from ._vectors import Vector, unit_descent


@dataclass(eq=False)
class QuasiNewtonState:
    """A state shares its large arrays with the next one, which changes them in place.

    Attributes:
        updates: of the inverse Hessian H. With none, the direction is straight downhill.
        is_overwritten: those arrays have changed, so that this state can no longer be saved.
    """

    updates: int
    is_overwritten: bool = field(default=False, init=False)


State = TypeVar("State", bound=QuasiNewtonState)


class LineSearchOptimizer(ABC, Generic[State]):
    name: str

    @abstractmethod
    def init(self, parameters: Vector) -> State: ...

    def step(self, evaluate: Evaluate, current: Sample, state: State) -> tuple[Sample, State]:
        gradient = current.gradient
        direction = self.direction(state, gradient) if state.updates else unit_descent(gradient)
        found = strong_wolfe(evaluate, current, direction)
        if found is not None:
            return found, self.update(state, current, found)
        if not state.updates:
            raise Stop("no_progress")
        return current, self.recover(state)

    @abstractmethod
    def direction(self, state: State, gradient: Vector) -> Vector:
        """−H g."""

    @abstractmethod
    def update(self, state: State, old: Sample, new: Sample) -> State: ...

    @abstractmethod
    def recover(self, state: State) -> State:
        """Repairs or forgets H, after a line search along its direction has failed."""
