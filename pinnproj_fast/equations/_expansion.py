"""A function of some coordinates as a finite series, with exact derivatives of any order."""

import math
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from ._expression import Call, Expression, call, plus, times
from ._functions import Function


class Basis(NamedTuple):
    """Chebyshev's polynomials along an axis, or on a periodic one 1, cos, sin, cos 2, and so on."""

    axis: str
    span: tuple[float, float]
    is_periodic: bool
    size: int  # Odd on a periodic axis.

    @property
    def waves(self) -> np.ndarray:
        """About how many half waves each function has across the span."""
        index = np.arange(self.size)
        return 2 * ((index + 1) // 2) if self.is_periodic else index

    def at(self, x: Tensor) -> Tensor:
        """All the functions, along a new last axis."""
        unit = 2 * (x - self.span[0]) / (self.span[1] - self.span[0]) - 1
        if self.is_periodic:
            angles = (math.pi / 2) * unit[..., None] * unit.new_tensor(self.waves)
            is_sine = [k > 0 and k % 2 == 0 for k in range(self.size)]
            return torch.where(unit.new_tensor(is_sine).bool(), angles.sin(), angles.cos())
        found = [torch.ones_like(unit), unit]
        for _ in range(self.size - 2):
            found.append(2 * unit * found[-1] - found[-2])
        return torch.stack(found[: self.size], dim=-1)

    def derivative(self) -> np.ndarray:
        """The matrix that takes a series to that of its derivative."""
        rate, matrix = 2 / (self.span[1] - self.span[0]), np.zeros((self.size, self.size))
        if not self.is_periodic:
            matrix[:-1] = chebyshev.chebder(np.eye(self.size), scl=rate)
            return matrix
        for k in range(1, self.size, 2):
            matrix[k, k + 1] = self.waves[k] * rate * math.pi / 2
        return matrix - matrix.T


class Expansion:
    """Σ coefficient · product of one basis function for each axis."""

    def __init__(self, name: str, bases: tuple[Basis, ...], coefficients: np.ndarray) -> None:
        self._name, self._bases = name, bases
        self._coefficients = coefficients.reshape([basis.size for basis in bases])
        # The algebra knows a function by its identity, so each derivative is made once.
        self._functions: dict[tuple[int, ...], Function] = {}

    @property
    def expression(self) -> Expression:
        return Call(self._function((0,) * len(self._bases)), tuple(x.axis for x in self._bases))

    def _function(self, orders: tuple[int, ...]) -> Function:
        if orders in self._functions:
            return self._functions[orders]
        series, count = self._coefficients, len(orders)
        for k, (basis, order) in enumerate(zip(self._bases, orders, strict=True)):
            matrix = np.linalg.matrix_power(basis.derivative(), order)
            series = np.moveaxis(np.tensordot(matrix, series, (1, k)), 0, k)

        def values(*coordinates: Any) -> Tensor:
            tensors = (torch.as_tensor(x, dtype=torch.float64) for x in coordinates)
            columns = torch.broadcast_tensors(*tensors)
            found = columns[0].new_tensor(series).reshape(1, -1)
            for basis, x in zip(self._bases, columns, strict=True):
                rows = found.unflatten(1, (basis.size, -1))
                found = (basis.at(x.flatten())[:, None] @ rows)[:, 0]
            return found.reshape(columns[0].shape)

        def chain_rule(*parts: Expression) -> Expression:
            higher = (tuple(n + (j == k) for j, n in enumerate(orders)) for k in range(count))
            slopes = (call(self._function(x), *parts[:count]) for x in higher)
            return reduce(plus, map(times, slopes, parts[count + 1 :]))

        name = self._name + "′" * sum(orders)
        return self._functions.setdefault(orders, Function(name, chain_rule, values, count, False))
