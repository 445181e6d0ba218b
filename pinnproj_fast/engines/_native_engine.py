"""The fused C++ kernel. The loss and its gradient are one call to it."""

from __future__ import annotations  # The extension, whose types they name, may be missing.

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._extension import HAS_NATIVE, native
from ..grids import Array
from ..loss import Ansatz, Moments, NotRecordable, Objective, Program, Raw, Series, Tape, Term
from ..models import Network
from ._engine import Engine, Residuals, Unsupported, batch_losses, losses_by_name
from ._native_residuals import Buffer, NativeResiduals
from ._taylor import TaylorPlan


class NativeEngine(Engine):
    name = "native"

    def __init__(self, dtype: str, device: str) -> None:
        super().__init__(dtype, device)
        self._buffer = Buffer(self.dtype)  # For Jacobians.

    def describe(self) -> dict[str, object]:
        return {"instruction_set": native.instruction_set()}

    def term_losses(self, objective: Objective, parameters: Array) -> dict[str, float]:
        return losses_by_name(batch_losses(self.residuals_of(objective), objective, parameters))

    def _prepare(self, objective: Objective) -> None:
        self._kernel, self._nodes = self._kernel_and_nodes(objective)
        self._terms = [self._as_native(objective, term, False)[0] for term in objective.terms]

    def _residuals_of(self, objective: Objective) -> Residuals:
        kernel, nodes = self._kernel_and_nodes(objective)
        terms = [self._as_native(objective, term, True) for term in objective.terms]
        return NativeResiduals(kernel, terms, nodes, objective.nodes.to_coefficients, self._buffer)

    def _kernel_and_nodes(self, objective: Objective) -> tuple[native.Network, native.Nodes | None]:
        ansatz, nodes = objective.ansatz, objective.nodes
        if not HAS_NATIVE:
            raise Unsupported("this installation has no C++ kernels")
        if self.device.type != "cpu":
            raise Unsupported(f"it runs on the CPU, and the device is {self.device}")
        if (width := max(ansatz.network.layer_sizes)) > native.MAX_WIDTH:
            raise Unsupported(f"it takes widths up to {native.MAX_WIDTH}, not {width}")
        if not ansatz.targets:
            return self._kernel_for(ansatz.network), None
        plan = TaylorPlan.for_moments(ansatz)
        points = self._points(plan, plan.inputs(nodes.points))
        arrays = nodes.rule.weights.numpy(), nodes.to_coefficients.numpy()
        return self._kernel_for(ansatz.network), native.Nodes(points, *arrays)

    def _loss_and_gradient(self, objective: Objective, parameters: Array) -> tuple[float, Array]:
        return self._kernel.loss(parameters, self._terms, self._nodes, torch.get_num_threads())

    def _propagate(self, plan: TaylorPlan, parameters: Array, inputs: Tensor) -> Sequence[Tensor]:
        kernel, points = self._kernel_for(plan.network), self._points(plan, inputs)
        return list(torch.from_numpy(kernel.forward(parameters, points, torch.get_num_threads())))

    def _as_native(
        self, objective: Objective, term: Term, as_residuals: bool
    ) -> tuple[native.Term, Program]:
        plan = TaylorPlan.for_term(objective.ansatz, term)
        try:
            program = _record(objective.ansatz, term, plan, as_residuals)
        except NotRecordable as error:
            raise Unsupported(f"the native kernel has no rule for {error}") from error
        except (AttributeError, TypeError) as error:  # The equation has already run on tensors.
            raise Unsupported(f"the equation needs real tensors ({error})") from error
        for op in {step.op for step in program.instructions} - native.OPS:
            raise Unsupported(f"the native kernel has no rule for {op}")
        points = None if plan is None else self._points(plan, plan.inputs(term.points))
        times = objective.nodes.to_unit(term.points[:, 0])
        table = torch.stack(program.columns) if program.columns else times.new_empty(0, len(times))
        arrays, results = (self._array(table), self._array(times)), program.results * as_residuals
        return native.Term(points, program.instructions, *arrays, results), program

    def _kernel_for(self, network: Network) -> native.Network:
        is_double, is_sine = self.dtype == torch.float64, network.activation == "sine"
        return native.Network(list(network.layer_sizes), is_double, is_sine)

    def _points(self, plan: TaylorPlan, inputs: Tensor) -> native.Points:
        return native.Points(self._array(inputs), plan.chains, plan.is_merged)

    def _array(self, values: Tensor) -> np.ndarray:
        return values.to(self.dtype).contiguous().numpy()


def _record(ansatz: Ansatz, term: Term, plan: TaylorPlan | None, as_residuals: bool) -> Program:
    """The term's loss or residuals at a point, from the kernel's outputs and moment curves."""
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
    if as_residuals:
        fitted = [tape.emit("unknown", k) for k in range(len(ansatz.estimates))]
        return tape.finish(*term.batch_residuals(ansatz, raw, moments, fitted))
    return tape.finish(term.weight * term.pointwise_loss(ansatz, raw, moments))
