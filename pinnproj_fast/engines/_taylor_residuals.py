"""Residuals and their Jacobian by Taylor mode in torch, on any device.

Nothing here is compiled. Matrix products take most of a least-squares step, and each time window
has other shapes, which would cost a compilation each.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..equations import as_tensor
from ..grids import Array
from ..loss import Batch, Moments, Objective, Raw
from ._taylor import TaylorPlan

Layers = Sequence[tuple[Tensor, Tensor]]  # As ``TaylorPlan.trace`` gives them.


class _Traced(NamedTuple):
    """A term's residuals, with all that they depend on."""

    residuals: list[Tensor]
    layers: Layers
    moments: Tensor | None  # At each point.
    fitted: Tensor  # The numbers that are fitted beside the network, with a copy for each point.
    interpolation: Tensor  # Node times × points.


class TaylorResiduals:
    def __init__(self, objective: Objective, dtype: torch.dtype, device: torch.device) -> None:
        ansatz, nodes = objective.ansatz, objective.nodes
        self._ansatz, self._dtype, self._device = ansatz, dtype, device
        self._in_time, self._rule = TaylorPlan.for_moments(ansatz), nodes.rule.to(device)
        self._node_inputs = self._in_time.inputs(nodes.points).to(device, dtype)
        self._terms = []
        for term in objective.terms:
            plan = TaylorPlan.for_term(ansatz, term)
            inputs = plan.inputs(term.points) if plan else torch.empty(0)
            matrix = nodes.interpolation(term.points[:, 0]).to(device)
            moved = term.map_arrays(lambda x: x.to(device))
            self._terms.append((moved, plan, inputs.to(device, dtype), matrix))

    def values(self, batch: Batch, parameters: Array) -> Tensor:
        theta, estimates = self._split(parameters)
        terms = self._trace(batch, theta, estimates, self._moments(theta)[0])
        return torch.cat([residual for term in terms for residual in term.residuals])

    def with_jacobian(self, batch: Batch, parameters: Array) -> tuple[Tensor, Tensor]:
        theta, estimates = self._split(parameters)
        sums, layers = self._moments(theta.requires_grad_())
        if sums is not None:
            curves = sums.flatten(0, 2)
            of_moments = torch.cat([_gradients(curve, layers) for curve in curves], dim=1)
        values, blocks = [], []
        for term in self._trace(batch, theta, estimates, sums):
            for residual in term.residuals:
                whole = residual.new_zeros(parameters.size, len(residual))
                block, by_fitted = whole.split([len(theta), len(estimates)])
                if len(estimates) and residual.requires_grad:
                    by_fitted += _cotangents(residual, [term.fitted])[0]
                if term.layers and residual.requires_grad:
                    block += _gradients(residual, term.layers)
                if term.moments is not None and residual.requires_grad:
                    by_moments = _cotangents(residual, [term.moments])[0].flatten(0, 2)
                    by_nodes = by_moments[:, None] * term.interpolation
                    block.addmm_(of_moments, by_nodes.flatten(0, 1))
                values.append(residual.detach())
                blocks.append(whole)
        return torch.cat(values), torch.cat(blocks, dim=1)

    def _split(self, parameters: Array) -> tuple[Tensor, Tensor]:
        whole, size = torch.tensor(parameters, device=self._device), self._ansatz.network.size
        return whole[:size].to(self._dtype), whole[size:]

    def _moments(self, theta: Tensor) -> tuple[Tensor | None, Layers]:
        if not self._ansatz.targets:
            return None, []
        channels, layers = self._in_time.trace(theta, self._node_inputs)
        times = self._node_inputs.shape[-1] // len(self._rule.cells)
        return self._rule.sums(self._in_time.read_frames(channels, times)), layers

    def _trace(
        self, batch: Batch, theta: Tensor, estimates: Tensor, sums: Tensor | None
    ) -> Iterator[_Traced]:
        for (whole, plan, inputs, matrix), own in zip(self._terms, batch, strict=True):
            rows = slice(own.start, own.stop)
            term, moments = whole.select(rows), None
            raw: Raw = []
            layers: Layers = []
            if plan is not None:
                channels, layers = plan.trace(theta, inputs[..., rows])
                raw = plan.read_outputs([channel.double() for channel in channels])
            if sums is not None and term.needs_moments(self._ansatz):
                moments = (sums.detach() @ matrix[:, rows]).requires_grad_(theta.requires_grad)
            at_points = None if moments is None else Moments.of(moments)
            fitted = estimates[:, None].repeat(1, len(own)).requires_grad_(theta.requires_grad)
            found = term.batch_residuals(self._ansatz, raw, at_points, fitted.unbind())
            residuals = [as_tensor(x, term.points[:, 0]) for x in found]
            yield _Traced(residuals, layers, moments, fitted, matrix[:, rows])


def _cotangents(values: Tensor, by: Sequence[Tensor]) -> Sequence[Tensor]:
    found = torch.autograd.grad(values.sum(), by, retain_graph=True, materialize_grads=True)
    return [x.detach() for x in found]  # Older versions of torch make zeros that need a gradient.


def _gradients(values: Tensor, layers: Layers) -> Tensor:
    """Parameters × values. Each value depends on its own run of the points, and on no others."""
    parts, cotangents = [], _cotangents(values, [product for _, product in layers])
    runs = len(values), layers[0][0].shape[-1] // max(1, len(values))
    for (inputs, _), cotangent in zip(layers, cotangents, strict=True):
        left, right = (x.detach().unflatten(-1, runs) for x in (cotangent, inputs))
        parts += [torch.einsum("covp,civp->oiv", left, right).flatten(0, 1), left[0].sum(-1)]
    return torch.cat(parts).double()
