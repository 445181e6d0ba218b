"""Backward passes through the plain formula, for the derivatives that the kernels lack."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from . import _modes


def needs_formula(*cotangents: Tensor) -> bool:
    """Whether this backward pass must be differentiable or batched."""
    batched = any(map(_modes.is_batched, cotangents))
    return torch.is_grad_enabled() or batched or _modes.is_transformed()


def through_formula(
    formula: Callable[..., Any], inputs: Sequence[Any], needed: Sequence[bool], cotangents: Any
) -> list[Tensor | None]:
    """Partial derivatives, even where one input was computed from another."""
    chosen = [i for i in range(len(inputs)) if needed[i]]

    def of_chosen(*values: Tensor) -> Any:
        given = dict(zip(chosen, values, strict=True))
        return formula(*(given.get(i, value) for i, value in enumerate(inputs)))

    pull_back = torch.func.vjp(of_chosen, *(inputs[i] for i in chosen))[1]
    found = dict(zip(chosen, pull_back(cotangents), strict=True))
    return [found.get(i) for i in range(len(inputs))]
