"""A run's history is a list of attempts. Each holds an action of the policy and what came of it.

Checkpoints store these values under the names of their fields.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from ...grids import Array
from ...loss import Window
from ...models import Network


class Cost(NamedTuple):
    evaluations: int = 0
    seconds: float = 0.0


class Traits(NamedTuple):
    """What makes a window's solution hard.

    Attributes:
        sizes: each field's standard deviation, or that of an earlier window if larger.
        spreads: how far each field strays from its level.
        winding: how much longer the solution's path in time is than the straight line between its
            ends, in those sizes. Growth and decay wind little. A wave winds by one in 3 radians.
        thinness: the share of the domain in which the steepest slopes lie.
        modes: how many Fourier modes a periodic axis needs.
        residual_extent: the share of the window in which most of the residual lies.
    """

    sizes: dict[str, float]
    spreads: dict[str, float]
    winding: float
    thinness: float
    modes: int
    residual_extent: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Action:
    """What the policy asks to be trained. Its limits count from the start of the run."""

    spent: Cost = field(default_factory=Cost)  # Before this action.
    max_evaluations: int | None = None
    max_seconds: float | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Attempt:
    stop_reason: str
    spent: Cost  # By the whole run, at the end of this attempt.


class Inquiry(NamedTuple):
    """The policy needs a measurement that is too costly to take after every attempt.

    ``name`` is the field of the latest attempt that is to hold it.
    """

    name: str
    attempt: int  # The index of the attempt whose solution is to be measured.


class Check(NamedTuple):
    """The true error of a solve's windows, from solving the equation that the error obeys."""

    attempt: int  # The index of the last window's attempt.
    error: float | None  # None if it could not be solved for.
    blame: tuple[float, ...]  # The share of the squared error that each window has caused.


class End(NamedTuple):
    stop_reason: str
    attempt: int  # The index of the attempt that gives the result.


class Tightening(NamedTuple):
    start: float
    end: float
    tolerance: float


@dataclass(frozen=True, eq=False, kw_only=True)
class WindowAction(Action):
    """One window of a solve. Other attempts are named by their indices in the history.

    Attributes:
        previous: the attempt that was accepted for the window before, whose end is this start.
        tried: the attempts so far from this start.
        source: the attempt whose network this one starts from, or None for an untrained one.
        goal: the error at which the attempt stops.
        floor: the error below which more effort has been seen not to lead.
        dropped: the integrals that are no longer enforced, with the reasons.
        spent_before_window: what had been spent before the first attempt from this start.
        spent_before_length: what had been spent when the window got its present length.
        hurried_by: the limit that has cut an earlier window short or made the windows longer.
        hurried_at: the attempt at which it first did, since the run last went back.
        first_hurried_at: the attempt at which any limit first did, in the whole run.
        revisits: the last attempt of the windows that the run has gone back to improve.
        fallbacks: the last attempt of each earlier result, which stands unless it is beaten.
        stand_ins: the same for results under a lower limit. They count only if the run stops short
            of the last time, so that it otherwise ends as an unbroken run would.
        tightenings: where a check has found that errors grow, the lower tolerances for those times.
    """

    window: Window
    previous: int | None = None
    tried: tuple[int, ...] = ()
    source: int | None = None
    goal: float = 0.0
    floor: float = 0.0
    dropped: Mapping[str, str] = field(default_factory=dict)
    spent_before_window: Cost = field(default_factory=Cost)
    spent_before_length: Cost = field(default_factory=Cost)
    hurried_by: str | None = None
    hurried_at: int | None = None
    first_hurried_at: int | None = None
    revisits: int | None = None
    fallbacks: tuple[int, ...] = ()
    stand_ins: tuple[int, ...] = ()
    tightenings: tuple[Tightening, ...] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class WindowAttempt(Attempt):
    """The best network of one attempt at a window.

    Attributes:
        adaptations: those of the attempt's last objective, as ``Objective.adaptations`` gives them.
        error: the relative error that this window adds, or 0 if the run has no tolerance.
        amplification: the relative error for each unit of √loss.
        traits: None if the run has no tolerance.
        facts: the window's part of the metrics.
        contradicted: the enforced integrals that the solution contradicts, with the reasons. It is
            None until the policy inquires.
        check: None until the policy inquires, which it does when the windows reach the last time.
    """

    action: WindowAction
    window: Window
    parameters: Array
    adaptations: Mapping[str, Any]
    error: float
    amplification: float
    traits: Traits | None
    facts: Mapping[str, Any]
    contradicted: Mapping[str, str] | None = None
    check: Check | None = None

    @property
    def dropped(self) -> Mapping[str, str]:
        dropped: Mapping[str, str] = self.adaptations["dropped"]
        return dropped


