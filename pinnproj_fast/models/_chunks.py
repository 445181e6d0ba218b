"""A row-by-row function in bounded memory, differentiable to any order.

``torch.utils.checkpoint`` bounds the first derivative only: under ``create_graph`` it keeps every
chunk's graph. Here the backward pass is itself a chunked function, so nothing is ever kept.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._torch_internals import is_exporting, is_under_torch_func

Tensors = tuple[Tensor, ...]
# From (per-row inputs, shared inputs) to (per-row outputs, outputs that are summed over chunks).
ChunkFunction = Callable[[Tensors, Tensors], tuple[Tensors, Tensors]]


def map_rows(
    function: Callable[[Tensor, Tensor], Tensors], rows: Tensor, shared: Tensor, chunk: int
) -> Tensors:
    """``function(rows, shared)``, computed ``chunk`` rows at a time."""
    if is_exporting():  # The number of rows may be left open.
        return function(rows, shared)
    if len(rows) <= chunk or is_transformed(rows, shared):
        parts = [function(part, shared) for part in rows.split(chunk)]
        return tuple(map(torch.cat, zip(*parts, strict=True)))
    return _Chunked.apply(lambda row, rest: (function(*row, *rest), ()), chunk, 1, rows, shared)


def is_transformed(*tensors: Tensor) -> bool:
    """Whether ``torch.func``, forward mode or a compiler is on. These need plain ops."""
    return (
        torch.compiler.is_compiling()
        or is_under_torch_func()
        or any(torch.autograd.forward_ad.unpack_dual(x).tangent is not None for x in tensors)
    )


class _Chunked(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: ChunkFunction, chunk: int, split: int, *inputs: Tensor) -> Any:
        by_row: list[Tensor] = []
        totals: Sequence[Tensor] = ()
        count = len(inputs[0])
        for start in range(0, count, chunk):
            rows = slice(start, start + chunk)
            parts, sums = function(tuple(x[rows] for x in inputs[:split]), inputs[split:])
            by_row = by_row or [part.new_empty(count, *part.shape[1:]) for part in parts]
            for whole, part in zip(by_row, parts, strict=True):
                whole[rows] = part
            totals = list(map(torch.add, totals, sums)) if start else sums
        ctx.function, ctx.chunk, ctx.splits = function, chunk, (split, len(by_row))
        ctx.save_for_backward(*inputs)
        return (*by_row, *totals)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> Any:
        inputs, function, (split, output_split) = ctx.saved_tensors, ctx.function, ctx.splits
        shared_count = len(inputs) - split

        def pull_back(by_row: Tensors, shared: Tensors) -> tuple[Tensors, Tensors]:
            product = torch.func.vjp(function, by_row[:split], shared[:shared_count])[1]
            return product((by_row[split:], shared[shared_count:]))

        by_row = (*inputs[:split], *cotangents[:output_split])
        shared = (*inputs[split:], *cotangents[output_split:])
        return (
            None,
            None,
            None,
            *_Chunked.apply(pull_back, ctx.chunk, len(by_row), *by_row, *shared),
        )
