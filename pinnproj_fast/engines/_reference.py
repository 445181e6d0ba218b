"""The oracle: nested autograd, and the whole grid at every point's time."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from ..equations import Derivative, as_tensor
from ..grids import Array
from ..loss import Batch, Moments, Objective, Raw, Term
from ..models import Network, at_times
from ._engine import Engine, Residuals

# Network points in one chunk, times the neurons that each passes. Each order of derivative about
# triples the graph that is kept, so the chunk shrinks by as much.
_CHUNK_ACTIVATIONS = 60_000_000


class ReferenceEngine(Engine):
    name = "reference"
    uses_nodes = False

    def _prepare(self, objective: Objective) -> None:
        self._terms = _ExactTerms(objective, self.dtype, self.device)

    def _residuals_of(self, objective: Objective) -> Residuals:
        return _ExactTerms(objective, self.dtype, self.device)

    def _loss_and_gradient(self, objective: Objective, parameters: Array) -> tuple[float, Array]:
        return self._terms.loss_and_gradient(parameters)


class _ExactTerms:
    def __init__(self, objective: Objective, dtype: torch.dtype, device: torch.device) -> None:
        self._ansatz, self._dtype, self._device = objective.ansatz, dtype, device
        self._rule = objective.ansatz.grid_rule.to(device)
        self._terms = [term.map_arrays(lambda x: x.to(device)) for term in objective.terms]

    def loss_and_gradient(self, parameters: Array) -> tuple[float, Array]:
        theta, value, gradient = self._leaf(parameters), 0.0, np.zeros_like(parameters)
        for term in self._terms:
            for chunk in self._chunks(term, range(len(term.points))):
                losses = chunk.pointwise_loss(self._ansatz, *self._read(chunk, theta))
                part = term.weight * losses.sum()
                gradient += torch.autograd.grad(part, theta)[0].cpu().numpy()
                value += part.item()
        return value, gradient

    def values(self, batch: Batch, parameters: Array) -> Tensor:
        theta = self._leaf(parameters)
        return self._collect(batch, lambda chunk: self._residuals(chunk, theta).detach())

    def with_jacobian(self, batch: Batch, parameters: Array) -> tuple[Tensor, Tensor]:
        """Each point has its own copy of the parameters, so one backward pass gives every row."""

        def rows_of(chunk: Term) -> Tensor:
            theta = self._leaf(parameters).expand(len(chunk.points), -1)
            residuals = self._residuals(chunk, theta)
            rows = [
                torch.autograd.grad(x.sum(), theta, retain_graph=True, materialize_grads=True)[0]
                for x in residuals
            ]
            return torch.cat([residuals.detach()[..., None], torch.stack(rows)], dim=-1)

        found = self._collect(batch, rows_of)
        return found[:, 0], found[:, 1:].T

    def _collect(self, batch: Batch, function: Callable[[Term], Tensor]) -> Tensor:
        """The function's results are shaped residuals × points × …."""
        pairs = [(term, rows) for term, rows in zip(self._terms, batch, strict=True) if rows]
        parts = [torch.cat([*map(function, self._chunks(*pair))], dim=1) for pair in pairs]
        return torch.cat([part.flatten(0, 1) for part in parts])

    def _leaf(self, parameters: Array) -> Tensor:
        return torch.tensor(parameters, dtype=self._dtype, device=self._device, requires_grad=True)

    def _chunks(self, term: Term, rows: range) -> Iterator[Term]:
        ansatz = self._ansatz
        cost = sum(3 ** sum(derivative) for derivative in term.derivatives(ansatz))
        if term.needs_moments(ansatz):
            cost += len(self._rule.cells) * 3 ** (term.time_order + 1)
        cost *= ansatz.fields.outputs
        step = max(1, _CHUNK_ACTIVATIONS // (cost * sum(ansatz.network.layer_sizes)))
        return (term.select(slice(k, min(k + step, rows.stop))) for k in rows[::step])

    def _residuals(self, term: Term, theta: Tensor) -> Tensor:
        size = self._ansatz.network.size
        fitted = [x.double().expand(len(term.points)) for x in theta[..., size:].unbind(-1)]
        found = term.batch_residuals(self._ansatz, *self._read(term, theta[..., :size]), fitted)
        return torch.stack([as_tensor(x, term.points[:, 0]) for x in found])

    def _read(self, term: Term, theta: Tensor) -> tuple[Raw, Moments | None]:
        network = self._ansatz.network
        raw = _derivatives(network, theta, term.points, term.derivatives(self._ansatz))
        if not term.needs_moments(self._ansatz):
            return raw, None
        points = at_times(term.points[:, 0], self._rule.cells)
        in_time = [(k, *[0] * len(self._rule.shape)) for k in range(term.time_order + 1)]
        found = _derivatives(network, theta, points, set(in_time))
        frames = [torch.stack([x[d] for x in found]) for d in in_time]
        return raw, Moments.of(self._rule.sums(frames))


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
