"""The fused C++ kernel. A step is three calls to it, and no call to torch."""

from collections.abc import Sequence
from math import comb

import numpy as np
import torch
from torch import Tensor

from ..ops._extension import native
from ..problems._grid import Array
from ._engine import NodeEngine, Unsupported
from ._loss import Loss, Moments
from ._series import Series
from ._settings import Settings
from ._tape import Tape
from ._taylor import TaylorPlan
from ._terms import Term

_NO_CURVES = np.zeros((0, 0))


class NativeEngine(NodeEngine):
    name = "native"
    growth = 1.25

    def __init__(self, loss: Loss, settings: Settings) -> None:
        if torch.device(settings.device).type != "cpu":
            raise Unsupported(f"it runs on the CPU, and the device is {settings.device}")
        if settings.width > native.MAX_WIDTH:
            raise Unsupported(f"it takes widths up to {native.MAX_WIDTH}, not {settings.width}")
        super().__init__(loss, settings)
        self._kernel = native.Network(list(loss.network.widths), self.dtype == torch.float64)
        self._terms = [self._record(term) for term in loss.terms]
        orders = range(loss.moment_order + 1)
        # From the channels of the time plan to time derivatives.
        self._units = np.array(list(self.time_plan.read([1.0] * len(orders)).values()))[:, None]
        # Derivative k of a square is Σ product_rule[k, i, j] · derivative i · derivative j.
        self._product_rule = np.array(
            [[[comb(k, i) * (i + j == k) for j in orders] for i in orders] for k in orders], float
        )
        self._use_nodes()

    def __call__(self, parameters: Tensor) -> tuple[float, Tensor]:
        theta, threads = parameters.numpy().astype(self.settings.dtype), torch.get_num_threads()
        if not self.loss.targets:
            value, gradient, _ = self._kernel.loss(theta, self._terms, _NO_CURVES, threads)
            return value, torch.from_numpy(gradient)
        channels = self._kernel.forward(theta, self._node_points, True, threads)
        with np.errstate(all="ignore"):  # The optimizer deals with a step that overflows.
            centred, curves = self._curves(channels)
            value, gradient, by_curves = self._kernel.loss(theta, self._terms, curves, threads)
            cotangents = self._pull_back_curves(centred, by_curves).astype(theta.dtype)
            cotangents = cotangents.reshape(channels.shape)
            gradient += self._kernel.backward(theta, self._node_points, cotangents, threads)
        return value, torch.from_numpy(gradient)

    def describe(self, parameters: Tensor) -> dict[str, object]:
        return {"instruction_set": native.instruction_set(), **super().describe(parameters)}

    # The next two use einsum, not BLAS, whose threads would fight the kernel's for the cores.
    def _curves(self, channels: Array) -> tuple[Array, Array]:
        """The centred derivatives at the nodes, and the Chebyshev series of μ, μ′, …, σ², σ²′, …"""
        raw = (channels[:, 0] * self._units).reshape(len(channels), self.nodes.time_count, -1)
        mean = np.einsum("ktq,q->kt", raw, self._shares)
        centred = raw - mean[..., None]
        products = np.einsum("itq,jtq->ijt", centred * self._shares, centred)
        variance = np.einsum("kij,ijt->kt", self._product_rule, products)
        return centred, np.einsum("kt,tc->kc", np.concatenate([mean, variance]), self._to_series)

    def _pull_back_curves(self, centred: Array, by_curves: Array) -> Array:
        by_moments = np.einsum("kc,tc->kt", by_curves, self._to_series)
        by_mean, by_variance = by_moments[: len(centred)], by_moments[len(centred) :]
        by_products = np.einsum("kij,kt->ijt", self._product_rule, 2 * by_variance)
        by_raw = np.einsum("ijt,jtq->itq", by_products, centred) + by_mean[..., None]
        return (by_raw * self._shares).reshape(len(centred), -1) * self._units

    def _use_nodes(self) -> None:
        self._node_points = self._points(self.time_plan, self.time_plan.inputs(self.nodes.points))
        self._shares = self.nodes.rule.shares.numpy()
        self._to_series = self.nodes.to_coefficients.numpy()

    def _propagate(self, parameters: Tensor, inputs: Tensor) -> Sequence[Tensor]:
        theta, points = self._array(parameters), self._points(self.time_plan, inputs)
        channels = self._kernel.forward(theta, points, False, torch.get_num_threads())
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
            moments = Moments(Series(curves[:count]), Series(curves[count:]))
        steps, columns = tape.finish(term.weight * self.loss.pointwise(term, raw, moments))
        times = self.nodes.to_unit(term.points[:, 0])
        table = torch.stack(columns) if columns else times.new_empty(0, len(times))
        return native.Term(points, steps, self._array(table), self._array(times))

    def _points(self, plan: TaylorPlan, inputs: Tensor) -> native.Points:
        return native.Points(self._array(inputs.transpose(1, 2)), plan.chains, plan.is_merged)

    def _array(self, values: Tensor) -> np.ndarray:
        return values.to(self.dtype).contiguous().numpy()
