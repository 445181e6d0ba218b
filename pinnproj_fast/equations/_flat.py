"""Trees as flat lists of plain values, which can be stored and compared."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from ._expression import Call, Expression, calls_in, select
from ._functions import FUNCTIONS, MODULUS_SQUARED, POSITIVE

_ARITHMETIC = ("add", "sub", "mul", "truediv", "pow", "neg", "pos")
_BY_NAME: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in _ARITHMETIC},
    **FUNCTIONS,
    "where": select,
    "positive": POSITIVE,
    "abs2": MODULUS_SQUARED,
}
_NAMES = {function: name for name, function in _BY_NAME.items()}


def flattened(expression: Expression) -> list[tuple[Any, ...]]:
    """A row for each call: its function's name and its arguments. An int names an earlier row.

    The last row holds the result. A function outside the language goes by the name of its type.
    """
    calls = {found: index for index, found in enumerate(calls_in(expression))}

    def row(name: str, arguments: Sequence[Expression]) -> tuple[Any, ...]:
        return name, *(calls[x] if isinstance(x, Call) else x for x in arguments)

    rows = (row(_NAMES.get(x.function, type(x.function).__name__), x.arguments) for x in calls)
    return [*rows, row("result", [expression])]


def unflattened(rows: Sequence[tuple[Any, ...]]) -> Expression:
    built: list[Expression] = []
    for name, *arguments in rows:
        parts = tuple(built[x] if isinstance(x, int) else x for x in arguments)
        built.append(parts[0] if name == "result" else Call(_BY_NAME[name], parts))
    return built[-1]
