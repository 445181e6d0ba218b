"""Adam (Kingma and Ba, 2015), with torch's default constants."""

from dataclasses import dataclass

import numpy as np

from ._budget import Budget, LossFunction, Sample
from ._interface import GradientOptimizer, State
from ._vectors import Vector

_DECAYS = np.array([[0.9], [0.999]])


@dataclass(frozen=True, eq=False)
class AdamMemory:
    steps: int
    averages: Vector  # The running means of the gradient and of its square: 2 × parameters.


@dataclass(frozen=True)
class Adam(GradientOptimizer[AdamMemory]):
    learning_rate: float
    name = "adam"

    def init(self, parameters: Vector) -> State[AdamMemory]:
        return State(AdamMemory(0, np.zeros((2, parameters.size))))

    def _advance(
        self, loss: LossFunction, budget: Budget, current: Sample, memory: AdamMemory
    ) -> State[AdamMemory]:
        budget.recent.clear()  # Adam's loss goes up and down, which is not a stall.
        budget.recent.append(budget.best.value)
        powers = np.stack([current.gradient, current.gradient**2])
        averages = _DECAYS * memory.averages + (1 - _DECAYS) * powers
        mean, square = averages / (1 - _DECAYS ** (memory.steps + 1))
        step = self.learning_rate * mean / (np.sqrt(square) + 1e-8)
        if (moved := budget.evaluate(loss, current.parameters - step)) is None:
            return State(memory, current, budget.refusal)
        return State(AdamMemory(memory.steps + 1, averages), moved)
