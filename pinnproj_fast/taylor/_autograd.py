"""The derivatives of any function that treats each row by itself, by nested autograd."""

from collections.abc import Callable, Sequence
from functools import cache

import torch
from torch import Tensor

from ..equations import Derivative


def by_autograd(
    function: Callable[..., Tensor], inputs: Sequence[Tensor], orders: Sequence[Derivative]
) -> list[Tensor]:
    """``inputs`` are one tensor of rows, or their columns apart."""
    is_recorded, is_apart = torch.is_grad_enabled(), len(inputs) > 1
    with torch.inference_mode(False), torch.enable_grad():
        # Only the columns that are differentiated get a gradient: a model's time is costly.
        used = [
            any(order[k] if is_apart else any(order) for order in orders)
            for k in range(len(inputs))
        ]
        inputs = [_as_input(x) if is_used else x for x, is_used in zip(inputs, used, strict=True)]
        result = function(*inputs)
        parts = torch.view_as_real(result) if result.is_complex() else result
        outputs = parts.reshape(len(parts), parts.shape[1:].numel()).unbind(1)

        @cache
        def slopes(output: int, order: Derivative) -> Sequence[Tensor]:
            u, by = derivative(output, order), [x for x, y in zip(inputs, used, strict=True) if y]
            found = iter(
                torch.autograd.grad(u.sum(), by, create_graph=True, materialize_grads=True)
                if u.requires_grad
                else map(torch.zeros_like, by)
            )
            return (
                [next(found).flatten() if y else u for y in used]
                if is_apart
                else next(found).unbind(1)
            )

        def derivative(output: int, order: Derivative) -> Tensor:
            if not any(order):
                return outputs[output]
            axis = max(k for k, count in enumerate(order) if count)
            return slopes(output, tuple(n - (k == axis) for k, n in enumerate(order)))[axis]

        found = []
        for order in orders:
            columns = [derivative(k, order) for k in range(len(outputs))]
            values = (
                (torch.stack(columns, 1) if columns[1:] else columns[0])
                .reshape(parts.shape)
                .to(parts.dtype)
            )
            found.append(torch.view_as_complex(values) if result.is_complex() else values)
        slopes.cache_clear()  # The two functions refer to each other, and would hold the graph.
    return found if is_recorded else [x.detach() for x in found]


def _as_input(tensor: Tensor) -> Tensor:
    """A node of its own, so that a derivative by it is partial."""
    return tensor.view_as(tensor) if tensor.requires_grad else tensor.clone().requires_grad_()
