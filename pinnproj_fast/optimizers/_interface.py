"""What every optimizer takes and gives."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Generic, TypeVar, cast

import numpy as np

from ._budget import Budget, LossFunction, Point, Sample
from ._vectors import Vector

STOP_REASONS = {
    "tolerance": "the estimated error fell below the tolerance",
    "noise": "the fit is as close as the noise of the observations allows",
    "gradient_tolerance": "the largest gradient entry fell below the tolerance",
    "no_progress": "the loss no longer falls",
    "max_evaluations": "it reached the limit on evaluations",
    "max_seconds": "it reached the limit on time",
    "interrupted": "it was interrupted",
    "not_finite": "the loss or its gradient is NaN or infinite",
}

Function = TypeVar("Function")
Memory = TypeVar("Memory")


@dataclass(frozen=True, eq=False)
class State(Generic[Memory]):
    """Where an optimizer stands.

    Attributes:
        memory: what the method carries from step to step, such as Broyden's matrix.
        current: None until the loss has been evaluated, and again whenever the loss has changed.
        stop_reason: why the latest step could not be completed, as a key of ``STOP_REASONS``.
    """

    memory: Memory
    current: Point | None = None
    stop_reason: str | None = None

    def stopped(self, reason: str | None) -> "State[Memory]":
        return State(self.memory, self.current, reason)

    def restarted(self) -> "State[Memory]":
        """The state for a loss that has changed. The next step evaluates the best point afresh."""
        return State(self.memory)


class Optimizer(ABC, Generic[Function, Memory]):
    """The caller owns the loop: ``init``, and then ``step`` until ``terminate`` gives a reason."""

    name: str

    @abstractmethod
    def init(self, parameters: Vector) -> State[Memory]: ...

    @abstractmethod
    def step(self, function: Function, budget: Budget, state: State[Memory]) -> State[Memory]:
        """One step from the current point. Without one, it starts at the budget's best."""

    def terminate(self, state: State[Memory], budget: Budget) -> str | None:
        """The reason to stop, or None to go on."""
        return state.stop_reason

    def saved(self, state: State[Memory]) -> dict[str, Any] | None:
        """The memory as numbers and arrays, or None if it cannot be saved."""
        memory: Any = state.memory
        return {field.name: getattr(memory, field.name) for field in fields(memory) if field.init}

    def restored(
        self, parameters: Vector, saved: Mapping[str, Any] | None, current: Point | None
    ) -> State[Memory]:
        fresh: Any = self.init(parameters).memory
        for name, value in (saved or {}).items():
            if np.shape(value) != np.shape(getattr(fresh, name)):
                raise ValueError(f"the optimizer's {name} has the wrong shape")
        return State(replace(fresh, **saved or {}), current)


class GradientOptimizer(Optimizer[LossFunction, Memory]):
    """A method that takes the loss and its gradient at each point."""

    def step(self, function: LossFunction, budget: Budget, state: State[Memory]) -> State[Memory]:
        if state.current is not None:
            return self._advance(function, budget, cast(Sample, state.current), state.memory)
        budget.recent.clear()
        return started(state.memory, budget.evaluate(function, budget.best.parameters), budget)

    def terminate(self, state: State[Memory], budget: Budget) -> str | None:
        if state.stop_reason or state.current is None:
            return state.stop_reason
        is_flat = budget.is_flat(cast(Sample, state.current).gradient)
        return "gradient_tolerance" if is_flat else None

    @abstractmethod
    def _advance(
        self, loss: LossFunction, budget: Budget, current: Sample, memory: Memory
    ) -> State[Memory]: ...


def started(memory: Memory, first: Point | None, budget: Budget) -> State[Memory]:
    """The state after the first evaluation of a loss. ``first`` is None if that was refused."""
    if first is None or first.value == math.inf:
        return State(memory, None, budget.refusal or "not_finite")
    return State(memory, first)
