"""JᵀJ and Jᵀr of a batch, in blocks, so that memory does not grow with the points."""

import math

import torch
from torch import Tensor

from ..grids import Array
from ..loss import Batch, Objective
from ._engine import Engine

_BLOCK_BYTES = 256 << 20
# Torch has no symmetric product, and SciPy's runs on threads of its own, which fight the kernel's.
# Panels this wide skip most of the upper triangle, and still let BLAS run near its full speed.
_PANEL = 96


class NormalEquations:
    """Linearises the residuals r at one θ, as r + J · step.

    A Jacobian that fits in one block is kept. A larger one is computed again when it is needed,
    which costs little beside JᵀJ at that size.

    Attributes:
        value: |r|².
        gradient: Jᵀr, half of that value's gradient.
        matrix: JᵀJ. Only its lower triangle is set.
    """

    def __init__(
        self, engine: Engine, objective: Objective, batch: Batch, parameters: Array
    ) -> None:
        self._residuals, self._parameters = engine.residuals_of(objective), parameters
        size, rows = parameters.size, sum(map(len, batch)) * objective.ansatz.fields.outputs
        count = max(1, math.ceil(8 * size * rows / _BLOCK_BYTES))
        self._blocks = [batch.part(k, count) for k in range(count)]
        self.matrix = torch.zeros(size, size, dtype=torch.float64, device=engine.device)
        self.value, self.gradient = 0.0, self.matrix.new_zeros(size)
        for block in self._blocks:
            values, self._jacobian = self._residuals.with_jacobian(block, parameters)
            _add_lower_product(self.matrix, self._jacobian)
            self.gradient.addmv_(self._jacobian, values)
            self.value += float(values @ values)

    def probe(self, parameters: Array) -> tuple[float, Tensor]:
        """|r|² and Jᵀr for the residuals at other parameters, but with this J."""
        value, gradient = 0.0, torch.zeros_like(self.gradient)
        for block in self._blocks:
            if len(self._blocks) > 1:
                _, self._jacobian = self._residuals.with_jacobian(block, self._parameters)
            values = self._residuals.values(block, parameters)
            gradient.addmv_(self._jacobian, values)
            value += float(values @ values)
        return value, gradient


def _add_lower_product(matrix: Tensor, rows: Tensor) -> None:
    step = _PANEL * math.ceil(len(rows) / (16 * _PANEL))
    for start in range(0, len(rows), step):
        panel = slice(start, start + step)
        matrix[start:, panel].addmm_(rows[start:], rows[panel].T)
