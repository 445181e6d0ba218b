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
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._cholesky import BorderedMatrix, Solve, factorise, largest_diagonal
from ._interface import Stop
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
    gradient: Tensor  # Jᵀr
    matrix: Tensor | BorderedMatrix  # JᵀJ, in its lower triangle.
    # |r|² and Jᵀr for the residuals at other parameters, but with this J.
    probe: Callable[[Vector], tuple[float, Tensor]]
    floor: float = 0.0  # A part of |r|² that no step is expected to remove, such as noise.


@dataclass(frozen=True)
class LevenbergMarquardtState:
    steps: int
    damping: float  # λ, over the largest diagonal entry of JᵀJ.


@dataclass(frozen=True)
class LevenbergMarquardt:
    """It remembers only the damping, so each step may have other points."""

    first_damping: float = 1e-4
    name = "levenberg-marquardt"

    def init(self, parameters: Vector) -> LevenbergMarquardtState:
        return LevenbergMarquardtState(0, self.first_damping)

    def step(
        self, local: Linearisation, parameters: Vector, state: LevenbergMarquardtState
    ) -> tuple[Vector, LevenbergMarquardtState]:
        """Parameters with a lower loss. It raises ``Stop`` if no damping gives any."""
        largest, damping = largest_diagonal(local.matrix), state.damping
        if not math.isfinite(largest + local.value):
            raise Stop("not_finite")
        for tried in range(_TRIES):
            if solve := factorise(local.matrix, damping * largest):
                value, found = _corrected_step(local, parameters, solve, damping * largest)
                if value < local.value:
                    damping = damping if tried else max(damping / 5, _LEAST_DAMPING)
                    return found, LevenbergMarquardtState(state.steps + 1, damping)
            damping *= 4
        raise Stop("no_progress")


def _corrected_step(
    local: Linearisation, start: Vector, solve: Solve, damping: float
) -> tuple[float, Vector]:
    def moved(step: Tensor) -> Vector:
        return start + step.cpu().numpy()

    best = step = -solve(local.gradient)
    value, gradient = local.probe(moved(step))
    history: deque[Tensor] = deque(maxlen=_MEMORY)
    useless = 0
    for _ in range(_CORRECTIONS):
        defect = gradient + damping * step
        shift = solve(defect)
        history.append(torch.stack([defect, shift, step - shift]))
        defects, shifts, corrected = torch.stack(list(history), dim=1)
        if (weights := _anderson_weights((defects @ shifts.T).cpu().numpy())) is None:
            break
        step = corrected.new_tensor(weights) @ corrected
        lower, gradient = local.probe(moved(step))
        is_useful = value - lower > (1 - _USEFUL) * abs(value - local.floor)
        useless = 0 if is_useful else useless + 1
        if lower < value:
            best, value = step, lower
        if useless == 2:
            break
    return value, moved(best)


def _anderson_weights(products: Vector) -> Vector | None:
    """They sum to one, and give the smallest mix of the defects with these inner products."""
    if not (np.isfinite(products).all() and (products.diagonal() > 0).all()):
        return None
    scales = products.diagonal() ** -0.5
    scaled = products * scales * scales[:, None] + 1e-10 * np.eye(len(scales))
    weights = scales * np.linalg.solve(scaled, scales)
    return weights / weights.sum()
