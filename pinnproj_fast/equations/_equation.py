"""A PDE, a system or a condition, as residuals in the fields' derivatives and the coordinates."""

import inspect
import operator
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any

import torch

from .._errors import InputError, suggestion
from ._complex import as_tensor, is_complex
from ._expression import Call, Expression, evaluate, names_in
from ._functions import FUNCTIONS
from ._parser import parse, require_text
from ._symbols import AXIS_NAMES, MAX_FIELDS, MAX_ORDER, Derivative, Symbol

Pde = str | Sequence[str] | Callable[..., Any]

_TIME_DERIVATIVE = re.compile(r"\b([A-Za-z][A-Za-z0-9]*)_[xyz]*t[txyz]*\b")


def field_names(pde: Pde) -> tuple[str, ...]:
    """The names that have a time derivative, in the order of their first one."""
    text = " ".join(_parameters(pde) if callable(pde) else _formulas(pde))
    found = dict.fromkeys(_TIME_DERIVATIVE.findall(text))
    for name in found.keys() & {*AXIS_NAMES, *FUNCTIONS, "pi"}:
        raise InputError(f"The equation has a field named {name!r}, which is taken. Rename it.")
    if len(found) > MAX_FIELDS:
        raise InputError(f"The equation has {len(found)} fields. The limit is {MAX_FIELDS}.")
    return tuple(found) or ("u",)


class Equation:
    """One formula, several, or a function whose parameters are named as in a formula."""

    def __init__(
        self, pde: Pde, axes: Sequence[str], fields: Sequence[str] = ("u",), what: str = "equation"
    ) -> None:
        self.axes = tuple(axes)
        spellings = {
            f"{field}_{''.join(letters)}".rstrip("_"): Symbol(field, (*map(letters.count, axes),))
            for field in fields
            for order in range(MAX_ORDER + 1)
            for letters in product(axes, repeat=order)
        }
        names, expressions = [*axes, *spellings], []
        if callable(pde):
            used = _parameters(pde)
            for name in set(used) - set(names):
                raise InputError(
                    f"The {what} takes {name!r}.{suggestion(name, names)} Name its parameters "
                    "after the coordinates, the fields and their derivatives, as in (x, u, u_t)."
                )
            self._residuals = partial(_call_function, pde, used)
        else:
            expressions = [parse(text, what, names, equation=True) for text in _formulas(pde)]
            used = [name for expression in expressions for name in names_in(expression)]
            self._residuals = partial(_evaluate_all, expressions)
        self._spellings = {name: spellings[name] for name in used if name in spellings}
        if not self._spellings:
            raise InputError(f"The {what} {pde!r} has no {fields[0]}. Write it as in 'u_t + u_x'.")
        self.symbols = sorted(set(self._spellings.values()))
        self.derivatives = frozenset(derivative for _, derivative in self.symbols)
        self.time_order = max(derivative[0] for derivative in self.derivatives)

        # The derivatives that enter only through Σ coefficient · derivative.
        self.linear_part: dict[Derivative, float] = {}
        if len(fields) == len(expressions) == 1:
            uses = Counter(spellings[name] for name in used if name in spellings)
            self.linear_part = {
                spellings[name].derivative: coefficient
                for name, coefficient in _summands(expressions[0], 1.0)
                if name in spellings and uses[spellings[name]] == 1 and coefficient != 0
            }

        sample = torch.tensor([0.5, 0.7, 0.2], dtype=torch.float64)
        found, other = (
            self.residuals(dict.fromkeys(self.symbols, x), [x] * len(axes))
            for x in (sample, torch.cat([sample[:1], sample[1:] + 0.1]))
        )
        if not all(is_complex(x) or isinstance(x, torch.Tensor | float) for x in found):
            raise TypeError(f"The {what} must return a tensor, or one for each field.")
        if any(getattr(x, "shape", ()) not in ((), sample.shape) for x in found) or not all(
            as_tensor(a, sample)[0].isclose(as_tensor(b, sample)[0], equal_nan=True)
            for a, b in zip(found, other, strict=True)
        ):
            raise InputError(f"The {what} must work point by point, and keep its inputs' shape.")
        self.count, self.is_complex = len(found), any(map(is_complex, found))

    def residuals(self, known: Mapping[Symbol, Any], coordinates: Sequence[Any]) -> list[Any]:
        values = {name: known[symbol] for name, symbol in self._spellings.items()}
        return self._residuals(values | dict(zip(self.axes, coordinates, strict=True)))

    def order_in_time(self, field: str) -> int:
        return max((orders[0] for name, orders in self.symbols if name == field), default=0)

    def leading(self, field: str) -> Symbol:
        """The field's highest derivative in time alone."""
        return Symbol(field, (self.order_in_time(field), *[0] * (len(self.axes) - 1)))

    def slopes(
        self, known: Mapping[Symbol, Any], coordinates: Sequence[Any], by: Symbol, step: float
    ) -> list[Any]:
        """How each residual changes with one symbol. Exact where it is linear in that one."""
        moved = {**known, by: known.get(by, 0.0) + step}
        pairs = zip(*(self.residuals(state, coordinates) for state in (moved, known)), strict=True)
        return [(after - before) / step for after, before in pairs]


def _formulas(pde: Any) -> list[str]:
    texts = pde if isinstance(pde, list | tuple) else [pde]
    parts = [part for text in texts for part in require_text(text, "equation").split(";")]
    if len(parts) > 4 * MAX_FIELDS:
        raise InputError(f"There are {len(parts)} equations. The limit is {4 * MAX_FIELDS}.")
    return [part for part in parts if part.strip()] or [""]


def _parameters(function: Callable[..., Any]) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [parameter.name for parameter in parameters if parameter.default is parameter.empty]


def _call_function(
    function: Callable[..., Any], names: Sequence[str], values: Mapping[str, Any]
) -> list[Any]:
    found = function(**{name: values[name] for name in names})
    return list(found) if isinstance(found, list | tuple) else [found]


def _evaluate_all(expressions: Sequence[Expression], values: Mapping[str, Any]) -> list[Any]:
    return [evaluate(expression, values) for expression in expressions]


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
