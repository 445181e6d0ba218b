"""The loop of a quasi-Newton method, after an optional warm-up with Adam."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from ._line_search import strong_wolfe
from ._search import Sample, Search, State, Stop, Vector

# Called before each step, and with True when the search is about to end for lack of progress. It
# returns whether it has changed the objective.
Review = Callable[[bool], bool]

_ADAM_DECAYS = np.array([[0.9], [0.999]])


class InverseHessian(Protocol):
    def direction(self, gradient: Vector) -> Vector: ...
    def update(self, old: Sample, new: Sample) -> None: ...
    def recover(self) -> bool: ...
    def state(self) -> State: ...
    def restore(self, state: State) -> None: ...


class Descent:
    """Steps along an inverse Hessian's directions.

    Attributes:
        revision: counts the changes to the inverse Hessian, each of which outdates a ``state``.
    """

    def __init__(
        self, search: Search, hessian: InverseHessian, adam_steps: int = 0, rate: float = 1e-3
    ) -> None:
        self.search, self._hessian, self.revision = search, hessian, 0
        self._adam_steps, self._rate = adam_steps, rate
        self._adam_taken, self._averages = 0, np.zeros((2, search.best.point.size))
        self._current: Sample | None = None

    def run(self, review: Review = lambda final: False) -> None:
        """Runs until the search has a stop reason. The answer is its ``best``."""
        with self.search.running():
            while True:
                try:
                    current = self._current = self._current or self.search.restart()
                    self._current = None if review(False) else self._step(current)
                except Stop as stop:
                    has_settled = stop.args[0] in ("no_progress", "gradient_tolerance")
                    if not (has_settled and review(True)):
                        raise
                    self._current = None

    def state(self) -> State:
        """Taken during a review, it lets another descent go on exactly as this one does."""
        return {
            "search": self.search.state(),
            "hessian": self._hessian.state(),
            "current": self._current and self._current._asdict(),
            "adam_taken": self._adam_taken,
            "averages": self._averages,
        }

    def restore(self, state: State) -> None:
        self.search.restore(state["search"])
        self._hessian.restore(state["hessian"])
        self._current = state["current"] and Sample(**state["current"])
        self._adam_taken, self._averages = state["adam_taken"], state["averages"]

    def _step(self, current: Sample) -> Sample:
        self.search.check_gradient(current)
        if self._adam_taken < self._adam_steps:
            return self._adam_step(current)
        direction = self._hessian.direction(current.gradient)
        found = strong_wolfe(self.search.evaluate, current, direction)
        self.revision += 1
        if found is not None:
            self._hessian.update(current, found)
        elif not self._hessian.recover():
            self.revision -= 1
            raise Stop("no_progress")
        return found or current

    def _adam_step(self, current: Sample) -> Sample:
        powers = np.stack([current.gradient, current.gradient**2])
        averages = _ADAM_DECAYS * self._averages + (1 - _ADAM_DECAYS) * powers
        mean, square = averages / (1 - _ADAM_DECAYS ** (self._adam_taken + 1))
        self.search.forget_progress()  # Adam's loss wanders, which is no stall.
        found = self.search.evaluate(current.point - self._rate * mean / (np.sqrt(square) + 1e-8))
        self._adam_taken = self._adam_taken + 1 if found.value < math.inf else self._adam_steps
        self._averages = averages
        return found if self._adam_taken < self._adam_steps else self.search.best
