"""Interpolation from Chebyshev nodes on [−1, 1], with derivatives of every order."""

from functools import lru_cache
from typing import Any

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from .. import _modes


@lru_cache(maxsize=32)
def nodes(count: int) -> np.ndarray:
    return chebyshev.chebpts2(count)


def interpolate(values: Tensor, at: Tensor, order: int = 0, unit: float = 1.0) -> Tensor:
    """From terms × nodes × outputs to terms × points × outputs.

    With an ``order``, the Taylor coefficients up to it follow as further terms. They are by a
    variable of which one step moves ``at`` by ``unit``.
    """
    count = values.shape[1]
    to_series, derivative = (values.new_tensor(x) for x in _matrices(count))
    basis = _Basis.apply(at, derivative) if _modes.is_eager() else _polynomials(at, count)
    found = [to_series @ values]
    for k in range(1, order + 1):
        found.append(derivative * (unit / k) @ found[-1])
    series = (torch.cat(found) if order else found[0]).mT  # The points come last, to be contiguous.
    return (series.flatten(0, 1) @ basis).unflatten(0, series.shape[:2]).mT


@lru_cache(maxsize=32)
def _matrices(count: int) -> tuple[np.ndarray, np.ndarray]:
    """From values to a series, and from a series to its derivative's."""
    derivative = np.vstack([chebyshev.chebder(np.eye(count)), np.zeros(count)])
    return np.linalg.inv(chebyshev.chebvander(nodes(count), count - 1)), derivative


def _polynomials(at: Tensor, count: int) -> Tensor:
    found, twice = [torch.ones_like(at), at], 2 * at
    while len(found) < count:
        found.append(twice * found[-1] - found[-2])
    return torch.stack(found)


class _Basis(torch.autograd.Function):
    """The polynomials' derivatives are sums of them, which saves the recurrence's graph."""

    @staticmethod
    def forward(ctx: Any, at: Tensor, derivative: Tensor) -> Tensor:
        basis = _polynomials(at, len(derivative))
        ctx.save_for_backward(basis, derivative)
        return basis

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None]:
        basis, derivative = ctx.saved_tensors
        return (cotangent * (derivative.T @ basis)).sum(0), None
