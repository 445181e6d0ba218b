"""The fused C++ kernel. The loss and its gradient are one call to it."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._extension import native
from ..loss import Ansatz, Moments, NotRecordable, Objective, Program, Raw, Series, Tape, Term
from ..models import Network
from ..problems import Array
from ._engine import Engine, Unsupported
from ._taylor import TaylorPlan


class NativeEngine(Engine):
    name = "native"

    def describe(self) -> dict[str, object]:
        return {"instruction_set": native.instruction_set()}

    def _prepare(self, objective: Objective) -> None:
        ansatz, nodes = objective.ansatz, objective.nodes
        if self.device.type != "cpu":
            raise Unsupported(f"it runs on the CPU, and the device is {self.device}")
        if (width := max(ansatz.network.layer_sizes)) > native.MAX_WIDTH:
            raise Unsupported(f"it takes widths up to {native.MAX_WIDTH}, not {width}")
        self._kernel = self._kernel_for(ansatz.network)
        self._terms = [self._as_native(objective, term) for term in objective.terms]
        self._nodes = None
        if ansatz.targets:
            plan = TaylorPlan.for_moments(ansatz)
            points = self._points(plan, plan.inputs(nodes.points))
            arrays = nodes.rule.weights.numpy(), nodes.to_coefficients.numpy()
            self._nodes = native.Nodes(points, *arrays)

    def _loss_and_gradient(self, objective: Objective, parameters: Array) -> tuple[float, Array]:
        return self._kernel.loss(parameters, self._terms, self._nodes, torch.get_num_threads())

    def _propagate(self, plan: TaylorPlan, parameters: Array, inputs: Tensor) -> Sequence[Tensor]:
        kernel, points = self._kernel_for(plan.network), self._points(plan, inputs)
        return list(torch.from_numpy(kernel.forward(parameters, points, torch.get_num_threads())))

    def _as_native(self, objective: Objective, term: Term) -> native.Term:
        plan = TaylorPlan.for_term(objective.ansatz, term)
        try:
            program = _record(objective.ansatz, term, plan)
        except NotRecordable as error:
            raise Unsupported(f"the native kernel has no rule for {error}") from error
        except (AttributeError, TypeError) as error:  # The equation has already run on tensors.
            raise Unsupported(f"the equation needs real tensors ({error})") from error
        for op in {step.op for step in program.instructions} - native.OPS:
            raise Unsupported(f"the native kernel has no rule for {op}")
        points = None if plan is None else self._points(plan, plan.inputs(term.points))
        times = objective.nodes.to_unit(term.points[:, 0])
        table = torch.stack(program.columns) if program.columns else times.new_empty(0, len(times))
        return native.Term(points, program.instructions, self._array(table), self._array(times))

    def _kernel_for(self, network: Network) -> native.Network:
        return native.Network(list(network.layer_sizes), self.dtype == torch.float64)

    def _points(self, plan: TaylorPlan, inputs: Tensor) -> native.Points:
        return native.Points(self._array(inputs), plan.chains, plan.is_merged)

    def _array(self, values: Tensor) -> np.ndarray:
        return values.to(self.dtype).contiguous().numpy()


def _record(ansatz: Ansatz, term: Term, plan: TaylorPlan | None) -> Program:
    """The term's loss at one point, from the kernel's output rows and its moment curves."""
    tape, outputs, moments = Tape(), range(ansatz.fields.outputs), None
    raw: Raw = []
    if plan is not None:
        rows = range(0, plan.channel_count * len(outputs), len(outputs))
        raw = [plan.read([tape.emit("output", row + k) for row in rows]) for k in outputs]
    if term.needs_moments(ansatz):
        in_time, count = TaylorPlan.for_moments(ansatz), ansatz.moment_order + 1
        curves = [tape.emit("curve", k) for k in range(2 * count * len(outputs))]
        series = [
            Series(in_time.read(curves[first : first + count]).values())
            for first in range(0, len(curves), count)
        ]
        moments = Moments(means=series[::2], variances=series[1::2])
    return tape.finish(term.weight * term.pointwise_loss(ansatz, raw, moments))
