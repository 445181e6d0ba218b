"""Python functions as trees: the function runs on stand-ins that record what is done to them."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from numbers import Number
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._expression import Call, Expression, calls_in
from ._opaque import OpaqueFunction
from ._operations import OPERATIONS, usual_name
from ._parser import MAX_DEPTH, MAX_OPERATIONS


class Untraceable(Exception):
    """The function does something that the equation language cannot say."""


def parameters_of(function: Callable[..., Any]) -> list[str]:
    """The names of those that have no default."""
    parameters = inspect.signature(function).parameters.values()
    return [parameter.name for parameter in parameters if parameter.default is parameter.empty]


def _method(name: str, reflected: bool = False) -> Callable[..., "Traced"]:
    return lambda *operands: _apply(name, operands[::-1] if reflected else operands)


class Traced:
    def __init__(self, expression: Expression) -> None:
        self.expression = expression

    __add__, __radd__ = _method("add"), _method("add", reflected=True)
    __sub__, __rsub__ = _method("sub"), _method("sub", reflected=True)
    __mul__, __rmul__ = _method("mul"), _method("mul", reflected=True)
    __truediv__, __rtruediv__ = _method("div"), _method("div", reflected=True)
    __pow__, __rpow__ = _method("pow"), _method("pow", reflected=True)
    __lt__, __le__, __gt__, __ge__ = _method("lt"), _method("le"), _method("gt"), _method("ge")
    __eq__, __ne__ = _method("eq"), _method("ne")  # type: ignore[assignment]
    __and__ = __rand__ = _method("and")
    __or__ = __ror__ = _method("or")
    __neg__, __pos__, __abs__, __invert__ = map(_method, ("neg", "pos", "abs", "not"))
    real, imag = property(_method("real")), property(_method("imag"))

    def __bool__(self) -> bool:
        raise Untraceable("if")

    def __array__(self, *_: object, **__: object) -> Any:
        raise Untraceable("array")

    def __getattr__(self, name: str) -> Any:
        """Tensor methods, as in ``u.sin()``. That of ``where`` takes another order of arguments."""
        if name.startswith("_") or name == "where" or usual_name(name) not in OPERATIONS:
            raise AttributeError(name)
        return lambda *others: _apply(name, (self, *others))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        return _apply(ufunc.__name__ if method == "__call__" else method, operands, options)

    def __array_function__(self, function: Any, types: Any, operands: Any, options: Any) -> Any:
        return _apply(function.__name__, operands, options)

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any, kwargs: Any = None) -> Any:
        return _apply(function.__name__.strip("_"), args, kwargs)


def trace(function: Callable[..., Any], arguments: Mapping[str, Any]) -> list[Expression]:
    """What the function returns, as trees. Arguments that are not ``Traced`` stay as they are."""
    try:
        found = function(**arguments)
        return [_expression(x) for x in (found if isinstance(found, list | tuple) else [found])]
    except Exception as error:  # A user's function may fail on the stand-ins in any way.
        raise Untraceable(str(error)) from error


def as_formula(function: Callable[..., Any], inputs: Sequence[Expression], what: str) -> Expression:
    """A function of coordinates, taken in order: as a formula if it is one, and else opaque."""
    with suppress(Untraceable):
        found = trace(lambda: function(*map(Traced, inputs)), {})
        if len(found) == 1 and not has_arrays(*found):
            return found[0]
    return Call(OpaqueFunction(function, what), tuple(inputs))


def has_arrays(*expressions: Expression) -> bool:
    return any(isinstance(found.function, _ArrayOperand) for found in calls_in(*expressions))


def _apply(name: str, operands: Any, options: Any = None) -> Traced:
    operation = OPERATIONS.get(usual_name(name))
    if operation is None or options or not operation.least <= len(operands) <= operation.most:
        raise Untraceable(name)
    found = operation.build(*map(_expression, operands))
    operations, depth = found.extent if isinstance(found, Call) else (0, 0)
    if operations > MAX_OPERATIONS or depth > MAX_DEPTH:
        raise Untraceable("its size")
    return Traced(found)


def _expression(value: Any) -> Expression:
    if isinstance(value, Traced):
        return value.expression
    if not isinstance(value, Number | np.generic | np.ndarray | Tensor):
        raise Untraceable(type(value).__name__)
    array = value if isinstance(value, Tensor) else torch.from_numpy(np.array(value))
    if array.ndim or array.requires_grad:
        values = array if array.is_complex() else array.double()
        return Call(_ArrayOperand(values), ())
    number = complex(array.item())
    return number if number.imag else number.real


class _ArrayOperand:
    """Values that the function has worked out by itself, as a leaf of the tree."""

    def __init__(self, values: Tensor) -> None:
        self.values = values

    def __call__(self) -> Tensor:
        return self.values
