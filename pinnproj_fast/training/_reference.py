"""The oracle: nested autograd, and the whole grid at every point's time."""

import numpy as np
import torch
from torch import Tensor

from ..models import at_times
from ..problems import Array, Derivative
from ._engine import Engine
from ._loss import Loss, Moments, Raw
from ._moments import SpaceRule
from ._settings import Settings
from ._terms import Term

# Network points in one chunk, times the neurons that each passes. Each order of derivative about
# triples the graph that is kept, so the chunk shrinks by as much.
_CHUNK_ACTIVATIONS = 60_000_000
_PROBE_TIMES = 64  # Only surveys of the residual use nodes, and never the loss.


class ReferenceEngine(Engine):
    name = "reference"

    def __init__(self, loss: Loss, settings: Settings, share: tuple[int, int] = (0, 1)) -> None:
        super().__init__(loss, settings, share)
        self._rule = SpaceRule(loss.grid, self.device)
        self.nodes = self._nodes(_PROBE_TIMES, max(loss.grid.shape))
        self._prepare()

    def __call__(self, parameters: Array) -> tuple[float, Array]:
        theta = torch.tensor(parameters, dtype=self.dtype, device=self.device, requires_grad=True)
        value, gradient = 0.0, np.zeros_like(parameters)
        for term in self._terms:
            rows = self._chunk_rows(term)
            for start in range(0, len(term.points), rows):
                chunk = term.select(slice(start, start + rows), self.device)
                raw = self._derivatives(theta, chunk.points, self.loss.derivatives_for(term))
                moments = self._exact(theta, chunk) if self.loss.needs_moments(term) else None
                part = term.weight * self.loss.pointwise(chunk, raw, moments).sum()
                gradient += torch.autograd.grad(part, theta)[0].cpu().numpy()
                value += part.item()
        return value, gradient

    def _prepare(self) -> None:
        self._terms = self._own_terms()

    def _chunk_rows(self, term: Term) -> int:
        cost = sum(3 ** sum(derivative) for derivative in self.loss.derivatives_for(term))
        if self.loss.needs_moments(term):
            cost += len(self._rule.cells) * 3 ** (term.time_order + 1)
        cost *= self.loss.fields.outputs
        return max(1, _CHUNK_ACTIVATIONS // (cost * sum(self.loss.network.widths)))

    def _exact(self, theta: Tensor, term: Term) -> Moments:
        points = at_times(term.points[:, 0], self._rule.cells)
        in_time = [(k, *[0] * len(self._rule.shape)) for k in range(term.time_order + 1)]
        found = self._derivatives(theta, points, set(in_time))
        return self._rule.moments([torch.stack([own[d] for own in found]) for d in in_time])

    def _derivatives(self, theta: Tensor, points: Tensor, wanted: set[Derivative]) -> Raw:
        if not wanted:
            return []
        points = points.detach().requires_grad_()
        outputs = self.loss.network(theta, points).unbind(-1)
        return [_differentiate(value, points, wanted) for value in outputs]


def _differentiate(
    value: Tensor, points: Tensor, wanted: set[Derivative]
) -> dict[Derivative, Tensor]:
    gradients: dict[Derivative, Tensor] = {}

    def derive(orders: Derivative) -> Tensor:
        if not any(orders):
            return value.double()
        axis = next(axis for axis, order in enumerate(orders) if order)
        lower = tuple(order - (i == axis) for i, order in enumerate(orders))
        if lower not in gradients:
            (gradients[lower],) = torch.autograd.grad(
                derive(lower).sum(), points, create_graph=True
            )
        return gradients[lower][..., axis]

    return {derivative: derive(derivative) for derivative in sorted(wanted)}
