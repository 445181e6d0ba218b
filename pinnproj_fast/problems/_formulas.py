"""Numbers and formulas that a problem is given: constants, ranges, and values at points."""

import cmath
import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Number
from typing import Any, cast

import numpy as np
import torch

from .._errors import InputError
from ..equations import (
    AXIS_NAMES,
    NAME,
    Call,
    Expression,
    Vocabulary,
    as_formula,
    as_tensor,
    evaluate,
    parse,
    show,
)
from ..grids import Array, Span

# A formula or a number, or a function of the coordinates.
Formula = str | complex | Callable[..., Any]
Formulas = Formula | Mapping[str, Formula]
Constants = Mapping[str, complex | str]

MAX_CONSTANTS = 1000
_SHORTEST_SPAN = 1e-36  # The square of a fourth derivative must stay within floating point.
_LEAST_SHARE = 1e-11
_MOST_LETTERS = 40  # The longest name that an axis may have.


def read_constants(
    given: Constants | None, unknowns: Mapping[str, Expression] | None = None
) -> dict[str, Any]:
    """The unknowns and the constants, by name.

    Each constant is a number, or a formula in the unknowns and the earlier constants.
    """
    if not isinstance(given, Mapping | None) or len(given or ()) > MAX_CONSTANTS:
        raise InputError(f"Give up to {MAX_CONSTANTS:,} constants by name, as in {{'D': 1e-9}}.")
    constants: dict[str, Any] = dict(unknowns or {})
    value: Any
    for name, value in (given or {}).items():
        if not isinstance(name, str) or not NAME.fullmatch(name) or name in ("and", "or", "not"):
            raise InputError(f"A constant is named {name!r}. Start with a letter, as in c_v or k2.")
        if name in constants:
            raise InputError(f"{name} is both a constant and an unknown. Keep one of the two.")
        if unknowns and isinstance(value, str):
            value = parse(value, f"constant {name}", Vocabulary((), (), constants))
        constants[name] = (
            value if isinstance(value, Call) else read_number(value, f"constant {name}", constants)
        )
    return constants


def read_number(given: Any, what: str, constants: Mapping[str, complex]) -> float | complex:
    if getattr(given, "requires_grad", False):
        raise InputError(
            f"The {what} requires a gradient, but training would not change it. To fit it, "
            "name it in unknowns. To keep it fixed, give float(parameter)."
        )
    value = parse(given, what, Vocabulary((), (), constants)) if isinstance(given, str) else given
    if isinstance(value, Call):
        raise InputError(f"The {what} depends on an unknown. Give a number.")
    try:
        number = complex(cast(Any, value))
    except (OverflowError, RuntimeError, TypeError, ValueError):
        number = math.nan
    if isinstance(given, bool) or not cmath.isfinite(number):
        raise InputError(f"The {what} is {given!r}. Give a finite number.")
    return number if number.imag else number.real


def read_span(name: str, ends: Any, constants: Mapping[str, complex]) -> Span:
    refusal = InputError(f"The range of {name} is {ends!r}. Give two finite numbers, low first.")
    try:
        low, high = (
            float(read_number(x, f"end of {name}", constants) if isinstance(x, str) else x)  # type: ignore[arg-type]
            for x in ([] if isinstance(ends, str) else ends)
        )
    except InputError:
        raise
    except (OverflowError, TypeError, ValueError):
        raise refusal from None
    if not 0 < high - low < math.inf:
        raise refusal
    if not _SHORTEST_SPAN <= high - low <= 1 / _SHORTEST_SPAN:
        raise InputError(
            f"The range of {name} has the length {high - low:g}, and the limits are "
            f"{_SHORTEST_SPAN:g} and {1 / _SHORTEST_SPAN:g}. Use other units."
        )
    if high - low < _LEAST_SHARE * max(abs(low), abs(high)):
        raise InputError(
            f"The range of {name}, {low:.17g} to {high:.17g}, is too short for its distance from "
            f"zero: floating point cannot tell its points apart. Count {name} from {low:g}."
        )
    return low, high


def read_axes(domain: Any, constants: Mapping[str, complex]) -> tuple[str, ...]:
    """The axis names: t, and then the domain's axes in the order given.

    If the domain has only axes among x, y and z, they are sorted.
    """
    if not isinstance(domain, Mapping) or not 1 <= len(domain) <= 3:
        raise InputError(
            f"The domain is {domain!r}. Give the ends of one to three axes, as in {{'x': (0, 1)}}."
        )
    for name in domain:
        if name == "t":
            raise InputError("The domain has the axis t. Give that range as time (--time).")
        is_name = isinstance(name, str) and NAME.fullmatch(name) and len(name) <= _MOST_LETTERS
        if not is_name or "_" in name:
            raise InputError(f"The domain has the axis {name!r}. Use letters and digits, as in r.")
        if Vocabulary(("t", *(other for other in domain if other != name))).orders(name):
            raise InputError(f"u_{name} could mean two derivatives. Rename the axis {name}.")
    for name in constants.keys() & {"t", *domain}:
        raise InputError(f"{name} is both an axis and a constant. Rename the constant.")
    return ("t", *(sorted(domain) if set(domain) <= set(AXIS_NAMES) else domain))


def read_formula(given: Any, what: str, names: Vocabulary, inputs: Sequence[str]) -> Expression:
    """Reads a number, a function, or a formula in the coordinates and the constants.

    A function is called with ``inputs``, in order.
    """
    if callable(given):
        return as_formula(given, inputs, what)
    if isinstance(given, Number):
        return read_number(given, what, {})
    return parse(given, what, Vocabulary(names.axes, (), names.constants))


def values_at(formula: Expression, axes: Sequence[str], columns: Sequence[Any]) -> np.ndarray:
    """Evaluates a formula, given one array for each axis. The arrays broadcast together."""
    tensors = [torch.tensor(x, dtype=torch.float64) for x in columns]
    like = torch.zeros(()).double().expand(np.broadcast_shapes(*(x.shape for x in tensors)))
    return as_tensor(evaluate(formula, dict(zip(axes, tensors, strict=True))), like).numpy()


def finite_values(formula: Expression, what: str, axes: Sequence[str], points: Array) -> np.ndarray:
    """Evaluates a formula at rows of (t[, x, …]), and refuses values that are not finite."""
    try:
        values = values_at(formula, axes, list(points.T))
    except TypeError as error:
        raise InputError(f"Cannot evaluate the {what}: {error}.") from error
    if not np.isfinite(values).all():
        where = points[np.argmin(np.isfinite(values))]
        place = ", ".join(f"{axis} = {x:g}" for axis, x in zip(axes, where, strict=True))
        text = show(formula, Vocabulary(tuple(axes)))
        raise InputError(
            f"The {what} {text!r} is not finite at {place}. Change the formula or the domain."
        )
    return values
