"""Formulas as trees: their values, and their derivatives."""

import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import torch

from ._complex import Complex, is_complex, modulus_squared, real_function

_TORCH_FUNCTIONS = ("sin", "cos", "exp", "log", "sqrt", "tanh", "sinh", "cosh", "abs")
FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    **{name: partial(real_function, getattr(torch, name)) for name in _TORCH_FUNCTIONS},
    "tan": lambda value: FUNCTIONS["sin"](value) / FUNCTIONS["cos"](value),
    "sech": lambda value: 1 / FUNCTIONS["cosh"](value),
    "conj": lambda value: value.conj() if is_complex(value) else value,
    "real": lambda value: value.real if is_complex(value) else value,
    "imag": lambda value: value.imag if is_complex(value) else value * 0.0,
}
_NAMES = {function: name for name, function in FUNCTIONS.items()}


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
    match function, arguments:
        case operator.pow, (Call(inner, (base,)), float() as power) if (
            inner is FUNCTIONS["abs"] and power % 2 == 0
        ):
            return Call(operator.pow, (Call(modulus_squared, (base,)), power / 2))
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


def differentiate(expression: Expression, of_name: Callable[[str], Expression]) -> Expression:
    """By the chain rule, from the derivative of each name."""
    if not isinstance(expression, Call):
        return of_name(expression) if isinstance(expression, str) else 0.0
    a, b = expression.arguments[0], expression.arguments[-1]
    slopes = [differentiate(part, of_name) for part in expression.arguments]
    da, db = slopes[0], slopes[-1]
    if da == db == 0:
        return 0.0
    name = _NAMES.get(expression.function) or expression.function.__name__
    match name:
        case "add" | "sub" | "neg" | "pos" | "conj" | "real" | "imag":
            return call(expression.function, *slopes)
        case "mul":
            return _plus(_times(da, b), _times(a, db))
        case "truediv":
            return _over(_plus(da, _times(-1.0, _times(expression, db))), b)
        case "pow":
            lower = 1.0 if b == 1 else call(operator.pow, a, _plus(b, -1.0))
            by_exponent = _times(_times(expression, _of("log", a)), db)
            return _plus(_times(_times(b, lower), da), by_exponent)
        case "abs" | "modulus_squared":
            half = _of("real", _times(_of("conj", a), da))
            return _over(half, expression) if name == "abs" else _times(2.0, half)
    square = _times(expression, expression)
    outer: dict[str, Expression] = {
        "sin": _of("cos", a),
        "cos": _times(-1.0, _of("sin", a)),
        "tan": _plus(1.0, square),
        "exp": expression,
        "log": _over(1.0, a),
        "sqrt": _over(0.5, expression),
        "sinh": _of("cosh", a),
        "cosh": _of("sinh", a),
        "tanh": _plus(1.0, _times(-1.0, square)),
        "sech": _times(-1.0, _times(expression, _of("tanh", a))),
    }
    return _times(outer[name], da)


def _of(name: str, argument: Expression) -> Expression:
    return call(FUNCTIONS[name], argument)


def _plus(a: Expression, b: Expression) -> Expression:
    return b if a == 0 else a if b == 0 else call(operator.add, a, b)


def _times(a: Expression, b: Expression) -> Expression:
    if a == 0 or b == 0:
        return 0.0
    return b if a == 1 else a if b == 1 else call(operator.mul, a, b)


def _over(a: Expression, b: Expression) -> Expression:
    return call(operator.truediv, a, b)
