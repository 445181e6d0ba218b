"""The fused C++ kernel. The loss and its gradient are one call to it."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._extension import native
from ..problems import Array
from ._engine import NodeEngine, Unsupported
from ._loss import Loss, Moments, Raw
from ._series import Series
from ._settings import Settings
from ._tape import Tape
from ._taylor import TaylorPlan
from ._terms import Term


class NativeEngine(NodeEngine):
    name = "native"
    growth = 1.15

    def __init__(self, loss: Loss, settings: Settings, share: tuple[int, int] = (0, 1)) -> None:
        if torch.device(settings.device).type != "cpu":
            raise Unsupported(f"it runs on the CPU, and the device is {settings.device}")
        if settings.width > native.MAX_WIDTH:
            raise Unsupported(f"it takes widths up to {native.MAX_WIDTH}, not {settings.width}")
        super().__init__(loss, settings, share)
        self._kernel = native.Network(list(loss.network.widths), self.dtype == torch.float64)
        self._prepare()

    def __call__(self, parameters: Array) -> tuple[float, Array]:
        return self._kernel.loss(
            parameters, self._terms, self._kernel_nodes, torch.get_num_threads()
        )

    def describe(self, parameters: Array) -> dict[str, object]:
        return {"instruction_set": native.instruction_set(), **super().describe(parameters)}

    def _prepare(self) -> None:
        self._terms = [self._record(term) for term in self._own_terms()]
        nodes, plan = self.nodes, self.time_plan
        points = self._points(plan, plan.inputs(nodes.points))
        arrays = nodes.rule.shares.numpy(), nodes.to_coefficients.numpy()
        self._kernel_nodes = native.Nodes(points, *arrays) if self.loss.targets else None

    def _propagate(self, plan: TaylorPlan, parameters: Array, inputs: Tensor) -> Sequence[Tensor]:
        points = self._points(plan, inputs)
        channels = self._kernel.forward(parameters, points, torch.get_num_threads())
        return list(torch.from_numpy(channels))

    def _record(self, term: Term) -> native.Term:
        tape, plan, outputs = Tape(), self.plan_for(term), range(self.loss.fields.outputs)
        raw: Raw = []
        points, moments = None, None
        if plan is not None:
            rows = range(0, plan.channel_count * len(outputs), len(outputs))
            raw = [plan.read([tape.emit("output", row + k) for row in rows]) for k in outputs]
            points = self._points(plan, plan.inputs(term.points))
        if self.loss.needs_moments(term):
            count = self.loss.moment_order + 1
            curves = [tape.emit("curve", k) for k in range(2 * count * len(outputs))]
            series = [
                Series(self.time_plan.read(curves[first : first + count]).values())
                for first in range(0, len(curves), count)
            ]
            moments = Moments(series[::2], series[1::2])
        try:
            pointwise = self.loss.pointwise(term, raw, moments)
        except (AttributeError, TypeError) as error:  # The equation has already run on tensors.
            raise Unsupported(f"the equation needs real tensors ({error})") from error
        steps, columns = tape.finish(term.weight * pointwise)
        times = self.nodes.to_unit(term.points[:, 0])
        table = torch.stack(columns) if columns else times.new_empty(0, len(times))
        return native.Term(points, steps, self._array(table), self._array(times))

    def _points(self, plan: TaylorPlan, inputs: Tensor) -> native.Points:
        return native.Points(self._array(inputs), plan.chains, plan.is_merged)

    def _array(self, values: Tensor) -> np.ndarray:
        return values.to(self.dtype).contiguous().numpy()
