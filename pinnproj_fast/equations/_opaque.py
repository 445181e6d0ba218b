"""A Python function of the coordinates that can only be called, not analysed."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._errors import InputError
from ._expression import Expression, calls_in


class OpaqueFunction:
    """It may be written for tensors, for NumPy's arrays or for single numbers."""

    def __init__(self, function: Callable[..., Any], what: str) -> None:
        self._function, self._what = function, what

    def __call__(self, *coordinates: Any) -> Tensor:
        tensors = (torch.as_tensor(x, dtype=torch.float64) for x in coordinates)
        columns = torch.broadcast_tensors(*tensors)
        found = self._values([x.cpu().flatten().clone() for x in columns])
        if found.shape not in ((), (columns[0].numel(),)):
            raise InputError(
                f"The {self._what} must work point by point, and keep its inputs' shape."
            )
        found = found.to(torch.complex128 if found.is_complex() else torch.float64)
        return found.expand(columns[0].numel()).reshape(columns[0].shape).to(columns[0].device)

    def _values(self, columns: list[Tensor]) -> Tensor:
        function, arrays = self._function, [x.numpy() for x in columns]
        ways = (
            lambda: function(*columns),
            lambda: function(*arrays),
            lambda: [function(*point) for point in zip(*arrays, strict=True)],
        )
        for way in ways:
            try:
                with warnings.catch_warnings(), np.errstate(all="ignore"):
                    warnings.simplefilter("ignore", DeprecationWarning)  # NumPy's, about tensors.
                    found = way()
                return (
                    found.detach() if isinstance(found, Tensor) else torch.tensor(np.array(found))
                )
            except Exception as error:  # A user's function may fail on the wrong type in any way.
                failure = error
        raise InputError(
            f"The {self._what} fails on tensors, on arrays and on single numbers: {failure!r}. "
            f"Give a function of {len(columns)} coordinate(s) that returns a number for each point."
        ) from failure


def is_opaque(*expressions: Expression) -> bool:
    return any(isinstance(found.function, OpaqueFunction) for found in calls_in(*expressions))
