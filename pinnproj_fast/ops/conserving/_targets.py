"""One kind of target, for each of a network's outputs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._errors import InputError
from .._arguments import broadcasts


class OutputTargets(torch.nn.Module):
    """A number, tensor or function of time for all outputs, or a list with one or None for each."""

    def __init__(self, name: str, given: Any) -> None:
        super().__init__()
        self.name, self.is_list = name, isinstance(given, Sequence) and not isinstance(given, str)
        entries = list(given) if self.is_list else [given]
        self.is_given = [entry is not None for entry in entries]
        for k, entry in enumerate(entries):
            if entry is None or callable(entry) or isinstance(entry, torch.nn.Parameter):
                setattr(self, f"entry{k}", entry)
            else:
                self.register_buffer(f"entry{k}", as_real(name, entry))

    @property
    def changes_in_time(self) -> bool:
        return any(callable(getattr(self, f"entry{k}")) for k in range(len(self.is_given)))

    def forward(self, times: Tensor, outputs: int) -> list[Tensor | None]:
        """For each output, its float64 values at these times."""
        found = [self._at(times, getattr(self, f"entry{k}")) for k in range(len(self.is_given))]
        if self.is_list and len(found) != outputs:
            raise InputError(
                f"{self.name} lists {len(found)} targets, and the module has {outputs} outputs. "
                "Give one for each, with None for those that are free."
            )
        shape = times.shape[0], 1 if self.is_list else outputs
        columns: list[Tensor | None] = []
        for values in found:
            if values is not None and not broadcasts(values.shape, shape):
                raise InputError(
                    f"{self.name} has shape {tuple(values.shape)} at {len(times)} times, which "
                    f"does not broadcast to {shape}. Give one a time, or one for each output."
                )
            columns += [None] * shape[1] if values is None else values.expand(shape).unbind(1)
        return columns

    def _at(self, times: Tensor, entry: Any) -> Tensor | None:
        if not callable(entry):
            return None if entry is None else entry.to(times.device, torch.float64)
        values = entry(times)
        if not isinstance(values, Tensor):
            raise TypeError(
                f"{self.name} returned a {type(values).__name__}, which has no derivative in time. "
                "Write it with torch's functions."
            )
        return (values[:, None] if values.ndim == 1 else values).double()


def as_real(name: str, given: Any) -> Tensor:
    """A float64 copy."""
    if isinstance(given, Tensor) and given.requires_grad:
        raise InputError(f"{name} requires a gradient, which its copy would lose. Detach it.")
    if not isinstance(given, Tensor) and np.asarray(given).dtype.kind in "iuf":
        given = torch.as_tensor(np.array(given))
    if not isinstance(given, Tensor) or given.is_complex() or not given.isfinite().all():
        raise InputError(f"{name} must hold finite real numbers.")
    return given.to(torch.float64, copy=True)
