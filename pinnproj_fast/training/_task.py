"""What the loop needs of a solve and of a fit."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

from .._errors import require_choice, require_count
from ..conservation import Conserve, Laws
from ..engines import Engine
from ..loss import Objective
from ..optimizers import Budget, Optimizer, Point, Sample, State
from ..problems import Formulas, Problem, definition_of, restated
from ..results import Result
from ..settings import METHODS, Settings, resolve_settings
from .policy import Action, Attempt, Cost, End, Inquiry, Policy

T = TypeVar("T")
AnyAction = TypeVar("AnyAction", bound=Action)
AnyAttempt = TypeVar("AnyAttempt", bound=Attempt)


@dataclass(frozen=True, eq=False)
class Request:
    """The arguments of ``train`` that decide its result.

    Attributes:
        changes: the settings that differ from the preset's.
        formulas: the user's own targets, under "linear" and "quadratic".
        is_automatic: the user has named no integral, so any may be dropped.
        usable_laws: picks the balance laws that the run may use from those that were derived.
        trusts_frames: a target from data is enforced even if the frames do not determine it.
    """

    problem: Problem
    method: str
    conserve: Conserve
    preset: str
    seed: int
    changes: dict[str, Any]
    engine: str = "auto"
    formulas: Mapping[str, Formulas | None] = field(default_factory=dict)
    is_automatic: bool = False
    usable_laws: Callable[[Laws], Laws] = field(default=lambda laws: laws)
    trusts_frames: bool = False

    def restated(self, **changes: Any) -> "Request":
        """The same request for a problem that differs in these fields of its statement."""
        return replace(self, problem=restated(self.problem, **changes))

    def settings(self) -> Settings:
        """Checks the request, and gives the preset with its changes."""
        dimensions = definition_of(self.problem).dimensions
        require_choice("method", self.method, METHODS)
        require_count("seed", self.seed, 0, 2**63 - 1)
        return resolve_settings(self.preset, dimensions, self.changes)


class Clock:
    """The seconds that a run has trained. They leave out compilations and bookkeeping."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._origin = 0.0
        self.set(0.0)

    def __call__(self) -> float:
        return time.perf_counter() - self._engine.compile_seconds - self._origin

    def set(self, seconds: float) -> None:
        self._origin += self() - seconds

    @contextmanager
    def paused(self) -> Iterator[None]:
        seconds = self()
        try:
            yield
        finally:
            self.set(seconds)


class Training(ABC):
    """One attempt in progress: an optimizer at work on a loss, within a budget."""

    def __init__(self, optimizer: Optimizer[Any, Any], budget: Budget, clock: Clock) -> None:
        self.optimizer = optimizer
        self.budget = budget
        self.clock = clock
        self.state: State[Any] = optimizer.init(budget.best.parameters)

    @property
    def spent(self) -> Cost:
        return Cost(self.budget.evaluations, self.clock())

    @abstractmethod
    def step(self) -> None: ...

    @abstractmethod
    def adapt(self) -> str | None:
        """Makes the changes that are due between two steps, and gives any reason to stop."""

    def recover(self, reason: str) -> bool:
        """Changes the loss so that training can go on despite this reason, if that is possible."""
        return False

    @abstractmethod
    def term_losses(self) -> dict[str, float]:
        """The loss of each term at the best point, by the term's name."""

    def snapshot(self) -> dict[str, Any]:
        """All that has changed since the attempt began. It shares the optimizer's arrays."""
        memory = self.optimizer.saved(self.state)
        return {
            "spent": self.spent,
            "best": self.budget.best,
            "recent": list(self.budget.recent),
            "current": None if memory is None else self.state.current,
            "memory": memory,
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        budget = self.budget
        budget.evaluations, seconds = snapshot["spent"]
        self.clock.set(seconds)
        best, current = (
            point and (Sample if "gradient" in point else Point)(**point)
            for point in (snapshot["best"], snapshot["current"])
        )
        if best.parameters.shape != budget.best.parameters.shape:
            raise ValueError("its parameters have the wrong shape")
        budget.best = best
        budget.recent.extend(snapshot["recent"])
        self.state = self.optimizer.restored(best.parameters, snapshot["memory"], current)


class Task(ABC, Generic[AnyAction, AnyAttempt]):
    """A solve or a fit: it turns the policy's actions into losses, and trainings into attempts.

    Attributes:
        first_objective: the objective of the first window that a fresh run attempts.
        choices: what tells this run from another on the same problem, apart from its settings.
        warnings: what is known to be wrong before any training.
    """

    request: Request
    settings: Settings
    policy: Policy[AnyAction, AnyAttempt]
    engine: Engine
    engine_note: str | None
    clock: Clock
    first_objective: Objective
    choices: Mapping[str, Any]
    warnings: Sequence[str] = ()

    @abstractmethod
    def build(self, history: Sequence[AnyAttempt], action: AnyAction) -> Training: ...

    @abstractmethod
    def measure(self, action: AnyAction, training: Any, stop_reason: str) -> AnyAttempt:
        """What has come of the training that ``build`` gave for this action."""

    @abstractmethod
    def answer(self, history: Sequence[AnyAttempt], training: Any, inquiry: Inquiry) -> Any:
        """The measurement that the policy asks for. The training is the latest attempt's."""

    @abstractmethod
    def result(self, history: Sequence[AnyAttempt], end: End, facts: dict[str, Any]) -> Result:
        """The result with its verdict. ``facts`` are the metrics that every run has."""

    def lead(self, run: Callable[[], T]) -> T:
        """Calls ``run`` on one rank while any others work for it, and gives all its value."""
        return run()
