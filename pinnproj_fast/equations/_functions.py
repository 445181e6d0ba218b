"""The functions of the equation language.

A new one is a row of the table. A primitive also needs its op in the kernel, in csrc/network.
"""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

from ._complex import is_complex, modulus_squared, real_function
from ._expression import Call, Expression, call, minus, over, plus, select, times

# From the arguments, the function's value y and the arguments' derivatives, to the value's.
ChainRule = Callable[..., Expression]


@dataclass(frozen=True, eq=False)
class Function:
    name: str
    chain_rule: ChainRule
    # How it is made of other functions. Without this it is a primitive: torch's of the same name.
    definition: Callable[..., Any] | None = None
    arity: int = 1
    takes_complex: bool = True
    # The order of its first derivative that jumps where the argument, or their difference, is zero.
    jumps_at_order: int | None = None

    def __call__(self, *values: Any) -> Any:
        if not self.takes_complex and any(map(is_complex, values)):
            raise TypeError(
                f"{self.name} takes real values. Apply it to real(…), imag(…) or abs(…)"
            )
        if self.definition is not None:
            return self.definition(*values)
        return real_function(getattr(torch, self.name), *values)


def applied(name: str, *arguments: Expression) -> Expression:
    return call(FUNCTIONS[name], *arguments)


def _slope(slope: Callable[[Expression, Expression], Expression]) -> ChainRule:
    return lambda a, y, da: times(slope(a, y), da)


def _real(name: str, slope: Callable[[Expression, Expression], Expression]) -> Function:
    return Function(name, _slope(slope), takes_complex=False)


def _linear(name: str, of_complex: Callable[[Any], Any], of_real: Callable[[Any], Any]) -> Function:
    return Function(
        name,
        lambda a, y, da: applied(name, da),
        lambda x: (of_complex if is_complex(x) else of_real)(x),
    )


def _logarithm(base: int) -> Function:
    slope = _slope(lambda a, y: over(1 / math.log(base), a))
    return Function(f"log{base}", slope, lambda x: FUNCTIONS["log"](x) / math.log(base))


def _step(name: str, of_sign: Callable[[Any], Any] | None) -> Function:
    """Its derivative is zero except at the jump, which a problem refuses inside a bracket."""
    definition = of_sign and (lambda x: of_sign(FUNCTIONS["sign"](x)))
    return Function(name, lambda a, y, da: 0.0, definition, takes_complex=False, jumps_at_order=0)


def _extreme(name: str, sign: float) -> Function:
    return Function(
        name,
        lambda a, b, y, da, db: call(select, call(POSITIVE, times(sign, minus(a, b))), da, db),
        lambda a, b: select(POSITIVE(sign * (a - b)), a, b),
        arity=2,
        takes_complex=False,
        jumps_at_order=1,
    )


def _inner(a: Expression, b: Expression) -> Expression:
    return applied("real", times(applied("conj", a), b))


def _over_root(numerator: float, square: Expression) -> Expression:
    return over(numerator, applied("sqrt", square))


def _gaussian(height: float) -> Callable[[Expression, Expression], Expression]:
    return lambda a, y: times(height, applied("exp", times(-1.0, times(a, a))))


_TABLE = (
    Function("sin", _slope(lambda a, y: applied("cos", a))),
    Function("cos", _slope(lambda a, y: times(-1.0, applied("sin", a)))),
    Function("exp", _slope(lambda a, y: y)),
    Function("log", _slope(lambda a, y: over(1.0, a))),
    Function("sqrt", _slope(lambda a, y: over(0.5, y))),
    Function("tanh", _slope(lambda a, y: plus(1.0, times(-1.0, times(y, y))))),
    Function("sinh", _slope(lambda a, y: applied("cosh", a))),
    Function("cosh", _slope(lambda a, y: applied("sinh", a))),
    Function("abs", lambda a, y, da: over(_inner(a, da), y), jumps_at_order=1),
    Function(
        "tan",
        _slope(lambda a, y: plus(1.0, times(y, y))),
        lambda x: FUNCTIONS["sin"](x) / FUNCTIONS["cos"](x),
    ),
    Function(
        "sech",
        _slope(lambda a, y: times(-1.0, times(y, applied("tanh", a)))),
        lambda x: 1 / FUNCTIONS["cosh"](x),
    ),
    _logarithm(2),
    _logarithm(10),
    _real("erf", _gaussian(2 / math.sqrt(math.pi))),
    _real("erfc", _gaussian(-2 / math.sqrt(math.pi))),
    _real("asin", lambda a, y: _over_root(1.0, minus(1.0, times(a, a)))),
    _real("acos", lambda a, y: _over_root(-1.0, minus(1.0, times(a, a)))),
    _real("atan", lambda a, y: over(1.0, plus(1.0, times(a, a)))),
    _real("asinh", lambda a, y: _over_root(1.0, plus(times(a, a), 1.0))),
    _real("acosh", lambda a, y: _over_root(1.0, minus(times(a, a), 1.0))),
    _real("atanh", lambda a, y: over(1.0, minus(1.0, times(a, a)))),
    Function(
        "atan2",
        lambda a, b, y, da, db: over(
            minus(times(b, da), times(a, db)), plus(times(a, a), times(b, b))
        ),
        arity=2,
        takes_complex=False,
    ),
    _step("sign", None),
    _step("heaviside", lambda sign: (sign + 1.0) * 0.5),
    _extreme("max", 1.0),
    _extreme("min", -1.0),
    _linear("conj", lambda z: z.conj(), lambda x: x),
    _linear("real", lambda z: z.real, lambda x: x),
    _linear("imag", lambda z: z.imag, lambda x: x * 0.0),
)
FUNCTIONS: dict[str, Function] = {function.name: function for function in _TABLE}
# The number of arguments of each.
PRIMITIVES = {function.name: function.arity for function in _TABLE if function.definition is None}
POSITIVE = _step("a comparison", lambda sign: (sign * sign + sign) * 0.5)
MODULUS_SQUARED = Function("abs2", lambda a, y, da: times(2.0, _inner(a, da)), modulus_squared)


def power(base: Expression, exponent: Expression) -> Expression:
    """An even power of abs(u) is written without the root, so that it has a derivative at zero."""
    is_even = isinstance(exponent, float) and exponent % 2 == 0
    if is_even and isinstance(base, Call) and base.function is FUNCTIONS["abs"]:
        return Call(operator.pow, (Call(MODULUS_SQUARED, base.arguments), over(exponent, 2.0)))
    return call(operator.pow, base, exponent)


def switch_of(found: Call) -> Expression | None:
    """Where this changes sign, the call has a jump or a kink."""
    function, arguments = found.function, found.arguments
    if not isinstance(function, Function) or function.jumps_at_order is None:
        return None
    return minus(*arguments) if function.arity == 2 else arguments[0]


def is_jump(found: Call) -> bool:
    return isinstance(found.function, Function) and found.function.jumps_at_order == 0
