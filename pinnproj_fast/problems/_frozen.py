"""The equation with its coefficients frozen at a point, and its solutions exp(s t + κ x)."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from math import prod

import numpy as np
import torch
from numpy.polynomial import polynomial
from torch import Tensor

from ..equations import Symbol
from ..grids import Array
from ._definition import Definition

# A field's values at rows of (t, x, …).
State = Callable[[str, Array], np.ndarray]
Rows = Sequence[Mapping[Symbol, Tensor]]  # Each equation's slopes by its symbols, at each point.

MAX_FROZEN_FIELDS = 10  # Larger systems are not checked: the determinant would cost too much.


def as_value(problem: Definition, values: np.ndarray) -> Tensor:
    tensor = torch.tensor(values)
    return tensor + 0j if problem.fields.is_complex else tensor


def frozen_rows(problem: Definition, points: Array, state: State, gradient: float = 0.0) -> Rows:
    """The equations, linearised about the state's values. Every derivative is ``gradient``."""

    def value(u: Symbol) -> np.ndarray:
        if any(u.derivative):
            return np.full(len(points), gradient)
        return np.nan_to_num(state(u.field, points))

    known = {u: as_value(problem, value(u)) for u in problem.equation.symbols}
    return [row for _, row in problem.equation.linearise(known, torch.tensor(points).unbind(1))]


def roots_along(
    axis: int, problem: Definition, rows: Rows, point: int, rates: Sequence[complex]
) -> np.ndarray | None:
    """The exponents along one axis that solve the equations, given those along the others.

    They are in units of ``rates[axis]``. Returns None if every exponent is a root.
    """
    fields = problem.fields.names
    matrix = np.zeros((len(rows), len(fields), 5), complex)
    for i, row in enumerate(rows):
        for u, slope in row.items():
            factor = prod(rate**order for rate, order in zip(rates, u.derivative, strict=True))
            matrix[i, fields.index(u.field), u.derivative[axis]] += complex(slope[point]) * factor
    for axes in ((1, 2), (0, 2)):
        sizes = np.abs(matrix).max(axes, keepdims=True)
        matrix /= np.where(sizes > 0, sizes, 1)
    coefficients = _determinant(matrix)
    kept = np.flatnonzero(coefficients)
    if not kept.size:
        return None
    return np.append(polynomial.polyroots(coefficients[kept[0] : kept[-1] + 1]), [0] * kept[0])


def _determinant(matrix: np.ndarray) -> np.ndarray:
    """The determinant of a matrix of polynomials.

    It is expanded by minors, so that coefficients which cancel can be set to exactly zero.
    """
    size = len(matrix)

    @cache
    def minor(columns: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        row = size - len(columns)
        total, bound = np.zeros((2, 4 * len(columns) + 1), complex)
        if not columns:
            return total + 1, bound + 1
        for k, column in enumerate(columns):
            if matrix[row, column].any():
                value, magnitude = minor(columns[:k] + columns[k + 1 :])
                total = total + (-1) ** k * np.convolve(matrix[row, column], value)
                bound = bound + np.convolve(np.abs(matrix[row, column]), magnitude)
        return total, bound

    total, bound = minor(tuple(range(size)))
    return np.where(np.abs(total) > 1e-12 * bound.real, total, 0)
