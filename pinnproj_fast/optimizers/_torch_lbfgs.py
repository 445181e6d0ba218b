"""``torch.optim.LBFGS`` one iteration at a time, for the reference engine."""

import math
import sys
from dataclasses import dataclass

import numpy as np
import torch

from ._interface import Evaluate, Sample, Stop
from ._vectors import Vector

_TOLERANCE_CHANGE = 1e-9  # torch's default. It stops at a smaller step or gain.


@dataclass(frozen=True)
class TorchLbfgs:
    """Its state is torch's optimizer, which cannot be saved or moved to another loss."""

    history: int
    dtype: torch.dtype
    name = "lbfgs"

    def init(self, parameters: Vector) -> torch.optim.LBFGS:
        return torch.optim.LBFGS(
            [torch.tensor(parameters, dtype=self.dtype, requires_grad=True)],
            max_iter=1,
            max_eval=sys.maxsize,
            tolerance_grad=0,
            tolerance_change=_TOLERANCE_CHANGE,
            history_size=self.history,
            line_search_fn="strong_wolfe",
        )

    def step(
        self, evaluate: Evaluate, current: Sample, state: torch.optim.LBFGS
    ) -> tuple[Sample, torch.optim.LBFGS]:
        (theta,) = state.param_groups[0]["params"]
        values = theta.detach().numpy()  # A view, which follows torch's changes.
        values[:] = current.parameters
        # torch begins each call by evaluating where it stands, which is known already.
        known = {values.tobytes(): current}

        def sample_here() -> Sample:
            if (key := values.tobytes()) not in known:
                known[key] = evaluate(values.astype(float))
            return known[key]

        def closure() -> float:
            sample = sample_here()
            if sample.value == math.inf:
                raise Stop("not_finite")  # torch's line search cannot back off from it.
            theta.grad = torch.tensor(sample.gradient, dtype=self.dtype)
            return sample.value

        state.step(closure)
        found = sample_here()
        longest = np.abs(found.parameters - current.parameters).max()
        if longest <= _TOLERANCE_CHANGE or abs(found.value - current.value) < _TOLERANCE_CHANGE:
            raise Stop("no_progress")
        return found, state
