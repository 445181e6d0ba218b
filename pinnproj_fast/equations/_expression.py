"""Formulas as trees, and their values."""

import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch

from ._complex import Complex, is_complex


@dataclass(frozen=True)
class Call:
    function: Callable[..., Any]
    arguments: tuple["Expression", ...]

    @cached_property
    def extent(self) -> tuple[int, int]:
        """How many operations it has, and how deep they nest."""
        parts = [part.extent for part in self.arguments if isinstance(part, Call)] or [(0, 0)]
        return 1 + sum(count for count, _ in parts), 1 + max(depth for _, depth in parts)


# A number, a name, or a function of expressions that are not all numbers.
Expression = float | complex | str | Call


def call(function: Callable[..., Any], *arguments: Expression) -> Expression:
    """The function of the arguments, worked out now if they are all numbers."""
    if all(isinstance(argument, float | complex) for argument in arguments):
        dtype = torch.complex128 if any(map(is_complex, arguments)) else torch.float64
        number = function(*torch.tensor(arguments, dtype=dtype)).item()
        return number if number.imag else number.real
    return Call(function, arguments)


def evaluate(expression: Expression, values: Mapping[str, Any]) -> Any:
    if isinstance(expression, Call):
        return expression.function(*(evaluate(part, values) for part in expression.arguments))
    if isinstance(expression, str):
        return values[expression]
    return Complex.of(expression) if isinstance(expression, complex) else expression


def names_in(expression: Expression) -> Iterator[str]:
    if isinstance(expression, Call):
        for part in expression.arguments:
            yield from names_in(part)
    elif isinstance(expression, str):
        yield expression


def plus(a: Expression, b: Expression) -> Expression:
    return b if a == 0 else a if b == 0 else call(operator.add, a, b)


def times(a: Expression, b: Expression) -> Expression:
    if a == 0 or b == 0:
        return 0.0
    return b if a == 1 else a if b == 1 else call(operator.mul, a, b)


def over(a: Expression, b: Expression) -> Expression:
    return call(operator.truediv, a, b)
