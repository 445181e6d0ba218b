"""Levenberg-Marquardt, with steps that are corrected for the curvature of the residuals.

The valleys of a network's loss are narrow and bent, so a straight step must be short. The step s
here instead solves Jᵀ r(θ + s) + λ s = 0: the damped problem with the true residuals, and with J
held where it was. Each correction reuses the factor of JᵀJ + λI, and so costs one forward pass. The
first does the work of the geodesic acceleration of Transtrum and Sethna (2012).
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ._budget import Budget, Point
from ._cholesky import BorderedMatrix, Solve, factorise, largest_diagonal
from ._interface import Optimizer, State, started
from ._vectors import Vector

MAX_LEAST_SQUARES_PARAMETERS = 6000  # The matrix and its factor then take 600 MB.

_LEAST_DAMPING = 1e-17
_TRIES, _CORRECTIONS = 24, 20
_MEMORY = 8  # Corrections that Anderson's method combines.
# The corrections end after two in a row that do not lower the loss to this fraction.
_USEFUL = 0.9


class Linearisation(NamedTuple):
    """Residuals r and their Jacobian J at one point."""

    value: float  # |r|²
    gradient: Tensor  # Jᵀr, the gradient of |r|² / 2.
    matrix: Tensor | BorderedMatrix  # JᵀJ, in its lower triangle.
    # |r|² and Jᵀr for the residuals at other parameters, but with this J.
    probe: Callable[[Vector], tuple[float, Tensor]]
    floor: float = 0.0  # A part of |r|² that no step is expected to remove, such as noise.


class LeastSquares(Protocol):
    """A sum of squares on numbered batches of points. Each step takes the next batch."""

    def linearise(self, batch: int, parameters: Vector) -> Linearisation: ...

    @property
    def batch_loss(self) -> Callable[[int, Vector], float] | None:
        """Judges a step on the next batch, to which it has not been fitted.

        If this is None, each step stands as the best point, with the loss on its own batch.
        """


@dataclass(frozen=True)
class Damping:
    steps: int
    damping: float  # λ, over the largest diagonal entry of JᵀJ.


@dataclass(frozen=True)
class LevenbergMarquardt(Optimizer[LeastSquares, Damping]):
    """The method remembers only its damping, so each step may have other points."""

    first_damping: float = 1e-4
    name = "levenberg-marquardt"

    def init(self, parameters: Vector) -> State[Damping]:
        return State(Damping(0, self.first_damping))

    def step(self, function: LeastSquares, budget: Budget, state: State[Damping]) -> State[Damping]:
        memory = state.memory
        batch_loss = function.batch_loss
        start = (state.current or budget.best).parameters
        if state.current is None and batch_loss is not None:
            budget.recent.clear()
            return started(memory, _judged(batch_loss, memory.steps, start, budget), budget)
        if not budget.allows_evaluation():
            return state.stopped(budget.refusal)
        budget.count()
        local = function.linearise(memory.steps, start)
        if budget.is_flat(2 * local.gradient.cpu().numpy()):
            return state.stopped("gradient_tolerance")

        search = _StepSearch(local, start, budget)
        if (damping := search.run(memory.damping)) is not None:
            memory = Damping(memory.steps + 1, damping)
        moved = None if damping is None else search.lowest
        if batch_loss is None:
            budget.best = search.lowest
        elif moved is not None:
            moved = _judged(batch_loss, memory.steps, moved.parameters, budget)
        if moved is not None:
            return State(memory, moved if moved.value < math.inf else budget.best)
        # A step takes some twenty evaluations, so a limit must not waste what it has gained so far.
        is_limited = budget.refusal in ("max_evaluations", "max_seconds")
        if is_limited and search.lowest.value < budget.best.value:
            budget.best = search.lowest
        return State(memory, state.current, budget.refusal or search.failure)


def _judged(
    batch_loss: Callable[[int, Vector], float], batch: int, parameters: Vector, budget: Budget
) -> Point | None:
    if not budget.allows_evaluation():
        return None
    value = batch_loss(batch, parameters)
    point = Point(parameters, value if math.isfinite(value) else math.inf)
    budget.count(point)
    return point


class _StepSearch:
    """The search for one step, over the damping and the corrections.

    Attributes:
        lowest: the best point on this step's batch so far.
        failure: the stop reason if no step is found although the budget allows more evaluations.
    """

    def __init__(self, local: Linearisation, start: Vector, budget: Budget) -> None:
        self._local = local
        self._start = start
        self._budget = budget
        self._largest = largest_diagonal(local.matrix)
        self.lowest = Point(start, local.value)
        self.failure = "no_progress" if math.isfinite(self._largest + local.value) else "not_finite"

    def run(self, damping: float) -> float | None:
        """Raises the damping until the loss falls. Returns the next step's damping, or None."""
        for tried in range(_TRIES if self.failure == "no_progress" else 0):
            if solve := factorise(self._local.matrix, damping * self._largest):
                self._correct(solve, damping * self._largest)
                if self._budget.refusal:
                    return None
                if self.lowest.value < self._local.value:
                    return damping if tried else max(damping / 5, _LEAST_DAMPING)
            damping *= 4
        return None

    def _correct(self, solve: Solve, damping: float) -> None:
        step = -solve(self._local.gradient)
        if (probed := self._probe(step)) is None:
            return
        value, gradient = probed
        history: deque[Tensor] = deque(maxlen=_MEMORY)
        useless = 0
        for _ in range(_CORRECTIONS):
            defect = gradient + damping * step
            shift = solve(defect)
            history.append(torch.stack([defect, shift, step - shift]))
            defects, shifts, corrected = torch.stack(list(history), dim=1)
            if (weights := _anderson_weights((defects @ shifts.T).cpu().numpy())) is None:
                return
            step = corrected.new_tensor(weights) @ corrected
            if (probed := self._probe(step)) is None:
                return
            lower, gradient = probed
            is_useful = value - lower > (1 - _USEFUL) * abs(value - self._local.floor)
            useless = 0 if is_useful else useless + 1
            value = min(value, lower)
            if useless == 2:
                return

    def _probe(self, step: Tensor) -> tuple[float, Tensor] | None:
        if not self._budget.allows_evaluation():
            return None
        self._budget.count()
        parameters = self._start + step.cpu().numpy()
        value, gradient = self._local.probe(parameters)
        if value < self.lowest.value:
            self.lowest = Point(parameters, value)
        return value, gradient


def _anderson_weights(products: Vector) -> Vector | None:
    """They sum to one, and give the smallest mix of the defects with these inner products."""
    if not (np.isfinite(products).all() and (products.diagonal() > 0).all()):
        return None
    scales = products.diagonal() ** -0.5
    scaled = products * scales * scales[:, None] + 1e-10 * np.eye(len(scales))
    weights = scales * np.linalg.solve(scaled, scales)
    return weights / weights.sum()
