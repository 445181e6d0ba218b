"""What every minimiser shares: counting evaluations, keeping the best, and knowing when to stop."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
Objective = Callable[[Vector], tuple[float, Vector]]
State = dict[str, Any]  # Of arrays, numbers and more states.

# An update needs this cosine between the step and the change of gradient.
_LEAST_COSINE = 1e-10

STOP_REASONS = {
    "gradient_tolerance": "the largest gradient entry fell below the tolerance",
    "no_progress": "the loss no longer falls",
    "max_evaluations": "it reached the limit on evaluations",
    "max_seconds": "it reached the limit on time",
    "interrupted": "it was interrupted",
    "not_finite": "the loss or its gradient is NaN or infinite",
}


def dot(a: Vector, b: Vector) -> float:
    """Not through BLAS, whose threads would fight those of the objective for the cores."""
    return float(np.einsum("i,i", a, b))


def has_curvature(step: Vector, change: Vector) -> bool:
    least = _LEAST_COSINE * dot(step, step) ** 0.5 * dot(change, change) ** 0.5
    return dot(step, change) > least > 0


def unit_descent(gradient: Vector) -> Vector:
    """A step of length one downhill."""
    downhill = gradient / -np.abs(gradient).max()
    return downhill / dot(downhill, downhill) ** 0.5


class Sample(NamedTuple):
    point: Vector
    value: float  # Infinite wherever the value or the gradient is not finite.
    gradient: Vector


@dataclass(frozen=True)
class Limits:
    """A search stalls if ``stall_window`` evaluations gain under a share ``stall_tolerance``."""

    gradient_tolerance: float = 0.0
    stall_tolerance: float = 0.0
    stall_window: int = 100
    max_evaluations: int | None = None
    max_seconds: float | None = None


class Stop(Exception):
    """Ends a search. Its argument is a key of ``STOP_REASONS``."""


class Search:
    """An objective under limits. ``best`` is sound at every moment, even after Ctrl-C."""

    def __init__(
        self,
        objective: Objective,
        start: Vector,
        limits: Limits,
        clock: Callable[[], float] = time.perf_counter,
    ) -> None:
        self._objective, self._limits, self._clock = objective, limits, clock
        self._started = clock()
        self._recent: deque[float] = deque(maxlen=limits.stall_window + 1)
        self.best = Sample(start, math.inf, np.zeros_like(start))
        self.evaluations = 0
        self.stop_reason: str | None = None

    @property
    def seconds(self) -> float:
        return self._clock() - self._started

    def evaluate(self, point: Vector) -> Sample:
        self._check_limits()
        value, gradient = self._objective(point)
        self.evaluations += 1
        finite = math.isfinite(value) and np.isfinite(gradient).all()
        sample = Sample(point, value if finite else math.inf, gradient)
        if not self._recent or sample.value < self.best.value:
            self.best = sample
        self._recent.append(self.best.value)
        return sample

    def restart(self) -> Sample:
        """Evaluates the best point afresh: at the start, and whenever the objective has changed."""
        self._recent.clear()
        sample = self.evaluate(self.best.point)
        if sample.value == math.inf:
            raise Stop("not_finite")
        return sample

    def forget_progress(self) -> None:
        """Starts the window of the stall rule anew."""
        self._recent.clear()
        self._recent.append(self.best.value)

    def state(self) -> State:
        return {
            "best": self.best._asdict(),
            "evaluations": self.evaluations,
            "seconds": self.seconds,
            "recent": list(self._recent),
        }

    def restore(self, state: State) -> None:
        self.best, self.evaluations = Sample(**state["best"]), state["evaluations"]
        self._started = self._clock() - state["seconds"]
        self._recent = deque(state["recent"], self._recent.maxlen)

    def check_gradient(self, sample: Sample) -> None:
        if np.abs(sample.gradient).max() <= self._limits.gradient_tolerance:
            raise Stop("gradient_tolerance")

    @contextmanager
    def running(self) -> Iterator[None]:
        """Turns a ``Stop`` or Ctrl-C into the stop reason."""
        try:
            yield
        except Stop as stop:
            self.stop_reason = stop.args[0]
        except KeyboardInterrupt:
            self.stop_reason = "interrupted"

    def _check_limits(self) -> None:
        limits, recent = self._limits, self._recent
        if limits.max_evaluations is not None and self.evaluations >= limits.max_evaluations:
            raise Stop("max_evaluations")
        if self.evaluations and limits.max_seconds and self.seconds >= limits.max_seconds:
            raise Stop("max_seconds")
        if len(recent) == recent.maxlen and (
            recent[0] - recent[-1] <= limits.stall_tolerance * abs(recent[0])
        ):
            raise Stop("no_progress")
