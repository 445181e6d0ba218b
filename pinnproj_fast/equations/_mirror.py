"""A formula in time that runs the other way."""

import operator
from typing import Any

from ._expression import Bracket, Call, Expression, calls_in, minus
from ._symbols import Symbol


def mirrored(expression: Expression, total: float) -> Expression:
    """The expression in the time ``total`` − t, under the same name t. Its brackets are kept."""
    done: dict[Any, Expression] = {"t": minus(total, "t")}

    def of(part: Expression) -> Expression:
        if isinstance(part, Symbol) and part.derivative[0] % 2:
            return Call(operator.neg, (part,))
        return done.get(part, part)

    for found in calls_in(expression):
        function = found.function
        parts = tuple(map(of, found.arguments))
        if isinstance(function, Bracket) and function.axis == 0:
            done[found] = parts[0]
        elif isinstance(function, Bracket):
            done[found] = Call(Bracket(of(function.inner), function.axis, function.text), parts)
        else:
            done[found] = Call(function, parts)
    return of(expression)
