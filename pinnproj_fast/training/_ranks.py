"""The ranks of a process group, or this process alone."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import torch
import torch.distributed as dist

from .._errors import InputError, LostRank
from ..grids import Array

T = TypeVar("T")


class Ranks:
    def __init__(self, group: "dist.ProcessGroup | None", device: object = None) -> None:
        """``device`` is where this rank computes. It carries the messages if the CPU cannot."""
        if group is not None and not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
            raise TypeError(f"group is {group!r}. Give one such as torch.distributed.group.WORLD.")
        self._group = group
        self.rank = 0 if group is None else group.rank()
        self.size = 1 if group is None else group.size()
        self._device = message_device(
            "cpu:" if group is None else dist.get_backend_config(group), device
        )

    def gather(self, value: T) -> list[T]:
        """Every rank's value, on every rank."""
        values = [value] * self.size
        if self.size > 1:
            with _raising_lost_rank(), torch.accelerator.device_index(self._device.index):
                dist.all_gather_object(values, value, self._group)
        return values

    def from_first(self, function: Callable[[], T]) -> T:
        """Calls the function on rank 0 alone. Every rank gets its value, or raises its error."""
        with self.sharing_errors():
            value: Any = None if self.rank else function()
        return cast(T, self.gather(value)[0])

    def broadcast(self, values: Array) -> Array:
        """Rank 0's values, on every rank."""
        tensor = torch.from_numpy(values).to(self._device)
        with _raising_lost_rank():
            dist.broadcast(tensor, group=self._group, group_src=0)
        return tensor.cpu().numpy()

    def sum(self, values: Array) -> Array:
        tensor = torch.from_numpy(values).to(self._device)
        with _raising_lost_rank():
            dist.all_reduce(tensor, group=self._group)
        return tensor.cpu().numpy()

    @contextmanager
    def sharing_errors(self) -> Iterator[None]:
        """Every rank must enter the block. An error on one rank is raised on all."""
        try:
            yield
        except Exception as error:
            self.gather(picklable(error))
            raise
        for failure in self.gather(None):
            if failure is not None:
                raise failure


def message_device(backends: str, device: object) -> torch.device:
    """``backends`` is a group's configuration, such as "cpu:gloo,cuda:nccl"."""
    kinds = [pair.partition(":")[0] for pair in backends.split(",")]
    if "cpu" in kinds:
        return torch.device("cpu")
    return torch.device(str(device) if str(device).partition(":")[0] in kinds else kinds[0])


def picklable(error: Exception) -> Exception:
    """The error's message and its kind alone, to send to another rank."""
    kinds = (kind for kind in (InputError, TypeError, ValueError) if isinstance(error, kind))
    return next(kinds, RuntimeError)(str(error))


@contextmanager
def _raising_lost_rank() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise LostRank(f"Another rank has stopped answering: {error}") from error
