"""The functions of the equation language.

A new one is a row of the table. A primitive also needs its op in the kernel, in csrc/network.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

from ._complex import is_complex, modulus_squared, real_function
from ._expression import Call, Expression, call, over, plus, times

# From the argument a, the function's value y and the argument's derivative, to the value's.
ChainRule = Callable[[Expression, Expression, Expression], Expression]


@dataclass(frozen=True, eq=False)
class Function:
    name: str
    chain_rule: ChainRule
    # How it is made of other functions. Without this it is a primitive: torch's of the same name.
    definition: Callable[[Any], Any] | None = None

    def __call__(self, value: Any) -> Any:
        if self.definition is not None:
            return self.definition(value)
        return real_function(getattr(torch, self.name), value)


def _of(name: str, argument: Expression) -> Expression:
    return call(FUNCTIONS[name], argument)


def _slope(slope: Callable[[Expression, Expression], Expression]) -> ChainRule:
    return lambda a, y, da: times(slope(a, y), da)


def _linear(name: str, of_complex: Callable[[Any], Any], of_real: Callable[[Any], Any]) -> Function:
    return Function(
        name,
        lambda a, y, da: _of(name, da),
        lambda x: (of_complex if is_complex(x) else of_real)(x),
    )


def _inner(a: Expression, b: Expression) -> Expression:
    return _of("real", times(_of("conj", a), b))


_TABLE = (
    Function("sin", _slope(lambda a, y: _of("cos", a))),
    Function("cos", _slope(lambda a, y: times(-1.0, _of("sin", a)))),
    Function("exp", _slope(lambda a, y: y)),
    Function("log", _slope(lambda a, y: over(1.0, a))),
    Function("sqrt", _slope(lambda a, y: over(0.5, y))),
    Function("tanh", _slope(lambda a, y: plus(1.0, times(-1.0, times(y, y))))),
    Function("sinh", _slope(lambda a, y: _of("cosh", a))),
    Function("cosh", _slope(lambda a, y: _of("sinh", a))),
    Function("abs", lambda a, y, da: over(_inner(a, da), y)),
    Function(
        "tan",
        _slope(lambda a, y: plus(1.0, times(y, y))),
        lambda x: FUNCTIONS["sin"](x) / FUNCTIONS["cos"](x),
    ),
    Function(
        "sech",
        _slope(lambda a, y: times(-1.0, times(y, _of("tanh", a)))),
        lambda x: 1 / FUNCTIONS["cosh"](x),
    ),
    _linear("conj", lambda z: z.conj(), lambda x: x),
    _linear("real", lambda z: z.real, lambda x: x),
    _linear("imag", lambda z: z.imag, lambda x: x * 0.0),
)
FUNCTIONS: dict[str, Function] = {function.name: function for function in _TABLE}
PRIMITIVES = frozenset(function.name for function in _TABLE if function.definition is None)
_MODULUS_SQUARED = Function("abs2", lambda a, y, da: times(2.0, _inner(a, da)), modulus_squared)


def power(base: Expression, exponent: Expression) -> Expression:
    """An even power of abs(u) is written without the root, so that it has a derivative at zero."""
    is_even = isinstance(exponent, float) and exponent % 2 == 0
    if is_even and isinstance(base, Call) and base.function is FUNCTIONS["abs"]:
        return Call(operator.pow, (Call(_MODULUS_SQUARED, base.arguments), over(exponent, 2.0)))
    return call(operator.pow, base, exponent)
