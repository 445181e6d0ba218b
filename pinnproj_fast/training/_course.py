"""How far a run has come through its windows."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ..grids import Array
from ..loss import Window
from ._measuring import Traits

Spent = tuple[int, float]  # Evaluations and seconds.
_LOST = 1e-3  # At a higher loss, the network has not found the solution.


@dataclass(frozen=True, eq=False)
class Fit:
    """The best network of one attempt at a window.

    Attributes:
        adaptations: those of the attempt's last objective. Only the latest fit keeps its points.
        error: the relative error that this window adds, or 0 if the run has no tolerance.
        facts: for the metrics.
    """

    window: Window
    parameters: Array
    adaptations: Mapping[str, Any]
    stop_reason: str
    evaluations: int
    seconds: float
    error: float
    amplification: float
    traits: Traits | None
    facts: Mapping[str, Any]

    @property
    def is_lost(self) -> bool:
        return not self.facts["loss"] <= _LOST

    @classmethod
    def of(cls, stored: Mapping[str, Any]) -> "Fit":
        traits = stored["traits"] and Traits(*stored["traits"])
        return cls(**{**stored, "window": _window(stored["window"]), "traits": traits})


@dataclass(frozen=True, eq=False)
class Course:
    """All that is known between two attempts. The rest of the run follows from it.

    Attributes:
        window: the next to be attempted, or None at the end.
        tried: the attempts so far from where that one starts.
        floor: the error below which more effort has been seen not to lead.
        spent_before_span: what had been spent when the window got its present length.
        cut_by: the limit that has made the run hurry, if any has.
        dropped: the integrals that are no longer enforced, with the reasons.
    """

    window: Window | None
    finished: tuple[Fit, ...] = ()
    tried: tuple[Fit, ...] = ()
    floor: float = 0.0
    spent: Spent = (0, 0.0)
    spent_before_span: Spent = (0, 0.0)
    cut_by: str | None = None
    dropped: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, stored: Mapping[str, Any]) -> "Course":
        """From what ``dataclasses.asdict`` gave, by way of JSON."""
        fits = {name: tuple(map(Fit.of, stored[name])) for name in ("finished", "tried")}
        spent = {name: tuple(stored[name]) for name in ("spent", "spent_before_span")}
        return cls(**{**stored, "window": _window(stored["window"]), **fits, **spent})


def _window(stored: Mapping[str, Any]) -> Window:
    return Window(**{**stored, "span": tuple(stored["span"])})
