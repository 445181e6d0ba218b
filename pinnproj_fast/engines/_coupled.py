"""All windows of a fit as one problem in least squares.

The parameters are each window's network, and then the numbers that they share. Two windows meet in
a seam: the state at the end of one, less that at the start of the next, is a residual like any.
"""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from ..grids import Array
from ..loss import Batch, Objective
from ..optimizers import BorderedMatrix, Linearisation
from ._engine import Engine, batch_losses, losses_by_name
from ._normal_equations import NormalEquations


class CoupledWindows:
    def __init__(self, engine: Engine, objectives: Sequence[Objective]) -> None:
        self.objectives = objectives
        self._engines = [engine, *(engine.twin() for _ in objectives[1:])]
        self._edges = [0, *accumulate(x.ansatz.network.size for x in objectives)]

    def split(self, parameters: Array) -> tuple[list[Array], Array]:
        *networks, shared = np.split(parameters, self._edges[1:])
        return networks, shared

    def values(self, window: int, batch: Batch, parameters: Array) -> Tensor:
        residuals = self._engines[window].residuals_of(self.objectives[window])
        return residuals.values(batch, self._own(window, parameters))

    def jacobian(self, window: int, batch: Batch, parameters: Array) -> Tensor:
        """By all the parameters, transposed. The latest linearisation is of no more use then."""
        residuals = self._engines[window].residuals_of(self.objectives[window])
        own = residuals.with_jacobian(batch, self._own(window, parameters))[1]
        whole = own.new_zeros(parameters.size, own.shape[1])
        self._add(whole, window, own)
        return whole

    def gaps(self, index: int, parameters: Array) -> list[Tensor]:
        """The residuals of each seam."""
        sides = [
            self.values(k, self._seams(k, index), parameters).chunk(2) for k in self._with_seams
        ]
        return [sides[k][0] - sides[k - 1][1] for k in self._with_seams[1:]]

    def term_losses(self, parameters: Array) -> dict[str, float]:
        """The loss term by term, summed over the windows."""
        totals = losses_by_name(
            (term, loss)
            for k, (engine, x) in enumerate(zip(self._engines, self.objectives, strict=True))
            for term, loss in batch_losses(engine.residuals_of(x), x, self._own(k, parameters))
        )
        if gaps := self.gaps(0, parameters):  # Only the differences across a seam count.
            totals["seam"] = sum(float(gap @ gap) for gap in gaps)
        return totals

    def linearise(self, index: int, parameters: Array) -> Linearisation:
        sides = []
        for k in self._with_seams:
            residuals = self._engines[k].residuals_of(self.objectives[k])
            rows = residuals.with_jacobian(self._seams(k, index), self._own(k, parameters))[1]
            sides.append(rows.clone().chunk(2, dim=1))
        parts = [
            NormalEquations(engine, x, x.batch(index, without=["seam"]), self._own(k, parameters))
            for k, (engine, x) in enumerate(zip(self._engines, self.objectives, strict=True))
        ]

        def combined(each: Sequence[tuple[float, Tensor]], at: Array) -> tuple[float, Tensor]:
            value, gradient = sum(x for x, _ in each), each[0][1].new_zeros(at.size)
            for k, (_, own) in enumerate(each):
                self._add(gradient, k, own)
            for k, gap in enumerate(self.gaps(index, at), start=1):
                self._add(gradient, k, sides[k][0] @ gap)
                self._add(gradient, k - 1, -sides[k - 1][1] @ gap)
                value += float(gap @ gap)
            return value, gradient

        def probe(at: Array) -> tuple[float, Tensor]:
            return combined([x.probe(self._own(k, at)) for k, x in enumerate(parts)], at)

        value, gradient = combined([(x.value, x.gradient) for x in parts], parameters)
        return Linearisation(value, gradient, self._matrix([x.matrix for x in parts], sides), probe)

    def _matrix(self, own: list[Tensor], sides: Sequence[Sequence[Tensor]]) -> BorderedMatrix:
        sizes = np.diff(self._edges).tolist()
        diagonal = [x[:n, :n] for x, n in zip(own, sizes, strict=True)]
        border = [x[n:, :n] for x, n in zip(own, sizes, strict=True)]
        corner = torch.stack([x[n:, n:] for x, n in zip(own, sizes, strict=True)]).sum(0)
        below = []
        for k in self._with_seams[1:]:
            start, end = sides[k][0][: sizes[k]], -sides[k - 1][1][: sizes[k - 1]]
            shared = sides[k][0][sizes[k] :] - sides[k - 1][1][sizes[k - 1] :]
            for window, rows in ((k, start), (k - 1, end)):
                diagonal[window].addmm_(rows, rows.T)
                border[window].addmm_(shared, rows.T)
            corner.addmm_(shared, shared.T)
            below.append(start @ end.T)
        return BorderedMatrix(diagonal, below, border, corner, corner.new_ones(len(corner)))

    @property
    def _with_seams(self) -> range:
        return range(len(self.objectives) if len(self.objectives) > 1 else 0)

    def _seams(self, window: int, index: int) -> Batch:
        objective = self.objectives[window]
        return objective.batch_of(objective.of_role("seam"), index)

    def _own(self, window: int, parameters: Array) -> Array:
        own = parameters[self._edges[window] : self._edges[window + 1]]
        return np.concatenate([own, parameters[self._edges[-1] :]])

    def _add(self, whole: Tensor, window: int, own: Tensor) -> None:
        first, last = self._edges[window : window + 2]
        whole[first:last] += own[: last - first]
        whole[self._edges[-1] :] += own[last - first :]
