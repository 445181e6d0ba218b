"""The collectives of a sharded call.

A value that all ranks hold alike has its whole gradient on each, as in a DTensor.
"""

import math
import operator
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NoReturn

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from ..._errors import InputError
from .._arguments import as_dims
from .._cells import batch_shape
from ..rowwise import Reduction

# A message has room for this many rows at least, so that it has one size even on a rank that cannot
# tell how many there are, or is wrong about it.
_LEAST_ROWS = 16
_HEADER, _COLUMNS = 4, 7


@contextmanager
def across_ranks(group: Any, u: Any, dim: Any, segments: Any = None) -> Iterator[Reduction]:
    """An error before the call's first collective is passed on to the other ranks."""
    groups = group if isinstance(group, list) else [group]
    if not all(isinstance(one, dist.ProcessGroup) for one in groups):
        raise TypeError(f"group is {group!r}. Give one such as torch.distributed.group.WORLD.")
    ranks = Collectives(groups)
    try:
        yield ranks
    except (InputError, TypeError, OverflowError) as error:
        rows, device = 0, u.device if isinstance(u, Tensor) else torch.device("cpu")
        with suppress(AttributeError, InputError, TypeError):
            rows = math.prod(batch_shape(u.shape, as_dims(u.shape, dim)))
            rows *= max(1, operator.index(segments or 1))
            rows *= 2 if (u.is_complex() if isinstance(u, Tensor) else np.iscomplexobj(u)) else 1
        ranks.fail(error, rows, device)


class Collectives(Reduction):
    is_distributed = True

    def __init__(self, groups: Sequence[Any]) -> None:
        self.groups = groups
        self._has_gathered = False

    @property
    def rank(self) -> int:
        rank = 0
        for group in self.groups:
            rank = rank * group.size() + group.rank()
        return rank

    def gather(self, signature: int, cells: int, columns: Tensor) -> tuple[Tensor, Tensor]:
        """A call's first collective, whose header also carries errors and disagreements."""
        found = self._all_gather(
            columns.new_tensor([0, signature, columns.shape[1], cells]), columns
        )
        has_failed, signatures, rows, cell_counts = found[:, :_HEADER].cpu().unbind(1)
        for rank in has_failed.nonzero().flatten().tolist():
            raise InputError(f"The call has bad arguments on rank {rank}. See the error there.")
        if (signatures != signatures[0]).any() or (rows != rows[0]).any():
            raise InputError(
                f"The ranks disagree on the call: they have {rows.long().tolist()} rows, "
                "or differ in targets, bounds or type. Shard the spatial axes alone."
            )
        body = found[:, _HEADER:].unflatten(1, (_COLUMNS, -1))
        return cell_counts.long(), body[:, : len(columns), : columns.shape[1]]

    def fail(self, error: Exception, rows: int, device: torch.device) -> NoReturn:
        """Takes part in the first collective, if that is still to come, so that all ranks raise."""
        if not self._has_gathered:
            header = torch.tensor([1.0, 0, 0, 0], dtype=torch.float64, device=device)
            self._all_gather(header, header.new_zeros(0, rows))
        raise error

    def sum(self, values: Tensor) -> Tensor:
        for group in self.groups:
            values = values.clone(memory_format=torch.contiguous_format)
            dist.all_reduce(values, group=group)
        return values

    def differentiable_sum(self, parts: Tensor, known: Tensor | None = None) -> Tensor:
        return _Sum.apply(parts, self, known)

    def replicate(self, values: Tensor) -> Tensor:
        return _Replicate.apply(values, self)

    def _all_gather(self, header: Tensor, columns: Tensor) -> Tensor:
        self._has_gathered = True
        body = header.new_zeros(_COLUMNS, max(_LEAST_ROWS, columns.shape[1]))
        body[: len(columns), : columns.shape[1]] = columns
        message = torch.cat([header, body.flatten()])[None]
        for group in reversed(self.groups):
            parts = [torch.empty_like(message) for _ in range(group.size())]
            dist.all_gather(parts, message, group=group)
            message = torch.cat(parts)
        return message


class _Sum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, parts: Tensor, ranks: Collectives, known: Tensor | None) -> Tensor:
        ctx.ranks = ranks
        return ranks.sum(parts) if known is None else known.clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> Any:
        return ctx.ranks.replicate(cotangent), None, None


class _Replicate(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, ranks: Collectives) -> Tensor:
        ctx.ranks = ranks
        return values.clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> Any:
        return ctx.ranks.differentiable_sum(cotangent), None
