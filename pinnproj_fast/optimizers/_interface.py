"""What every optimizer takes and gives."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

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


class Stop(Exception):
    """Ends an optimisation."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason  # A key of ``STOP_REASONS``.


class Sample(NamedTuple):
    """One evaluation of the loss."""

    parameters: Vector
    value: float  # Infinite wherever the value or the gradient is not finite.
    gradient: Vector


Evaluate = Callable[[Vector], Sample]


class Optimizer(Protocol):
    name: str

    def init(self, parameters: Vector) -> Any:
        """The state before the first step."""

    def step(self, evaluate: Evaluate, current: Sample, state: Any) -> tuple[Sample, Any]:
        """The next sample and state. It raises ``Stop`` if it can get no further."""
