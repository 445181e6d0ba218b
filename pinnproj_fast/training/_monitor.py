"""What happens between two steps besides training: checkpoints, signals, progress and the log."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from ._checkpoint import Checkpoints
from ._task import Training
from .policy import Action, Attempt, Forecast

# A function that is called after each step with the best loss, the evaluations and the seconds so
# far.
Progress = Callable[..., object]

_KEYWORDS = ("reached", "seconds_left")
_MOST_RECORDS = 100


@dataclass(frozen=True)
class LossLog:
    """Each term's loss at even intervals. A full log drops every second record, and so stays short.

    Attributes:
        interval: the evaluations between two records. The first keeps their cost under 1%.
        records: the evaluations so far, and each term's loss then.
    """

    interval: int = 50
    records: Sequence[tuple[int, Mapping[str, float]]] = ()

    def is_due(self, evaluations: int) -> bool:
        return not self.records or evaluations >= self.records[-1][0] + self.interval

    def until(self, evaluations: int) -> "LossLog":
        return LossLog(self.interval, [x for x in self.records if x[0] <= evaluations])

    def with_record(self, evaluations: int, losses: Mapping[str, float]) -> "LossLog":
        records = [*self.until(evaluations - 1).records, (evaluations, losses)]
        if len(records) > _MOST_RECORDS:
            return LossLog(2 * self.interval, records[::2])
        return LossLog(self.interval, records)

    def as_metrics(self) -> dict[str, Any]:
        """A loss is None where it is not finite, or where the objective lacked that term."""

        def finite(value: float) -> float | None:
            return value if math.isfinite(value) else None

        each = [losses for _, losses in self.records]
        names = dict.fromkeys(name for losses in each for name in losses)
        return {
            "evaluations": [evaluations for evaluations, _ in self.records],
            "loss": [finite(sum(losses.values())) for losses in each],
            "terms": {name: [finite(x.get(name, math.nan)) for x in each] for name in names},
        }


class Monitor:
    """Watches a run. Once ``signals`` has an entry, it stops the run between two steps."""

    def __init__(
        self,
        progress: Progress | None = None,
        signals: Sequence[int] = (),
        checkpoints: Checkpoints | None = None,
        log: LossLog | None = None,
    ) -> None:
        self._progress = progress
        self._keywords = _keywords_of(progress) if progress else set()
        self._signals = signals
        self._checkpoints = checkpoints
        self._forecast = Forecast(0.0, None)
        self.log = log or LossLog()

    def begin(
        self,
        history: Sequence[Attempt],
        action: Action,
        training: Training,
        snapshot: Mapping[str, Any] | None,
        forecast: Forecast,
    ) -> None:
        """Starts to watch an attempt, and restores its training if there is a snapshot."""
        self._forecast = forecast
        if self._checkpoints is not None:
            self._checkpoints.begin(history, action, training, snapshot)
            self._checkpoints.offer(training, self.log)

    def observe(self, training: Training) -> str | None:
        """Called after each step. It gives the reason if the user has asked the run to stop."""
        if self.log.is_due(training.budget.evaluations):
            self.record_losses(training)
        if self._checkpoints is not None:
            self._checkpoints.offer(training, self.log)
        if self._signals:
            return "interrupted"
        if self._progress is None:
            return None
        evaluations, seconds = training.spent
        reached, expected = self._forecast
        known = {"reached": reached, "seconds_left": expected and max(0.0, expected - seconds)}
        keywords = {name: known[name] for name in self._keywords}
        try:
            self._progress(training.budget.best.value, evaluations, seconds, **keywords)
        except StopIteration:
            return "interrupted"
        return None

    def record_losses(self, training: Training) -> None:
        with training.clock.paused():
            self.log = self.log.with_record(training.budget.evaluations, training.term_losses())


def _keywords_of(progress: Progress) -> set[str]:
    """A function gets each keyword for which it has a parameter."""
    with suppress(TypeError, ValueError):  # Some built-in functions have no signature.
        return inspect.signature(progress).parameters.keys() & _KEYWORDS
    return set()
