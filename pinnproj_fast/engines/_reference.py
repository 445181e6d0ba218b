"""The oracle: nested autograd, and the whole grid at every point's time."""

import numpy as np
import torch
from torch import Tensor

from ..equations import Derivative
from ..loss import Ansatz, Moments, Objective, Raw, Term
from ..models import Network, at_times
from ..problems import Array
from ._engine import Engine

# Network points in one chunk, times the neurons that each passes. Each order of derivative about
# triples the graph that is kept, so the chunk shrinks by as much.
_CHUNK_ACTIVATIONS = 60_000_000


class ReferenceEngine(Engine):
    name = "reference"
    uses_nodes = False

    def _prepare(self, objective: Objective) -> None:
        self._rule = objective.ansatz.grid_rule.to(self.device)
        self._terms = [term.map_arrays(lambda x: x.to(self.device)) for term in objective.terms]

    def _loss_and_gradient(self, objective: Objective, parameters: Array) -> tuple[float, Array]:
        theta = torch.tensor(parameters, dtype=self.dtype, device=self.device, requires_grad=True)
        ansatz, value, gradient = objective.ansatz, 0.0, np.zeros_like(parameters)
        for term in self._terms:
            rows = self._chunk_rows(ansatz, term)
            for start in range(0, len(term.points), rows):
                chunk = term.select(slice(start, start + rows))
                raw = _derivatives(ansatz.network, theta, chunk.points, term.derivatives(ansatz))
                moments = None
                if term.needs_moments(ansatz):
                    moments = self._exact_moments(ansatz.network, theta, chunk)
                part = term.weight * chunk.pointwise_loss(ansatz, raw, moments).sum()
                gradient += torch.autograd.grad(part, theta)[0].cpu().numpy()
                value += part.item()
        return value, gradient

    def _chunk_rows(self, ansatz: Ansatz, term: Term) -> int:
        cost = sum(3 ** sum(derivative) for derivative in term.derivatives(ansatz))
        if term.needs_moments(ansatz):
            cost += len(self._rule.cells) * 3 ** (term.time_order + 1)
        cost *= ansatz.fields.outputs
        return max(1, _CHUNK_ACTIVATIONS // (cost * sum(ansatz.network.layer_sizes)))

    def _exact_moments(self, network: Network, theta: Tensor, term: Term) -> Moments:
        points = at_times(term.points[:, 0], self._rule.cells)
        in_time = [(k, *[0] * len(self._rule.shape)) for k in range(term.time_order + 1)]
        found = _derivatives(network, theta, points, set(in_time))
        return Moments.of(self._rule.sums([torch.stack([x[d] for x in found]) for d in in_time]))


def _derivatives(network: Network, theta: Tensor, points: Tensor, wanted: set[Derivative]) -> Raw:
    if not wanted:
        return []
    points = points.detach().requires_grad_()
    return [_differentiate(value, points, wanted) for value in network(theta, points).unbind(-1)]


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
