"""``torch.optim.LBFGS`` one iteration at a time, for the reference engine."""

import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from .._errors import warn
from ._budget import Budget, LossFunction, Point, Sample
from ._interface import GradientOptimizer, State
from ._vectors import Vector

_TOLERANCE_CHANGE = 1e-9  # torch's default. It stops at a smaller step or gain.


class _AbandonedStep(Exception):
    """Torch gives a closure no other way to end its line search."""


@dataclass(frozen=True)
class TorchLbfgs(GradientOptimizer[torch.optim.LBFGS]):
    """The memory is torch's optimizer, which cannot be saved or moved to another loss."""

    history: int
    dtype: torch.dtype
    name = "lbfgs"

    def init(self, parameters: Vector) -> State[torch.optim.LBFGS]:
        memory = torch.optim.LBFGS(
            [torch.tensor(parameters, dtype=self.dtype, requires_grad=True)],
            max_iter=1,
            max_eval=sys.maxsize,
            tolerance_grad=0,
            tolerance_change=_TOLERANCE_CHANGE,
            history_size=self.history,
            line_search_fn="strong_wolfe",
        )
        return State(memory)

    def saved(self, state: State[torch.optim.LBFGS]) -> None:
        return None

    def restored(
        self, parameters: Vector, saved: Mapping[str, Any] | None, current: Point | None
    ) -> State[torch.optim.LBFGS]:
        warn("torch.optim.LBFGS goes on from the best point, without its history.")
        return self.init(parameters)

    def _advance(
        self, loss: LossFunction, budget: Budget, current: Sample, memory: torch.optim.LBFGS
    ) -> State[torch.optim.LBFGS]:
        (theta,) = memory.param_groups[0]["params"]
        values = theta.detach().numpy()  # A view, which follows torch's changes.
        values[:] = current.parameters
        # Torch begins each call by evaluating where it stands, which is known already.
        known: dict[bytes, Sample | None] = {values.tobytes(): current}

        def sample_here() -> Sample:
            if (key := values.tobytes()) not in known:
                known[key] = budget.evaluate(loss, values.astype(float))
            # Torch's line search cannot back off from a loss that is not finite.
            if (sample := known[key]) is None or sample.value == math.inf:
                raise _AbandonedStep
            return sample

        def closure() -> float:
            sample = sample_here()
            theta.grad = torch.tensor(sample.gradient, dtype=self.dtype)
            return sample.value

        try:
            memory.step(closure)
            moved = sample_here()
        except _AbandonedStep:
            return State(memory, current, budget.refusal or "not_finite")
        longest = np.abs(moved.parameters - current.parameters).max()
        if longest <= _TOLERANCE_CHANGE or abs(moved.value - current.value) < _TOLERANCE_CHANGE:
            return State(memory, current, "no_progress")
        return State(memory, moved)
