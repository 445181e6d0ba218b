"""L-BFGS whose recursion is one call to C++.

``torch.optim.LBFGS`` spends four small operations on each remembered step, which adds up to as much
as a fused loss evaluation. It also drops updates below an absolute threshold, and gives no reason
for stopping.
"""

from dataclasses import dataclass, replace

import numpy as np

from ._budget import Sample
from ._interface import State
from ._products import apply_lbfgs
from ._quasi_newton import InverseHessian, LineSearchOptimizer
from ._vectors import Vector, dot, has_curvature


@dataclass(eq=False)
class LbfgsMemory(InverseHessian):
    """The inverse Hessian as a ring of the latest steps s and changes y of the gradient."""

    pairs: Vector  # history × 2 × parameters
    curvatures: Vector  # s · y of each pair.
    scale: float


@dataclass(frozen=True)
class Lbfgs(LineSearchOptimizer[LbfgsMemory]):
    """Nocedal and Wright, Numerical Optimization, algorithm 7.5."""

    history: int
    name = "lbfgs"

    def init(self, parameters: Vector) -> State[LbfgsMemory]:
        pairs = np.zeros((self.history, 2, parameters.size))
        return State(LbfgsMemory(0, pairs, curvatures=np.zeros(self.history), scale=1.0))

    def direction(self, memory: LbfgsMemory, gradient: Vector) -> Vector:
        count, newest = min(memory.updates, self.history), (memory.updates - 1) % self.history
        return apply_lbfgs(memory.pairs, memory.curvatures, count, newest, memory.scale, -gradient)

    def update(self, memory: LbfgsMemory, old: Sample, new: Sample) -> LbfgsMemory:
        step, change = new.parameters - old.parameters, new.gradient - old.gradient
        if not has_curvature(step, change):
            return memory
        slot, curvature = memory.updates % self.history, dot(step, change)
        memory.is_overwritten = True
        memory.pairs[slot, 0], memory.pairs[slot, 1] = step, change
        memory.curvatures[slot] = curvature
        return replace(memory, updates=memory.updates + 1, scale=curvature / dot(change, change))

    def recover(self, memory: LbfgsMemory) -> LbfgsMemory:
        """The new memory gets a ring of its own, so that this one can still be saved."""
        return self.init(memory.pairs[0, 0]).memory
