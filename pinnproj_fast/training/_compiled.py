"""Taylor mode under ``torch.compile``, on any device."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch._dynamo.exc import BackendCompilerFailed
from torch._inductor.exc import InductorError
from torch.fx.experimental.proxy_tensor import make_fx

from ..problems import Array
from ._engine import NodeEngine, Unsupported
from ._loss import Loss, Raw
from ._moments import interpolate
from ._settings import Settings
from ._terms import Term


class CompiledEngine(NodeEngine):
    name = "compiled"
    growth = 2.0  # Each change of the nodes costs a compilation.

    def __init__(
        self,
        loss: Loss,
        settings: Settings,
        share: tuple[int, int] = (0, 1),
        backend: str = "inductor",
    ) -> None:
        super().__init__(loss, settings, share)
        self._backend = backend
        self._compiled_for: object = None
        try:
            self._prepare()
        except (BackendCompilerFailed, InductorError) as error:
            raise Unsupported(f"torch.compile failed: {str(error).splitlines()[0]}") from error

    def __call__(self, parameters: Array) -> tuple[float, Array]:
        value, gradient = self._compiled(self._tensor(parameters), *self._arguments)
        return value.item(), gradient.to("cpu", torch.float64).numpy()

    def _prepare(self) -> None:
        """What depends on the points is an argument of the graph, so that they may move."""
        terms = self._own_terms()
        self._arguments = [tensor for term in terms for tensor in self._tensors_of(term)]
        layout = self.nodes, self.loss.defers, [len(term.points) for term in terms]
        if layout != self._compiled_for:
            self._compiled, self._compiled_for = self._compile(terms), layout

    def _tensors_of(self, term: Term) -> list[Tensor]:
        plan, times = self.plan_for(term), term.points[:, 0]
        tensors = [
            term.points,
            torch.ones_like(times) if term.emphasis is None else term.emphasis,
            plan.inputs(term.points).to(self.dtype) if plan else times.new_empty(0),
            self.nodes.interpolation(times)
            if self.loss.needs_moments(term)
            else times.new_empty(0),
            *term.targets.values(),
        ]
        return [tensor.contiguous() for tensor in tensors]

    def _compile(self, terms: Sequence[Term]) -> Callable[..., tuple[Tensor, Tensor]]:
        loss, nodes = self.loss, self.nodes
        node_inputs = self.time_plan.inputs(nodes.points).to(self.dtype)

        def loss_and_gradient(theta: Tensor, *arguments: Tensor) -> tuple[Tensor, Tensor]:
            theta, remaining = theta.detach().requires_grad_(), iter(arguments)
            if loss.targets:
                channels = self.time_plan.propagate(theta, node_inputs)
                at_nodes = nodes.rule.moments(self.time_derivatives(channels, nodes.time_count))
            value = 0 * theta[0].double()  # A rank may have no points.
            for term in terms:
                points, emphasis, inputs, matrix = (next(remaining) for _ in range(4))
                targets = {key: next(remaining) for key in term.targets}
                term = replace(term, points=points, emphasis=emphasis, targets=targets)
                raw: Raw = []
                if plan := self.plan_for(term):
                    raw = plan.read_outputs([x.double() for x in plan.propagate(theta, inputs)])
                moments = interpolate(at_nodes, matrix) if loss.needs_moments(term) else None
                value = value + term.weight * loss.pointwise(term, raw, moments).sum()
            return value.detach(), torch.autograd.grad(value, theta)[0]

        # Recording the backward pass first puts both in one graph. It also gives each engine code
        # of its own: Dynamo allows one function only a few compilations in a process.
        example = self._tensor(loss.network.initial_parameters(0)), *self._arguments
        graph = make_fx(loss_and_gradient)(*example)
        graph.graph.eliminate_dead_code()
        graph.recompile()
        compiled = torch.compile(graph, fullgraph=True, dynamic=False, backend=self._backend)
        compiled(*example)
        return compiled
