"""The derivative of an expression tree, as another tree."""

import operator
from collections.abc import Callable, Sequence

from ._expression import Bracket, Call, Expression, call, calls_in, over, plus, select, times
from ._functions import Function, applied, power
from ._symbols import Symbol


def differentiate(expression: Expression, axes: Sequence[str], axis: int) -> Expression:
    """Along one axis, by the chain rule. It holds wherever the expression does not jump."""
    return _derive(
        expression, lambda x: x.along(axis) if isinstance(x, Symbol) else float(x == axes[axis])
    )


def partial_derivative(expression: Expression, by: Symbol) -> Expression:
    """With the coordinates and all other symbols held fixed."""
    return _derive(expression, lambda leaf: float(leaf == by))


def _derive(expression: Expression, of_leaf: Callable[[Expression], Expression]) -> Expression:
    slopes: dict[Call, Expression] = {}

    def slope_of(part: Expression) -> Expression:
        return slopes[part] if isinstance(part, Call) else of_leaf(part)

    for found in calls_in(expression):
        slopes[found] = _chain_rule(found, [slope_of(part) for part in found.arguments])
    return slope_of(expression)


def _chain_rule(found: Call, slopes: Sequence[Expression]) -> Expression:
    if all(slope == 0 for slope in slopes):
        return 0.0
    function, a, b = found.function, found.arguments[0], found.arguments[-1]
    da, db = slopes[0], slopes[-1]
    if isinstance(function, Function):
        return function.chain_rule(*found.arguments, found, *slopes)
    if function is select:
        return call(select, a, *slopes[1:])
    match function:
        case Bracket():
            return da
        case operator.add | operator.sub | operator.neg | operator.pos:
            return call(function, *slopes)
        case operator.mul:
            return plus(times(da, b), times(a, db))
        case operator.truediv:
            return over(plus(da, times(-1.0, times(found, db))), b)
        case operator.pow:
            lower = 1.0 if b == 1 else power(a, plus(b, -1.0))
            by_exponent = times(times(found, applied("log", a)), db)
            return plus(times(times(b, lower), da), by_exponent)
    raise NotImplementedError(f"{function} has no derivative rule.")
