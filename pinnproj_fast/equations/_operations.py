"""From the name of an operation, as text, NumPy or torch spell it, to its tree."""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

from ._expression import Expression, call, minus, plus, select, times
from ._functions import FUNCTIONS, POSITIVE, applied, power

MAX_ARGUMENTS = 64


class Operation(NamedTuple):
    build: Callable[..., Expression]
    least: int  # Arguments.
    most: int


def _greater(a: Expression, b: Expression) -> Expression:
    return call(POSITIVE, minus(a, b))


def _not(a: Expression) -> Expression:
    return call(operator.sub, 1.0, a)


def _unequal(a: Expression, b: Expression) -> Expression:
    return plus(_greater(a, b), _greater(b, a))


def _heaviside(a: Expression, at_zero: Expression = 0.5) -> Expression:
    if at_zero == 0.5:
        return applied("heaviside", a)
    return plus(_greater(a, 0.0), times(at_zero, _not(_unequal(a, 0.0))))


def _of_many(name: str) -> Operation:
    return Operation(lambda *parts: reduce(partial(applied, name), parts), 2, MAX_ARGUMENTS)


# Those that a formula may call by name.
CALLABLE = {
    name: Operation(partial(applied, name), function.arity, function.arity)
    for name, function in FUNCTIONS.items()
} | {
    "where": Operation(partial(call, select), 3, 3),
    "heaviside": Operation(_heaviside, 1, 2),
    "max": _of_many("max"),
    "min": _of_many("min"),
    "clip": Operation(lambda a, low, high: applied("min", applied("max", a, low), high), 3, 3),
    "pow": Operation(power, 2, 2),
}
_BINARY: dict[str, Callable[[Expression, Expression], Expression]] = {
    "add": partial(call, operator.add),
    "sub": partial(call, operator.sub),
    "mul": partial(call, operator.mul),
    "div": partial(call, operator.truediv),
    "gt": _greater,
    "lt": lambda a, b: _greater(b, a),
    "ge": lambda a, b: _not(_greater(b, a)),
    "le": lambda a, b: _not(_greater(a, b)),
    "ne": _unequal,
    "eq": lambda a, b: _not(_unequal(a, b)),
    "and": partial(call, operator.mul),
    "or": lambda a, b: _not(call(operator.mul, _not(a), _not(b))),
}
_UNARY: dict[str, Callable[[Expression], Expression]] = {
    "neg": partial(call, operator.neg),
    "pos": partial(call, operator.pos),
    "not": _not,
    "square": lambda a: power(a, 2.0),
    "relu": lambda a: applied("max", a, 0.0),
    "ones_like": lambda a: 1.0,
    "zeros_like": lambda a: 0.0,
}
OPERATIONS = (
    CALLABLE
    | {name: Operation(build, 2, 2) for name, build in _BINARY.items()}
    | {name: Operation(build, 1, 1) for name, build in _UNARY.items()}
)
_ALIASES = {
    **{f"arc{name[1:]}": name for name in FUNCTIONS if name.startswith(("as", "ac", "at"))},
    **{f"logical_{name}": name for name in ("and", "or", "not")},
    **{f"bitwise_{name}": name for name in ("and", "or", "not")},
    **{f"special_{name}": name for name in ("erf", "erfc")},
    **dict.fromkeys(("absolute", "fabs"), "abs"),
    **dict.fromkeys(("divide", "true_divide", "truediv"), "div"),
    "ln": "log",
    "sgn": "sign",
    "maximum": "max",
    "minimum": "min",
    "clamp": "clip",
    "power": "pow",
    "conjugate": "conj",
    "subtract": "sub",
    "multiply": "mul",
    "negative": "neg",
    "positive": "pos",
    "invert": "not",
    "greater": "gt",
    "less": "lt",
    "greater_equal": "ge",
    "less_equal": "le",
    "equal": "eq",
    "not_equal": "ne",
}


def usual_name(name: str) -> str:
    return _ALIASES.get(name.lower(), name.lower())
