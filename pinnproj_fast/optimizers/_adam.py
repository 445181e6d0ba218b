"""Adam (Kingma and Ba, 2015), with torch's default constants."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ._interface import Evaluate, Sample
from ._vectors import Vector

_DECAYS = np.array([[0.9], [0.999]])


class AdamState(NamedTuple):
    steps: int
    averages: Vector  # Of the gradient and of its square, shaped 2 × parameters.


@dataclass(frozen=True)
class Adam:
    learning_rate: float
    name = "adam"

    def init(self, parameters: Vector) -> AdamState:
        return AdamState(0, np.zeros((2, parameters.size)))

    def step(
        self, evaluate: Evaluate, current: Sample, state: AdamState
    ) -> tuple[Sample, AdamState]:
        powers = np.stack([current.gradient, current.gradient**2])
        averages = _DECAYS * state.averages + (1 - _DECAYS) * powers
        mean, square = averages / (1 - _DECAYS ** (state.steps + 1))
        step = self.learning_rate * mean / (np.sqrt(square) + 1e-8)
        return evaluate(current.parameters - step), AdamState(state.steps + 1, averages)
