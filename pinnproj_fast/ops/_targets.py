"""Targets that are ranges, or that leave some rows free."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._errors import InputError
from ._arguments import LISTS, Values, as_tensor
from ._cells import refuse

_DEEPEST_LIST = 32


@dataclass(frozen=True)
class Between:
    """A target that is a range. A field whose integral lies in it is left as it is.

    Each end is what a target may be, or None if that side is open.

    >>> import torch
    >>> from pinnproj_fast import project
    >>> project(torch.tensor([[1.0, 2.0], [4.0, 6.0]]), linear=Between(None, 6.0))
    tensor([[1., 2.],
            [2., 4.]])
    """

    low: Values | None = None
    high: Values | None = None


Between.__module__ = "pinnproj_fast"  # Pickles name it as users do.


class Target(NamedTuple):
    """One target of a call. A range has its lower end as its value."""

    value: Any
    high: Any = None
    is_free: Any = None  # Not zero for each row that is left free.

    def is_plain(self) -> bool:
        return self.high is None and self.is_free is None


def as_target(name: str, given: Any, u: Tensor) -> Target:
    """A list may hold None, ranges and tensors. The tensors' own axes come before the list's."""
    if isinstance(given, Target):
        return given
    if isinstance(given, Between):
        return Target(_end(name, given.low, -math.inf, u), _end(name, given.high, math.inf, u))
    if not isinstance(given, LISTS):
        return Target(given)
    entries, shape = _flattened(name, given)
    is_range = any(isinstance(x, Between) for x in entries)
    if not (is_range or any(x is None or isinstance(x, Tensor) for x in entries)):
        return Target(given)

    def stacked(values: Sequence[Any]) -> Tensor:
        parts = [as_tensor(name, x, u) for x in values]
        dtype = torch.complex128 if any(x.is_complex() for x in parts) else torch.float64
        parts = [x.to(dtype) for x in parts]  # ONNX joins only tensors of one type.
        try:
            found = torch.stack(torch.broadcast_tensors(*parts), -1)
        except RuntimeError:
            shapes = [tuple(x.shape) for x in parts]
            raise InputError(f"{name} lists targets of shapes {shapes}. Give them one.") from None
        return found.reshape(*found.shape[:-1], *shape)

    if is_range:
        ranges = [x if isinstance(x, Between) else Between(x, x) for x in entries]
        ends = [as_target(name, x, u) for x in ranges]
        return Target(stacked([x.value for x in ends]), stacked([x.high for x in ends]))
    is_free = [float(x is None) for x in entries]
    values = stacked([0.0 if x is None else x for x in entries])
    return Target(values, None, stacked(is_free) if any(is_free) else None)


def _end(name: str, given: Any, open_end: float, u: Tensor) -> Any:
    """One end of a range. None leaves it open, in a list too."""
    end = as_target(name, open_end if given is None else given, u)
    return end.value if end.is_free is None else end.value.where(end.is_free == 0, open_end)


def require_range(low: Tensor, high: Tensor) -> None:
    refuse(
        (low > high).detach(),
        "The lower end of Between must not be above the upper one",
        lambda low, high: f"they are {low:g} and {high:g}. Swap or correct them",
        *(low.detach(), high.detach()),
    )


def _flattened(name: str, given: Sequence[Any]) -> tuple[list[Any], list[int]]:
    entries, shape = list(given), [len(given)]
    while any(isinstance(x, LISTS) for x in entries):
        lengths = {len(x) if isinstance(x, LISTS) else -1 for x in entries}
        if len(lengths) > 1 or len(shape) >= _DEEPEST_LIST:
            raise InputError(
                f"{name} holds lists of different lengths, or more than {_DEEPEST_LIST} deep. Give "
                "each row one entry, with None for one that is free."
            )
        entries, shape = [x for inner in entries for x in inner], [*shape, len(entries[0])]
    return entries, shape
