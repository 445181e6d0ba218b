"""L-BFGS whose recursion is one call to C++.

``torch.optim.LBFGS`` spends four small operations on each remembered step, which adds up to as much
as a fused loss evaluation. It also drops updates below an absolute threshold, and gives no reason
for stopping.
"""

from collections.abc import Callable

import numpy as np

from .._extension import native
from ._line_search import strong_wolfe
from ._search import Sample, Search, Stop, Vector, dot

# Called after each step, with whether the search is about to end for lack of progress. It returns
# whether it has changed the objective.
Review = Callable[[bool], bool]

# An update needs this cosine between the step and the change of gradient.
_LEAST_COSINE = 1e-10


class InverseHessian:
    """A ring of the latest steps s and changes y of the gradient."""

    def __init__(self, size: int, history: int) -> None:
        self._pairs = np.empty((history, 2, size))
        self._curvatures = np.empty(history)
        self._scale = 1.0
        self.updates = 0

    def update(self, old: Sample, new: Sample) -> None:
        step, change = new.point - old.point, new.gradient - old.gradient
        curvature, change_square = dot(step, change), dot(change, change)
        if curvature > _LEAST_COSINE * dot(step, step) ** 0.5 * change_square**0.5 > 0:
            slot = self.updates % len(self._pairs)
            self._pairs[slot, 0], self._pairs[slot, 1] = step, change
            self._curvatures[slot], self._scale = curvature, curvature / change_square
            self.updates += 1

    def direction(self, gradient: Vector) -> Vector:
        """−H g. Before any update, a step of length one downhill."""
        if not self.updates:
            downhill = gradient / -np.abs(gradient).max()
            return downhill / dot(downhill, downhill) ** 0.5
        history = len(self._pairs)
        count, newest = min(self.updates, history), (self.updates - 1) % history
        return native.apply_lbfgs(
            self._pairs, self._curvatures, count, newest, self._scale, -gradient
        )


def minimize_lbfgs(search: Search, history: int, review: Review = lambda final: False) -> None:
    """Runs until ``search`` has a stop reason. The answer is ``search.best``."""
    hessian = InverseHessian(search.best.point.size, history)

    def descend() -> None:
        current = search.restart()
        while not review(False):
            search.check_gradient(current)
            found = strong_wolfe(search.evaluate, current, hessian.direction(current.gradient))
            if found is not None:
                hessian.update(current, found)
                current = found
            elif hessian.updates:
                hessian.updates = 0  # Forget the history, and try straight downhill.
            else:
                raise Stop("no_progress")

    with search.running():
        while True:
            try:
                descend()
            except Stop as stop:
                if stop.args[0] not in ("no_progress", "gradient_tolerance") or not review(True):
                    raise
