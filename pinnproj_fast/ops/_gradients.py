"""Backward passes through the plain formula, for the derivatives that the kernels lack."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._errors import warn
from .._torch_internals import is_batched
from . import _modes
from ._memory import has_memory, with_memory


def for_kernels(cotangents: Sequence[Tensor], saved: Sequence[Tensor | None]) -> Any:
    """The cotangents as a kernel can read them, or None if the formula must serve.

    The formula serves a backward pass that is itself differentiated or batched, and one whose
    tensors have no memory.
    """
    if torch.is_grad_enabled() or _modes.is_transformed():
        return None
    if _modes.is_dispatched():  # Torch's dispatcher hands a custom op only plain tensors.
        return None if any(map(is_batched, cotangents)) else cotangents
    cotangents = [with_memory(cotangent) for cotangent in cotangents]
    return cotangents if all(x is None or has_memory(x) for x in (*cotangents, *saved)) else None


def warn_if_pointwise(cotangent: Tensor) -> None:
    """A PINN takes each point's derivative as the gradient of a sum, which a projection fixes."""
    is_readable = torch.is_grad_enabled() and _modes.is_eager() and not is_batched(cotangent)
    if (
        is_readable
        and cotangent.numel() > 1
        and has_memory(cotangent)
        and not _modes.is_captured(cotangent)
    ):
        first = cotangent[(0,) * cotangent.ndim]
        if (first != 0) & (cotangent == first).all():
            warn(
                "The sum of a projected field is being differentiated with create_graph=True. The "
                "projection couples the cells, so this is not each point's own derivative, and a "
                "PINN's residual would be wrong. For a network of (t, x), use pp.Conserving."
            )


def through_formula(
    formula: Callable[..., Any], inputs: Sequence[Any], needed: Sequence[bool], cotangents: Any
) -> list[Tensor | None]:
    """Partial derivatives, even where one input was computed from another."""
    chosen = [i for i in range(len(inputs)) if needed[i]]
    if _modes.is_transformed():

        def of_chosen(*values: Tensor) -> Any:
            given = dict(zip(chosen, values, strict=True))
            return formula(*(given.get(i, value) for i, value in enumerate(inputs)))

        gradients = torch.func.vjp(of_chosen, *(inputs[i] for i in chosen))[1](cotangents)
    else:  # torch.func works neither with collectives nor under saved-tensor hooks.
        is_nested = torch.is_grad_enabled()
        with torch.enable_grad():
            own = [_as_new_input(x) if i in chosen else x for i, x in enumerate(inputs)]
            results = formula(*own)
            gradients = torch.autograd.grad(
                results,
                [own[i] for i in chosen],
                cotangents,
                create_graph=is_nested,
                materialize_grads=True,
            )
    found = dict(zip(chosen, gradients, strict=True))
    return [found.get(i) for i in range(len(inputs))]


def _as_new_input(tensor: Tensor) -> Tensor:
    """An alias with a node of its own in the graph, so that derivatives by it are partial."""
    return tensor.view_as(tensor) if tensor.requires_grad else tensor.detach().requires_grad_()
