"""L-BFGS whose recursion is one call to C++.

``torch.optim.LBFGS`` spends four small operations on each remembered step, which adds up to as much
as a fused loss evaluation. It also drops updates below an absolute threshold, and gives no reason
for stopping.
"""

import numpy as np

from .._extension import native
from ._search import Sample, State, Vector, dot, has_curvature, unit_descent


class Lbfgs:
    """The inverse Hessian as a ring of the latest steps s and changes y of the gradient."""

    def __init__(self, size: int, history: int) -> None:
        self._pairs = np.zeros((history, 2, size))
        self._curvatures = np.zeros(history)
        self._scale = 1.0
        self.updates = 0

    def direction(self, gradient: Vector) -> Vector:
        """−H g."""
        if not self.updates:
            return unit_descent(gradient)
        history = len(self._pairs)
        count, newest = min(self.updates, history), (self.updates - 1) % history
        return native.apply_lbfgs(
            self._pairs, self._curvatures, count, newest, self._scale, -gradient
        )

    def update(self, old: Sample, new: Sample) -> None:
        step, change = new.point - old.point, new.gradient - old.gradient
        if has_curvature(step, change):
            slot, curvature = self.updates % len(self._pairs), dot(step, change)
            self._pairs[slot, 0], self._pairs[slot, 1] = step, change
            self._curvatures[slot], self._scale = curvature, curvature / dot(change, change)
            self.updates += 1

    def recover(self) -> bool:
        """After a failed line search: forgets the history. False if there is none."""
        had_history, self.updates = self.updates > 0, 0
        return had_history

    def state(self) -> State:
        """It shares the ring, so it holds only until the next ``update``."""
        return {
            "pairs": self._pairs,
            "curvatures": self._curvatures,
            "scale": self._scale,
            "updates": self.updates,
        }

    def restore(self, state: State) -> None:
        self._pairs[:], self._curvatures[:] = state["pairs"], state["curvatures"]
        self._scale, self.updates = state["scale"], state["updates"]
