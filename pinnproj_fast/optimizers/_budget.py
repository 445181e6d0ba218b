"""Counting evaluations, keeping the best one, and knowing when to stop."""

import math
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ._interface import Sample, Stop
from ._vectors import Vector


@dataclass(frozen=True)
class Limits:
    """A run stalls if ``stall_window`` evaluations gain under a fraction ``stall_tolerance``."""

    gradient_tolerance: float = 0.0
    stall_tolerance: float = 0.0
    stall_window: int = 100
    max_evaluations: int | None = None
    max_seconds: float | None = None


LossFunction = Callable[[Vector], tuple[float, Vector]]


class EvaluationBudget:
    """Evaluates a loss within limits, and raises ``Stop`` at them.

    Attributes:
        best: the lowest sample since the last restart. It is valid even after Ctrl-C.
        recent: the best value after each of the latest evaluations, for the stall rule.
    """

    def __init__(
        self, start: Vector, limits: Limits, clock: Callable[[], float] = time.perf_counter
    ) -> None:
        self._limits, self._clock, self._started = limits, clock, clock()
        self.recent: deque[float] = deque(maxlen=limits.stall_window + 1)
        self.best = Sample(start, math.inf, np.zeros_like(start))
        self.evaluations = 0

    @property
    def seconds(self) -> float:
        return self._clock() - self._started

    def evaluate(self, loss: LossFunction, parameters: Vector) -> Sample:
        self._check_limits()
        value, gradient = loss(parameters)
        self.evaluations += 1
        is_finite = math.isfinite(value) and np.isfinite(gradient).all()
        sample = Sample(parameters, value if is_finite else math.inf, gradient)
        if not self.recent or sample.value < self.best.value:
            self.best = sample
        self.recent.append(self.best.value)
        return sample

    def count_pass(self) -> None:
        """Before a pass over the points whose loss is not to be compared with the others."""
        self._check_limits()
        self.evaluations += 1
        self.recent.append(self.best.value)

    def restart(self, loss: LossFunction) -> Sample:
        """Evaluates the best parameters afresh: at the start, and whenever the loss has changed."""
        self.recent.clear()
        sample = self.evaluate(loss, self.best.parameters)
        if sample.value == math.inf:
            raise Stop("not_finite")
        return sample

    def reset_stall_window(self) -> None:
        self.recent.clear()
        self.recent.append(self.best.value)

    def resume(self, best: Sample, evaluations: int, seconds: float, recent: list[float]) -> None:
        self.best, self.evaluations = best, evaluations
        self._started = self._clock() - seconds
        self.recent = deque(recent, self.recent.maxlen)

    def check_gradient(self, gradient: Vector) -> None:
        if np.abs(gradient).max() <= self._limits.gradient_tolerance:
            raise Stop("gradient_tolerance")

    def _check_limits(self) -> None:
        limits, recent = self._limits, self.recent
        if limits.max_evaluations is not None and self.evaluations >= limits.max_evaluations:
            raise Stop("max_evaluations")
        if self.evaluations and limits.max_seconds and self.seconds >= limits.max_seconds:
            raise Stop("max_seconds")
        if len(recent) == recent.maxlen and (
            recent[0] - recent[-1] <= limits.stall_tolerance * abs(recent[0])
        ):
            raise Stop("no_progress")
