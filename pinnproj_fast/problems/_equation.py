"""A PDE as the residual of a formula in u, its derivatives and the coordinates."""

import operator
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any

from .._errors import InputError
from ._expression import Call, Expression, evaluate, names_in, parse

MAX_ORDER = 4

# How often u is differentiated along each axis, time first: u_xx in 1D is (0, 2).
Derivative = tuple[int, ...]


class Equation:
    def __init__(self, text: str, axes: Sequence[str]) -> None:
        self.axes = tuple(axes)
        spellings = {
            "_".join(["u", "".join(letters)]).rstrip("_"): tuple(map(letters.count, axes))
            for order in range(MAX_ORDER + 1)
            for letters in product(axes, repeat=order)
        }
        self._expression = parse(text, "equation", [*axes, *spellings], equation=True)
        used = [name for name in names_in(self._expression) if name in spellings]
        if not used:
            raise InputError(f"The equation {text!r} has no u. Write it as in 'u_t + u*u_x'.")
        self._spellings = {name: spellings[name] for name in used}
        self.derivatives = frozenset(self._spellings.values())
        self.time_order = max(derivative[0] for derivative in self.derivatives)

        uses = Counter(spellings[name] for name in used)
        # The derivatives that enter only through Σ coefficient · derivative.
        self.linear_part: dict[Derivative, float] = {
            spellings[name]: coefficient
            for name, coefficient in _summands(self._expression, 1.0)
            if name in spellings and uses[spellings[name]] == 1 and coefficient != 0
        }

    def residual(self, u: Mapping[Derivative, Any], coordinates: Sequence[Any]) -> Any:
        values = {name: u[derivative] for name, derivative in self._spellings.items()}
        return evaluate(self._expression, values | dict(zip(self.axes, coordinates, strict=True)))


def _summands(expression: Expression, factor: float) -> Iterator[tuple[str, float]]:
    """The names that the expression adds up with constant factors."""
    match expression:
        case str():
            yield expression, factor
        case Call(operator.add | operator.sub as function, (left, right)):
            yield from _summands(left, factor)
            yield from _summands(right, factor if function is operator.add else -factor)
        case Call(operator.neg, (inner,)):
            yield from _summands(inner, -factor)
        case Call(operator.mul, (float() as number, inner) | (inner, float() as number)):
            yield from _summands(inner, factor * number)
        case Call(operator.truediv, (inner, float() as number)):
            yield from _summands(inner, factor / number)
