"""Taylor mode under ``torch.compile``, on any device."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch._dynamo.exc import BackendCompilerFailed
from torch._inductor.exc import InductorError
from torch.fx.experimental.proxy_tensor import make_fx

from ..problems._grid import Array
from ._engine import NodeEngine, Unsupported
from ._loss import Loss
from ._moments import interpolate
from ._settings import Settings


class CompiledEngine(NodeEngine):
    name = "compiled"
    growth = 2.0  # Each change of the nodes costs a compilation.

    def __init__(self, loss: Loss, settings: Settings, backend: str = "inductor") -> None:
        super().__init__(loss, settings)
        self._backend = backend
        self._terms = [term.select(slice(None), self.device) for term in loss.terms]
        self._plans = [self.plan_for(term) for term in loss.terms]
        try:
            self._use_nodes()
        except (BackendCompilerFailed, InductorError) as error:
            raise Unsupported(f"torch.compile failed: {str(error).splitlines()[0]}") from error

    def __call__(self, parameters: Array) -> tuple[float, Array]:
        value, gradient = self._compiled(self._tensor(parameters))
        return value.item(), gradient.to("cpu", torch.float64).numpy()

    def _propagate(self, parameters: Array, inputs: Tensor) -> Sequence[Tensor]:
        return self.time_plan.propagate(self._tensor(parameters), inputs.to(self.dtype))

    def _tensor(self, parameters: Array) -> Tensor:
        return torch.from_numpy(parameters).to(self.device, self.dtype)

    def _use_nodes(self) -> None:
        loss, nodes = self.loss, self.nodes
        node_inputs = self.time_plan.inputs(nodes.points).to(self.dtype)
        prepared = [
            (
                term,
                plan,
                plan.inputs(term.points).to(self.dtype) if plan else None,
                nodes.interpolation(term.points[:, 0]) if loss.needs_moments(term) else None,
            )
            for term, plan in zip(self._terms, self._plans, strict=True)
        ]

        def loss_and_gradient(theta: Tensor) -> tuple[Tensor, Tensor]:
            theta = theta.detach().requires_grad_()
            if loss.targets:
                channels = self.time_plan.propagate(theta, node_inputs)
                at_nodes = nodes.rule.moments(self.time_derivatives(channels, nodes.time_count))
            parts = []
            for term, plan, inputs, matrix in prepared:
                raw = {}
                if plan is not None and inputs is not None:
                    raw = plan.read([x.double() for x in plan.propagate(theta, inputs)])
                moments = None if matrix is None else interpolate(at_nodes, matrix)
                parts.append(term.weight * loss.pointwise(term, raw, moments).sum())
            value = torch.stack(parts).sum()
            return value.detach(), torch.autograd.grad(value, theta)[0]

        # Recording the backward pass first puts both in one graph. It also gives each engine code
        # of its own: Dynamo allows one function only a few compilations in a process.
        example = self._tensor(loss.network.initial_parameters(0))
        graph = make_fx(loss_and_gradient)(example)
        graph.graph.eliminate_dead_code()
        graph.recompile()
        self._compiled = torch.compile(graph, fullgraph=True, dynamic=False, backend=self._backend)
        self._compiled(example)
