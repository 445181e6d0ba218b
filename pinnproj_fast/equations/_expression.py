"""Formulas as trees, and their values."""

import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch

from ._complex import Complex, is_complex
from ._symbols import Symbol


@dataclass(frozen=True, eq=False)
class Call:
    function: Callable[..., Any]
    arguments: tuple["Expression", ...]

    @cached_property
    def extent(self) -> tuple[int, int]:
        """How many operations it has, and how deep they nest."""
        parts = [part.extent for part in self.arguments if isinstance(part, Call)] or [(0, 0)]
        return 1 + sum(count for count, _ in parts), 1 + max(depth for _, depth in parts)

    @cached_property
    def leaves(self) -> frozenset[str | Symbol]:
        return frozenset().union(*map(leaves_of, self.arguments))


# A number, an axis, a field's derivative, or a function of expressions.
Expression = float | complex | str | Symbol | Call
Values = Mapping[Any, Any]  # By axis or symbol.


@dataclass(frozen=True, eq=False)
class Bracket:
    """The function of a call that was typed as (inner)_axis. Its argument is that, written out."""

    inner: Expression
    axis: int
    text: str  # As the user typed the inner part.

    def __call__(self, derivative: Any) -> Any:
        is_number = isinstance(derivative, float)  # Python's own arithmetic would raise on 1/0.
        return torch.tensor(derivative, dtype=torch.float64) if is_number else derivative


def masked(condition: Any, value: Any) -> Any:
    """The value where the condition is not zero, and elsewhere zero, even in place of NaN."""
    if is_complex(value):
        return Complex(masked(condition, value.real), masked(condition, value.imag))
    if isinstance(condition, float):
        return value if condition else 0.0
    for operand in (condition, value):
        if hasattr(operand, "tape"):
            return operand.tape.combine("mask", condition, value)
    return torch.where(condition != 0, value, torch.zeros_like(condition))


def select(condition: Any, if_true: Any, if_false: Any) -> Any:
    """The function ``where``, for a condition that is zero or one."""
    return masked(condition, if_true) + masked(1.0 - condition, if_false)


def call(function: Callable[..., Any], *arguments: Expression) -> Expression:
    """The function of the arguments, worked out now if they are all numbers."""
    if function is select and isinstance(arguments[0], float):
        return arguments[1 if arguments[0] else 2]
    if all(isinstance(argument, float | complex) for argument in arguments):
        dtype = torch.complex128 if any(map(is_complex, arguments)) else torch.float64
        number = function(*torch.tensor(arguments, dtype=dtype)).item()
        return number if number.imag else number.real
    return Call(function, arguments)


def evaluate(expression: Expression, values: Values) -> Any:
    if isinstance(expression, Call):
        if expression.function is select:
            test, if_true, if_false = expression.arguments
            condition = evaluate(test, values)
            return _branch(condition, if_true, values) + _branch(1.0 - condition, if_false, values)
        return expression.function(*(evaluate(part, values) for part in expression.arguments))
    if isinstance(expression, str | Symbol):
        return values[expression]
    return Complex.of(expression) if isinstance(expression, complex) else expression


def _branch(condition: Any, branch: Expression, values: Values) -> Any:
    """The fields are masked too, so that an unused sqrt(u) puts no NaN into their gradient."""
    if isinstance(branch, Call):
        values = {**values, **{u: masked(condition, values[u]) for u in symbols_in(branch)}}
    return masked(condition, evaluate(branch, values))


def leaves_of(expression: Expression) -> frozenset[str | Symbol]:
    if isinstance(expression, Call):
        return expression.leaves
    return frozenset([expression] if isinstance(expression, str | Symbol) else [])


def symbols_in(expression: Expression) -> list[Symbol]:
    return sorted(leaf for leaf in leaves_of(expression) if isinstance(leaf, Symbol))


def calls_in(*expressions: Expression) -> list[Call]:
    """Each call once, after those that it depends on. A bracket's inner part counts too."""
    found: dict[Call, None] = {}

    def visit(expression: Expression) -> None:
        if isinstance(expression, Call) and expression not in found:
            if isinstance(expression.function, Bracket):
                visit(expression.function.inner)
            for part in expression.arguments:
                visit(part)
            found[expression] = None

    for expression in expressions:
        visit(expression)
    return list(found)


def known_parts(expression: Expression) -> list[Call]:
    """The largest calls that depend on the coordinates alone: sources and coefficients."""
    inside = (
        part for whole in calls_in(expression) if symbols_in(whole) for part in whole.arguments
    )
    parts = (part for part in (expression, *inside) if isinstance(part, Call) and part.leaves)
    return [part for part in dict.fromkeys(parts) if not symbols_in(part)]


def substitute(
    expression: Expression, changes: Mapping[Any, Expression], *, folds: bool = True
) -> Expression:
    """With some axes or symbols replaced. ``folds`` works out the calls of numbers alone."""
    done: dict[Any, Expression] = dict(changes)
    for found in calls_in(expression):
        parts = [done.get(part, part) for part in found.arguments]
        if isinstance(found.function, Bracket):
            done[found] = parts[0]
        elif not found.leaves.isdisjoint(changes):
            done[found] = call(found.function, *parts) if folds else Call(found.function, (*parts,))
    return done.get(expression, expression)


def summands(expression: Expression, factor: Any = 1.0) -> Iterator[tuple[Expression, Any]]:
    """What the expression adds up, each part with its constant factor."""
    match expression:
        case Call(operator.add | operator.sub as function, (left, right)):
            yield from summands(left, factor)
            yield from summands(right, factor if function is operator.add else -factor)
        case Call(operator.neg, (inner,)):
            yield from summands(inner, -factor)
        case Call(Bracket() | operator.pos, (inner,)):
            yield from summands(inner, factor)
        case Call(operator.mul, (float() as number, inner) | (inner, float() as number)):
            yield from summands(inner, factor * number)
        case Call(operator.truediv, (inner, float() as number)) if number:
            yield from summands(inner, factor / number)
        case _:
            yield expression, factor


def plus(a: Expression, b: Expression) -> Expression:
    return b if a == 0 else a if b == 0 else call(operator.add, a, b)


def minus(a: Expression, b: Expression) -> Expression:
    return a if b == 0 else call(operator.sub, a, b)


def times(a: Expression, b: Expression) -> Expression:
    if a == 0 or b == 0:
        return 0.0
    return b if a == 1 else a if b == 1 else call(operator.mul, a, b)


def over(a: Expression, b: Expression) -> Expression:
    return call(operator.truediv, a, b)
