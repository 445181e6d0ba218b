"""Counting evaluations, keeping the best one, and knowing when no more are allowed."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ._vectors import Vector

LossFunction = Callable[[Vector], tuple[float, Vector]]


@dataclass(frozen=True, eq=False)
class Point:
    parameters: Vector
    value: float  # Infinite wherever the loss or its gradient is not finite.


@dataclass(frozen=True, eq=False)
class Sample(Point):
    gradient: Vector


@dataclass(frozen=True)
class Limits:
    """A run stalls if ``stall_window`` evaluations gain under a fraction ``stall_tolerance``."""

    gradient_tolerance: float = 0.0
    stall_tolerance: float = 0.0
    stall_window: int | None = None
    max_evaluations: int | None = None
    max_seconds: float | None = None


class Budget:
    """The evaluations of one optimisation. ``clock`` gives the seconds that count as spent.

    Attributes:
        best: the lowest point since the stall window was last cleared. Ctrl-C leaves it valid.
        recent: the stall window, which holds the best value after each of the latest evaluations.
        refusal: why the latest evaluation was refused, or None if it was allowed.
    """

    def __init__(
        self, start: Vector, limits: Limits, clock: Callable[[], float], evaluations: int = 0
    ) -> None:
        self.limits = limits
        self.clock = clock
        self.evaluations = evaluations
        self.best = Point(start, math.inf)
        self.recent: deque[float] = deque(maxlen=(limits.stall_window or 0) + 1)
        self.refusal: str | None = None

    def allows_evaluation(self) -> bool:
        self.refusal = self._reason_to_refuse()
        return self.refusal is None

    def count(self, point: Point | None = None) -> None:
        """Counts one pass over the points. Give the point if its value compares with the best."""
        self.evaluations += 1
        if point is not None and (not self.recent or point.value < self.best.value):
            self.best = point
        self.recent.append(self.best.value)

    def evaluate(self, loss: LossFunction, parameters: Vector) -> Sample | None:
        """The loss and its gradient, or None if the evaluation is refused."""
        if not self.allows_evaluation():
            return None
        value, gradient = loss(parameters)
        is_finite = math.isfinite(value) and np.isfinite(gradient).all()
        sample = Sample(parameters, value if is_finite else math.inf, gradient)
        self.count(sample)
        return sample

    def is_flat(self, gradient: Vector) -> bool:
        return bool(np.abs(gradient).max() <= self.limits.gradient_tolerance)

    def _reason_to_refuse(self) -> str | None:
        limits = self.limits
        if limits.max_evaluations is not None and self.evaluations >= limits.max_evaluations:
            return "max_evaluations"
        if self.evaluations and limits.max_seconds and self.clock() >= limits.max_seconds:
            return "max_seconds"
        if limits.stall_window and len(self.recent) > limits.stall_window:
            gain = self.recent[0] - self.recent[-1]
            if gain <= limits.stall_tolerance * abs(self.recent[0]):
                return "no_progress"
        return None
