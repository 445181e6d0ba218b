"""The derivatives of any function that treats each row by itself, by nested autograd."""

from collections.abc import Callable, Sequence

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
        count = parts.shape[1:].numel()
        outputs = [parts] if count == 1 else parts.reshape(len(parts), count).unbind(1)

        by = {k: x for k, (x, y) in enumerate(zip(inputs, used, strict=True)) if y}
        each = [_of_one_output(u, by, is_apart, orders) for u in outputs]
        found = []
        for columns in zip(*each, strict=True):
            values = torch.stack([x.flatten() for x in columns], 1) if count > 1 else columns[0]
            values = values.reshape(parts.shape).to(parts.dtype)
            found.append(torch.view_as_complex(values) if result.is_complex() else values)
    return found if is_recorded else [x.detach() for x in found]


def _of_one_output(
    u: Tensor, by: dict[int, Tensor], is_apart: bool, orders: Sequence[Derivative]
) -> list[Tensor]:
    """``by`` holds the inputs that are differentiated, under their places among all."""
    slopes: dict[tuple[int, ...], dict[int, Tensor]] = {}
    found = []
    for order in orders:
        path, value = [axis for axis, count in enumerate(order) for _ in range(count)], u
        for k, axis in enumerate(path):
            if (so_far := tuple(path[:k])) not in slopes:
                parts = _gradient(value, [*by.values()])
                slopes[so_far] = dict(
                    zip(by, parts, strict=True) if is_apart else enumerate(parts[0].split(1, dim=1))
                )
            value = slopes[so_far][axis]
        found.append(value)
    return found


def _gradient(u: Tensor, inputs: Sequence[Tensor]) -> Sequence[Tensor]:
    if not u.requires_grad:
        return [torch.zeros_like(x) for x in inputs]
    return torch.autograd.grad(u.sum(), inputs, create_graph=True, materialize_grads=True)


def _as_input(tensor: Tensor) -> Tensor:
    """A node of its own, so that a derivative by it is partial."""
    return tensor.view_as(tensor) if tensor.requires_grad else tensor.clone().requires_grad_()
