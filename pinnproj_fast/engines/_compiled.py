"""Taylor mode under ``torch.compile``, on any device."""

import time
from dataclasses import replace

import torch
from torch import Tensor
from torch.fx.experimental.proxy_tensor import make_fx

from .._torch_internals import compiler_errors, has_usable_triton
from ..grids import Array
from ..loss import EquationTerm, Moments, Objective, Raw, Term, interpolate
from ._engine import Engine, Residuals, Unsupported
from ._replay import Evaluation, replayed_if_possible
from ._taylor import TaylorPlan
from ._taylor_residuals import TaylorResiduals


class CompiledEngine(Engine):
    name = "compiled"
    recompiles = True

    def __init__(self, dtype: str, device: str, backend: str = "inductor") -> None:
        super().__init__(dtype, device)
        self._backend = backend
        self._compiled_for: object = None

    def _prepare(self, objective: Objective) -> None:
        """What depends on the points is an argument of the graph, so that they may move."""
        started, terms = time.perf_counter(), objective.terms
        _refuse_numpy(objective)
        self._arguments = [x for term in terms for x in self._arguments_of(objective, term)]
        layout = objective.ansatz, objective.nodes, [_constants_of(term) for term in terms]
        if layout != self._compiled_for:
            try:
                self._compiled, self._compiled_for = self._compile(objective), layout
            except compiler_errors() as error:
                raise Unsupported(f"torch.compile failed: {str(error).splitlines()[0]}") from error
        self.compile_seconds += time.perf_counter() - started

    def _residuals_of(self, objective: Objective) -> Residuals:
        _refuse_numpy(objective)
        return TaylorResiduals(objective, self.dtype, self.device)

    def _loss_and_gradient(self, objective: Objective, parameters: Array) -> tuple[float, Array]:
        value, gradient = self._compiled(self._tensor(parameters), *self._arguments)
        return value.item(), gradient.to("cpu", torch.float64).numpy()

    def _arguments_of(self, objective: Objective, term: Term) -> list[Tensor]:
        """The network's inputs, the moments' interpolation matrix, and the term's own arrays."""
        plan, times = TaylorPlan.for_term(objective.ansatz, term), term.points[:, 0]
        needs_moments = term.needs_moments(objective.ansatz)
        tensors = [
            plan.inputs(term.points).to(self.dtype) if plan else times.new_empty(0),
            objective.nodes.interpolation(times) if needs_moments else times.new_empty(0),
            *_with_importance(term).arrays(),
        ]
        return [tensor.to(self.device).contiguous() for tensor in tensors]

    def _compile(self, objective: Objective) -> Evaluation:
        ansatz, nodes = objective.ansatz, objective.nodes
        in_time, rule = TaylorPlan.for_moments(ansatz), nodes.rule.to(self.device)
        node_inputs = in_time.inputs(nodes.points).to(self.device, self.dtype)
        terms = [_with_importance(term) for term in objective.terms]

        def loss_and_gradient(theta: Tensor, *arguments: Tensor) -> tuple[Tensor, Tensor]:
            theta, remaining = theta.detach().requires_grad_(), iter(arguments)
            if ansatz.targets:
                frames = in_time.read_frames(
                    in_time.propagate(theta, node_inputs), nodes.time_count
                )
                at_nodes = Moments.of(rule.sums(frames, _backend_for(self.device)))
            value = 0 * theta[0].double()  # A rank may have no points.
            for term in terms:
                inputs, matrix = next(remaining), next(remaining)
                term = term.map_arrays(lambda _: next(remaining))
                raw: Raw = []
                if plan := TaylorPlan.for_term(ansatz, term):
                    raw = plan.read_outputs([x.double() for x in plan.propagate(theta, inputs)])
                moments = interpolate(at_nodes, matrix) if term.needs_moments(ansatz) else None
                value = value + term.weight * term.pointwise_loss(ansatz, raw, moments).sum()
            return value.detach(), torch.autograd.grad(value, theta)[0]

        # Recording the backward pass first puts both in one graph. It also gives each engine code
        # of its own: Dynamo allows one function only a few compilations in a process.
        example = self._tensor(ansatz.network.initial_parameters(0)), *self._arguments
        graph = make_fx(loss_and_gradient)(*example)
        graph.graph.eliminate_dead_code()
        graph.recompile()
        compiled = torch.compile(graph, fullgraph=True, dynamic=False, backend=self._backend)
        compiled(*example)
        return replayed_if_possible(compiled, example)


def _refuse_numpy(objective: Objective) -> None:
    if any(isinstance(term, EquationTerm) and term.equation.uses_numpy for term in objective.terms):
        raise Unsupported("a Python function of the problem hands its coordinates to NumPy")


def _constants_of(term: Term) -> tuple[object, ...]:
    """What a graph holds of a term, and so needs a new compilation when it changes."""
    of_equation = (term.equation, term.sizes) if isinstance(term, EquationTerm) else ()
    return term.name, term.weight, len(term.points), *of_equation


def _with_importance(term: Term) -> Term:
    """Ones in place of None, so that the first resampling needs no compilation."""
    if term.importance is not None:
        return term
    return replace(term, importance=torch.ones_like(term.points[:, 0]))


def _backend_for(device: torch.device) -> str:
    """Off a GPU the sums stay plain operations, which the compiler fuses with their neighbours."""
    return "triton" if device.type == "cuda" and has_usable_triton() else "torch"
