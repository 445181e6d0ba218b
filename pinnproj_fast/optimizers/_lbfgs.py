"""L-BFGS whose own work is two matrix-vector products a step.

``torch.optim.LBFGS`` spends four small operations on each remembered step, which adds up to as much
as a fused loss evaluation. It also drops updates below an absolute threshold, and gives no reason
for stopping.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ._line_search import strong_wolfe
from ._search import Sample, Search, Stop

# Called after each step, with whether the search is about to end for lack of progress. It returns
# whether it has changed the objective.
Review = Callable[[bool], bool]

# An update needs this cosine between the step and the change of gradient.
_LEAST_COSINE = 1e-10


class InverseHessian:
    """The compact form of Byrd, Nocedal and Schnabel, over a ring of steps s and changes y.

    With R the upper triangle of SᵀY and D its diagonal, H g = γ g + S p − γ Y q, where q = R⁻¹Sᵀg
    and p = R⁻ᵀ((D + γ YᵀY) q − γ Yᵀg). R⁻¹ gains a column with each pair, and loses a row and a
    column with the oldest, so it is kept as it is and never solved for.

    The long products use torch's threads: NumPy's would fight those for the cores.
    """

    def __init__(self, size: int, history: int) -> None:
        self._pairs = torch.zeros(history, 2, size, dtype=torch.float64)
        self._rows = self._pairs.view(-1, size)
        self._inverse_triangle = np.zeros((history, history))
        self._change_products = np.zeros((history, history))
        self._curvatures = np.zeros(history)
        self._scale = 1.0
        self._gradient_products = np.zeros((history, 2))  # Sᵀg and Yᵀg, for the current g.
        self.updates = 0

    def move_to(self, gradient: Tensor) -> None:
        self._gradient_products = (self._rows @ gradient).numpy().reshape(-1, 2)

    def update(self, old: Sample, new: Sample) -> None:
        """Takes in the step from ``old``, the current point, and moves to ``new``."""
        pair = torch.stack([new.point - old.point, new.gradient - old.gradient])
        (step_square, curvature), (_, change_square) = (pair @ pair.T).tolist()
        if not curvature > _LEAST_COSINE * step_square**0.5 * change_square**0.5 > 0:
            self.move_to(new.gradient)
            return
        slot = self.updates % len(self._pairs)
        self._pairs[slot] = pair
        before = self._gradient_products
        self.move_to(new.gradient)
        with_steps, with_changes = (self._gradient_products - before).T  # Sᵀy and Yᵀy.
        with_changes[slot] = change_square
        inverse = self._inverse_triangle
        inverse[slot] = inverse[:, slot] = 0
        inverse[:, slot] = inverse @ with_steps / -curvature
        inverse[slot, slot] = 1 / curvature
        self._change_products[slot] = self._change_products[:, slot] = with_changes
        self._curvatures[slot] = curvature
        self._scale = curvature / change_square
        self.updates += 1

    def direction(self, gradient: Tensor) -> Tensor:
        """−H g for the current gradient. Before any update, a step of length one downhill."""
        if not self.updates:
            return gradient / -gradient.norm()
        scale, (with_steps, with_changes) = self._scale, self._gradient_products.T
        q = self._inverse_triangle @ with_steps
        inner = self._curvatures * q + scale * (self._change_products @ q - with_changes)
        mix = np.stack([inner @ self._inverse_triangle, -scale * q], axis=1)
        return torch.addmv(gradient, self._rows.T, torch.from_numpy(mix).view(-1), beta=-scale, alpha=-1)


def minimize_lbfgs(search: Search, history: int, review: Review = lambda final: False) -> None:
    """Runs until ``search`` has a stop reason. The answer is ``search.best``."""
    size = search.best.point.numel()
    hessian = InverseHessian(size, history)

    def descend() -> None:
        nonlocal hessian
        current = search.restart()
        hessian.move_to(current.gradient)
        while not review(False):
            search.check_gradient(current)
            found = strong_wolfe(search.evaluate, current, hessian.direction(current.gradient), 1.0)
            if found is not None:
                hessian.update(current, found)
                current = found
            elif hessian.updates:
                hessian = InverseHessian(size, history)
            else:
                raise Stop("no_progress")

    with search.running():
        while True:
            try:
                descend()
            except Stop as stop:
                if stop.args[0] not in ("no_progress", "gradient_tolerance") or not review(True):
                    raise
