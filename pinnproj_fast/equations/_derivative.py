"""The derivative of an expression tree, as another tree."""

import operator
from collections.abc import Callable

from ._expression import Call, Expression, call, over, plus, times
from ._functions import FUNCTIONS, Function, power


def differentiate(expression: Expression, of_name: Callable[[str], Expression]) -> Expression:
    """By the chain rule, from the derivative of each name."""
    if not isinstance(expression, Call):
        return of_name(expression) if isinstance(expression, str) else 0.0
    function, a, b = expression.function, expression.arguments[0], expression.arguments[-1]
    slopes = [differentiate(part, of_name) for part in expression.arguments]
    da, db = slopes[0], slopes[-1]
    if da == db == 0:
        return 0.0
    if isinstance(function, Function):
        return function.chain_rule(a, expression, da)
    match function:
        case operator.add | operator.sub | operator.neg | operator.pos:
            return call(function, *slopes)
        case operator.mul:
            return plus(times(da, b), times(a, db))
        case operator.truediv:
            return over(plus(da, times(-1.0, times(expression, db))), b)
        case operator.pow:
            lower = 1.0 if b == 1 else power(a, plus(b, -1.0))
            by_exponent = times(times(expression, call(FUNCTIONS["log"], a)), db)
            return plus(times(times(b, lower), da), by_exponent)
    raise NotImplementedError(f"{function} has no derivative rule.")
