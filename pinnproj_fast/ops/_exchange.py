"""The collectives of a sharded call. Without a group, each is the identity.

A value that all ranks hold alike has its whole gradient on each, as in a DTensor.
"""

from collections.abc import Sequence
from typing import Any, NoReturn

import torch
import torch.distributed as dist
from torch import Tensor

from .._errors import InputError

# A message has room for this many rows at least, so that it has one size even on a rank that cannot
# tell how many there are, or is wrong about it.
_LEAST_ROWS = 16
COLUMNS = 7


class Exchange:
    def __init__(self, groups: Sequence[Any] = ()) -> None:
        self.groups = groups
        self._is_opened = False

    @property
    def rank(self) -> int:
        """The place in what ``open`` returns."""
        rank = 0
        for group in self.groups:
            rank = rank * group.size() + group.rank()
        return rank

    def open(self, kind: int, cells: int, columns: Tensor) -> tuple[Tensor, Tensor]:
        """A call's first collective. Returns each rank's count of cells, and its columns × rows."""
        found = self._gather(columns.new_tensor([0, kind, columns.shape[1], cells]), columns)
        headers = found[:, :4].cpu()
        for rank in headers[:, 0].nonzero().flatten().tolist():
            raise InputError(f"The call has bad arguments on rank {rank}. See the error there.")
        if (headers[:, 1:3] != headers[0, 1:3]).any():
            raise InputError(
                f"The ranks disagree on the call: they have {headers[:, 2].long().tolist()} rows, "
                "or differ in targets, bounds or type. Shard the spatial axes alone."
            )
        body = found[:, 4:].unflatten(1, (COLUMNS, -1))
        return headers[:, 3].long(), body[:, : len(columns), : columns.shape[1]]

    def fail(self, error: Exception, rows: int, device: torch.device) -> NoReturn:
        """Takes part in the first collective, if that is still to come, so that all ranks raise."""
        if not self._is_opened:
            header = torch.tensor([1.0, 0, 0, 0], dtype=torch.float64, device=device)
            self._gather(header, header.new_zeros(0, rows))
        raise error

    def add(self, values: Tensor) -> Tensor:
        for group in self.groups:
            values = values.clone(memory_format=torch.contiguous_format)
            dist.all_reduce(values, group=group)
        return values

    def total(self, parts: Tensor, known: Tensor | None = None) -> Tensor:
        """``add``, with a gradient. It sends nothing if the answer is ``known``."""
        return _Total.apply(parts, self, known) if self.groups else parts

    def spread(self, values: Tensor) -> Tensor:
        """Marks where values that all ranks hold alike go into each one's own work."""
        return _Spread.apply(values, self) if self.groups else values

    def _gather(self, header: Tensor, columns: Tensor) -> Tensor:
        self._is_opened = True
        body = header.new_zeros(COLUMNS, max(_LEAST_ROWS, columns.shape[1]))
        body[: len(columns), : columns.shape[1]] = columns
        message = torch.cat([header, body.flatten()])[None]
        for group in reversed(self.groups):
            parts = [torch.empty_like(message) for _ in range(group.size())]
            dist.all_gather(parts, message, group=group)
            message = torch.cat(parts)
        return message


class _Total(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, parts: Tensor, exchange: Exchange, known: Tensor | None) -> Tensor:
        ctx.exchange = exchange
        return exchange.add(parts) if known is None else known.clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> Any:
        return ctx.exchange.spread(cotangent), None, None


class _Spread(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, exchange: Exchange) -> Tensor:
        ctx.exchange = exchange
        return values.clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> Any:
        return ctx.exchange.total(cotangent), None
