"""A plain network's derivatives in one Taylor-mode pass: in C++ on a CPU, else in torch."""

from collections.abc import Sequence
from functools import lru_cache, reduce
from math import prod
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._extension import HAS_NATIVE, native
from .._host import on_host
from .._torch_internals import is_batched
from ..engines import TaylorPlan
from ..equations import Derivative
from ..models import Network
from ..ops import through_formula
from ._recognition import PlainNetwork


class _Plan(NamedTuple):
    taylor: TaylorPlan
    directions: Tensor  # The inputs' Taylor coefficients after the first, as channels × inputs.
    readout: Tensor  # From the outputs' channels to the derivatives.


@lru_cache(maxsize=64)
@on_host
def _plan(
    widths: tuple[int, ...],
    activation: str,
    orders: tuple[Derivative, ...],
    steps: tuple[float, ...],
) -> _Plan:
    """``steps`` are the lengths of the directions along the axes."""
    spans, periodic = ((-1.0, 1.0),) * widths[0], (False,) * widths[0]
    network = Network(spans, periodic, widths[1:-1], (), (1.0,) * widths[-1], activation)
    taylor = TaylorPlan(network, {*orders}, {})
    with torch.inference_mode(False):
        unit = taylor.inputs(torch.zeros(1, widths[0], dtype=torch.float64))[1:, :, 0]
        mixes = taylor.read(list(torch.eye(taylor.channel_count, dtype=torch.float64)))
        readout = [mixes[order] / prod(map(pow, steps, order)) for order in orders]
        return _Plan(taylor, unit * unit.new_tensor(steps), torch.stack(readout))


def fused(network: PlainNetwork, rows: Tensor, orders: Sequence[Derivative]) -> list[Tensor]:
    """Each derivative, shaped rows × outputs."""
    widths = rows.shape[1], *(len(bias) for _, bias in network.layers)
    plan = _plan(widths, network.activation, tuple(orders), _steps(network, orders))
    parameters = [x for layer in network.layers for x in layer]
    if HAS_NATIVE and rows.is_cpu and max(widths) <= native.MAX_WIDTH:
        kernel = native.Network(widths, rows.dtype == torch.float64, network.activation == "sine")
        return list(_Native.apply(plan, kernel, rows, *parameters))
    return _in_torch(plan, rows, parameters)


def _steps(network: PlainNetwork, orders: Sequence[Derivative]) -> tuple[float, ...]:
    """Mixed derivatives are differences of others, so the axes' steps must have like effects."""
    weight = network.layers[0][0].detach()
    if all(max(order) == sum(order) for order in orders):
        return (1.0,) * weight.shape[1]
    sizes = np.nan_to_num(weight.abs().amax(0).cpu().numpy(), nan=1, posinf=1)
    return tuple((2.0 ** -np.frexp(sizes)[1]).tolist())


def _inputs(plan: _Plan, rows: Tensor) -> Tensor:
    directions = plan.directions.to(rows)[..., None].expand(-1, -1, len(rows))
    return torch.cat([rows.T[None], directions])


def _in_torch(plan: _Plan, rows: Tensor, parameters: Sequence[Tensor]) -> list[Tensor]:
    flat = torch.cat([x.flatten() for x in parameters])
    channels = plan.taylor.propagate(flat, _inputs(plan, rows))
    mixes = (zip(mix, channels, strict=True) for mix in plan.readout.tolist())
    return [torch.stack([factor * x for factor, x in mix if factor]).sum(0).T for mix in mixes]


class _Native(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, plan: _Plan, kernel: Any, rows: Tensor, *parameters: Tensor) -> Any:
        flat = torch.cat([x.flatten() for x in parameters]).double().numpy()
        points = native.Points(_inputs(plan, rows).numpy(), plan.taylor.chains, False)
        channels = kernel.forward(flat, points, torch.get_num_threads())
        ctx.save_for_backward(rows, *parameters)
        ctx.call = plan, kernel, flat, points
        mix = plan.readout.numpy().astype(channels.dtype)
        # A product with zero would spread one channel's overflow to the others.
        found = (
            reduce(np.add, (factor * x for factor, x in zip(row, channels, strict=True) if factor))
            for row in mix
        )
        return tuple(torch.from_numpy(np.ascontiguousarray(x.T)) for x in found)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> Any:
        (plan, kernel, flat, points), (rows, *parameters) = ctx.call, ctx.saved_tensors
        needed = ctx.needs_input_grad[2:]
        if torch.is_grad_enabled() or any(map(is_batched, cotangents)):
            # The kernel's own gradient cannot be differentiated again.
            def formula(rows: Tensor, *parameters: Tensor) -> tuple[Tensor, ...]:
                return tuple(_in_torch(plan, rows, parameters))

            return None, None, *through_formula(formula, (rows, *parameters), needed, cotangents)
        given = np.stack([x.numpy(force=True).T for x in cotangents])
        channels = np.einsum(
            "dc,dop->cop", plan.readout.numpy().astype(given.dtype), given, order="C"
        )
        by_rows = np.empty(rows.shape[::-1], given.dtype) if needed[0] else None
        gradient = kernel.backward(flat, points, channels, by_rows, torch.get_num_threads())
        parts = torch.from_numpy(gradient).to(rows.dtype).split([x.numel() for x in parameters])
        found = [part.view(x.shape) for part, x in zip(parts, parameters, strict=True)]
        return None, None, None if by_rows is None else torch.from_numpy(by_rows).T, *found