def chain_to(history: Sequence[WindowAttempt], last: int | None) -> list[WindowAttempt]:
    """The attempts whose windows lead from the first time up to the attempt ``last``, in order."""
    chain = []
    while last is not None:
        chain.append(history[last])
        last = history[last].action.previous
    return chain[::-1]


def total_error(chain: Sequence[WindowAttempt], end: float) -> float:
    """The root mean square error over the time. Each window keeps the errors of those before it.

    Time that no window has reached counts as wholly wrong.
    """
    carried = total = 0.0
    for attempt in chain:
        carried += attempt.error**2
        total += carried * attempt.window.length
    return math.sqrt((total + (end - chain[-1].window.span[1])) / (end - chain[0].window.span[0]))


@dataclass(frozen=True, eq=False)
class Piece:
    """One window of a fit, with its network once that has been trained."""

    window: Window
    network: Network | None = None  # Its size and span may differ from what the window asks for.
    parameters: Array | None = None
    nodes: tuple[int, ...] | None = None


class Score(NamedTuple):
    physics: float  # The loss of the equations and conditions, as a mean over the windows.
    misfit: float  # The root mean square, relative to how much the observations vary.


@dataclass(frozen=True, eq=False, kw_only=True)
class RoundAction(Action):
    """One round of a fit, which trains all windows and unknowns together for a few steps.

    Attributes:
        coefficients: the unknowns' present values.
        guesses: the coefficients from which the fit starts, or starts again.
        weight: of the mean squared misfit, relative to the physics.
        noise: for each observed field, its estimate, or how many times the stated noise it is.
        smoothness: for each unknown function, the amplitude and the rate of decay of its series.
        integrals: the fitted integrals at the first time, or None until they are enforced.
        is_held: the round trains the networks alone. The unknowns then move between rounds, by the
            misfits of the exact solution. At a jump the networks keep a residual, and unknowns that
            were trained with them would run toward values that make the jump cheaper.
        uses_all: every observation counts. Until the fit is near, only a sample of them does.
        scores: the score after each round with the present networks.
        stages: the last score with each earlier kind of network.
        staged_coefficients: the coefficients at the end of the latest of those stages.
        activations: those that have been tried, with the present one last.
        ends: how each earlier start of the fit has ended.
    """

    pieces: tuple[Piece, ...]
    coefficients: Array
    guesses: Array
    weight: float
    noise: Mapping[str, float]
    smoothness: Mapping[str, tuple[float, ...]]
    integrals: Mapping[str, float] | None = None
    is_held: bool = False
    uses_all: bool = False
    damping: float = 1e-4
    rounds: int = 0
    scores: tuple[Score, ...] = ()
    stages: tuple[Score, ...] = ()
    staged_coefficients: Array | None = None
    activations: tuple[str, ...] = ()
    ends: tuple[End, ...] = ()


class RoundReview(NamedTuple):
    """What a completed round measures.

    Attributes:
        noise, smoothness: the likeliest values for the fields of ``RoundAction``.
        resolution: the least relative change of the fields that the observations could show.
        standard_errors: those of the unknowns' coefficients.
        has_pattern: the misfit of some field is more than noise.
        is_sampled: some observations did not count.
        error, step: in a round that holds the unknowns, the networks' true error, and the change
            that leads to the best coefficients. They are None if the error cannot be solved for.
    """

    score: Score
    noise: Mapping[str, float]
    smoothness: Mapping[str, tuple[float, ...]]
    resolution: float
    standard_errors: Array
    has_pattern: bool
    is_sampled: bool
    error: float | None = None
    step: Array | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class RoundAttempt(Attempt):
    """Where one round of a fit has ended.

    Attributes:
        review: None if the round was cut short.
        traits: those of each window. It is None until the policy inquires.
        matching_integrals: the integrals at the first time that match the networks. It is None
            until the policy inquires.
        true_error: the networks' distance from the equations' solution. It is None until the policy
            inquires, and zero if it cannot be solved for.
    """

    action: RoundAction
    pieces: tuple[Piece, ...]
    coefficients: Array
    integrals: Mapping[str, float] | None
    damping: float
    has_targets: bool  # The fit has integrals to enforce, now or later.
    review: RoundReview | None
    traits: tuple[Traits, ...] | None = None
    matching_integrals: Mapping[str, float] | None = None
    true_error: float | None = None

    def continued(self) -> RoundAction:
        """The same action, but from where this round has ended."""
        return replace(
            self.action,
            spent=self.spent,
            pieces=self.pieces,
            coefficients=self.coefficients,
            integrals=self.integrals,
            damping=self.damping,
        )
