"""The fused C++ kernel. The loss and its gradient are one call to it."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._extension import native
from ..problems._grid import Array
from ._engine import NodeEngine, Unsupported
from ._loss import Loss, Moments
from ._series import Series
from ._settings import Settings
from ._tape import Tape
from ._taylor import TaylorPlan
from ._terms import Term


class NativeEngine(NodeEngine):
    name = "native"
    growth = 1.15

    def __init__(self, loss: Loss, settings: Settings) -> None:
        if torch.device(settings.device).type != "cpu":
            raise Unsupported(f"it runs on the CPU, and the device is {settings.device}")
        if settings.width > native.MAX_WIDTH:
            raise Unsupported(f"it takes widths up to {native.MAX_WIDTH}, not {settings.width}")
        super().__init__(loss, settings)
        self._kernel = native.Network(list(loss.network.widths), self.dtype == torch.float64)
        self._terms = [self._record(term) for term in loss.terms]
        self._use_nodes()

    def __call__(self, parameters: Array) -> tuple[float, Array]:
        return self._kernel.loss(
            parameters, self._terms, self._kernel_nodes, torch.get_num_threads()
        )

    def describe(self, parameters: Array) -> dict[str, object]:
        return {"instruction_set": native.instruction_set(), **super().describe(parameters)}

    def _use_nodes(self) -> None:
        nodes, plan = self.nodes, self.time_plan
        points = self._points(plan, plan.inputs(nodes.points))
        arrays = nodes.rule.shares.numpy(), nodes.to_coefficients.numpy()
        self._kernel_nodes = native.Nodes(points, *arrays) if self.loss.targets else None

    def _propagate(self, parameters: Array, inputs: Tensor) -> Sequence[Tensor]:
        points = self._points(self.time_plan, inputs)
        channels = self._kernel.forward(parameters, points, torch.get_num_threads())
        return list(torch.from_numpy(channels[:, 0]))

    def _record(self, term: Term) -> native.Term:
        tape, plan = Tape(), self.plan_for(term)
        raw, points, moments = {}, None, None
        if plan is not None:
            raw = plan.read([tape.emit("output", k) for k in range(plan.channel_count)])
            points = self._points(plan, plan.inputs(term.points))
        if self.loss.needs_moments(term):
            count = self.loss.moment_order + 1
            curves = [tape.emit("curve", k) for k in range(2 * count)]
            halves = curves[:count], curves[count:]
            moments = Moments(*(Series(self.time_plan.read(half).values()) for half in halves))
        steps, columns = tape.finish(term.weight * self.loss.pointwise(term, raw, moments))
        times = self.nodes.to_unit(term.points[:, 0])
        table = torch.stack(columns) if columns else times.new_empty(0, len(times))
        return native.Term(points, steps, self._array(table), self._array(times))

    def _points(self, plan: TaylorPlan, inputs: Tensor) -> native.Points:
        return native.Points(self._array(inputs), plan.chains, plan.is_merged)

    def _array(self, values: Tensor) -> np.ndarray:
        return values.to(self.dtype).contiguous().numpy()
