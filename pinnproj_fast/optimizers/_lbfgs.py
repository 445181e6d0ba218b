"""L-BFGS whose recursion is one call to C++.

``torch.optim.LBFGS`` spends four small operations on each remembered step, which adds up to as much
as a fused loss evaluation. It also drops updates below an absolute threshold, and gives no reason
for stopping.
"""

from dataclasses import dataclass, replace

import numpy as np

from ._interface import Sample
from ._products import apply_lbfgs
from ._quasi_newton import LineSearchOptimizer, QuasiNewtonState
from ._vectors import Vector, dot, has_curvature


@dataclass(eq=False)
class LbfgsState(QuasiNewtonState):
    """The inverse Hessian as a ring of the latest steps s and changes y of the gradient."""

    pairs: Vector  # history × 2 × parameters
    curvatures: Vector  # s · y of each pair.
    scale: float


@dataclass(frozen=True)
class Lbfgs(LineSearchOptimizer[LbfgsState]):
    """Nocedal and Wright, Numerical Optimization, algorithm 7.5."""

    history: int
    name = "lbfgs"

    def init(self, parameters: Vector) -> LbfgsState:
        pairs = np.zeros((self.history, 2, parameters.size))
        return LbfgsState(updates=0, pairs=pairs, curvatures=np.zeros(self.history), scale=1.0)

    def direction(self, state: LbfgsState, gradient: Vector) -> Vector:
        count, newest = min(state.updates, self.history), (state.updates - 1) % self.history
        return apply_lbfgs(state.pairs, state.curvatures, count, newest, state.scale, -gradient)

    def update(self, state: LbfgsState, old: Sample, new: Sample) -> LbfgsState:
        step, change = new.parameters - old.parameters, new.gradient - old.gradient
        if not has_curvature(step, change):
            return state
        slot, curvature = state.updates % self.history, dot(step, change)
        state.is_overwritten = True
        state.pairs[slot, 0], state.pairs[slot, 1] = step, change
        state.curvatures[slot] = curvature
        return replace(state, updates=state.updates + 1, scale=curvature / dot(change, change))

    def recover(self, state: LbfgsState) -> LbfgsState:
        """The new state gets a ring of its own, so that this one can still be saved."""
        return self.init(state.pairs[0, 0])
