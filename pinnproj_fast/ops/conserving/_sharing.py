"""One step's sums, shared by all the calls of that step.

The sums hide their graph behind one node that saves nothing. So a backward pass cannot free it, and
``torch.utils.checkpoint`` sees the same saved tensors whichever call has made it.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._torch_internals import has_gradient_hooks
from ._sums import Sums


class Shared:
    """Sums that may be used again while ``is_valid``."""

    def __init__(self, take_sums: Callable[[], Sums], parameters: Sequence[Tensor]) -> None:
        with torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved):
            self.sums = take_sums()
        self._is_spent = [False]  # The node holds this list, and so no cycle leads back here.
        inner, leaves = self.sums.terms, _leaves_of(self.sums.terms)
        # The node's own backward pass would run a hook twice, and miss a tensor that is no leaf.
        own = {id(x) for x in parameters}
        if any(id(x) not in own or has_gradient_hooks(x) for x in leaves):
            self._is_spent[0] = True
        elif leaves:
            terms = _Reusable.apply((inner, leaves, self._is_spent), *leaves)
            self.sums = self.sums._replace(terms=terms)

    @property
    def is_valid(self) -> bool:
        return not self._is_spent[0]


def _leaves_of(result: Tensor) -> list[Tensor]:
    seen: dict[Any, None] = {}
    waiting = [result.grad_fn]
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen[node] = None
            waiting += [earlier for earlier, _ in node.next_functions]
    return [node.variable for node in seen if hasattr(node, "variable")]


class _Reusable(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, hidden: tuple[Tensor, list[Tensor], list[bool]], *_: Tensor) -> Tensor:
        ctx.hidden = hidden
        return hidden[0].detach().clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> Any:
        inner, leaves, is_spent = ctx.hidden
        is_nested = torch.is_grad_enabled()
        is_spent[0] |= is_nested  # A pass through the nested graph will free the hidden one.
        return None, *torch.autograd.grad(
            inner, leaves, cotangent, retain_graph=True, create_graph=is_nested, allow_unused=True
        )
