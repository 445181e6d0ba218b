"""The initial conditions, and what the equations without a time derivative add to them."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from .._errors import InputError, warn
from ..equations import (
    Call,
    Equation,
    Expression,
    OpaqueFunction,
    Symbol,
    axes_of,
    differentiate,
    is_opaque,
    over,
    partial_derivative,
    substitute,
    symbols_in,
    times,
)
from ..grids import Fields, Grid
from ._formulas import Formula, Formulas, finite_values, read_formula, values_at

# A formula in space, or else values on the cells.
InitialValue = Expression | np.ndarray


@dataclass(frozen=True, eq=False)
class Settled:
    """An initial value that has been read already. A pickle gives it in place of a function."""

    value: InitialValue


def read_initial(
    given: Formulas | None, equation: Equation, start: float, grid: Grid, may_be_open: bool = False
) -> dict[Symbol, InitialValue]:
    """The initial values that are known. Each evolving field needs one, unless ``may_be_open``."""
    names = equation.vocabulary
    values = initial_values(given, equation, start, grid)
    evolving = [field for field in names.fields or () if equation.order_in_time(field)]
    missing = [field for field in evolving if names.plain(field) not in values]
    if missing and not (may_be_open and isinstance(given, Mapping | None)):
        raise InputError(
            f"The equations give the time derivatives of {', '.join(evolving)}. Give an initial "
            f"condition for each, as in {dict.fromkeys(evolving, '…')}, or --initial {missing[0]}=…"
        )
    for field in given.keys() - evolving if isinstance(given, Mapping) else ():
        _check_agreement(names.plain(field), values, equation, start, grid)
    return values


def initial_values(
    given: Formulas | None, equation: Equation, start: float, grid: Grid
) -> dict[Symbol, InitialValue]:
    """The initial values that are given, and those that the equations derive from them."""
    names = equation.vocabulary
    fields = Fields(names.fields or ())
    evolving = [field for field in fields.names if equation.order_in_time(field)]
    if not isinstance(given, Mapping):
        given = {evolving[0]: given} if len(evolving) == 1 and given is not None else {}
    values = {
        names.plain(field): _read(formula, "initial condition", equation, start, grid)
        for field, formula in fields.for_each(given, "the initial condition").items()
    }
    for _ in fields.names:
        for expression in equation.expressions() or ():
            values |= _solved_for_the_missing(expression, values, equation, start)
    return values


def read_velocities(
    given: Formulas | None, equation: Equation, start: float, grid: Grid, may_be_open: bool = False
) -> dict[Symbol, InitialValue]:
    fields = Fields(equation.vocabulary.fields or ())
    second = [field for field in fields.names if equation.order_in_time(field) == 2]
    if given is not None and not isinstance(given, Mapping):
        given = dict.fromkeys(second or fields.names, given)
    by_field = fields.for_each(given, "the initial velocity")
    for field in fields.names:
        if field in second and field not in by_field and not may_be_open:
            raise InputError(
                f"An equation with {field}_tt has no unique solution without {field}_t at the "
                "start. Give initial_velocity (--initial-velocity): '0' is a start from rest."
            )
        if field not in second and field in by_field:
            raise InputError(
                f"An equation without {field}_tt fixes {field}_t itself. Drop initial_velocity."
            )
    plain = equation.vocabulary.plain
    return {
        plain(field).along(0): _read(formula, "initial velocity", equation, start, grid)
        for field, formula in by_field.items()
    }


def frames_of(
    values: Mapping[Symbol, InitialValue], equation: Equation, start: float, grid: Grid
) -> dict[Symbol, np.ndarray]:
    """A field without a time derivative may be 0/0 at a kink. Its values only set its scale."""
    frames = {}
    for u, value in values.items():
        if not (equation.order_in_time(u.field) or isinstance(value, np.ndarray)):
            on_cells = values_at(value, equation.axes, [start, *np.ix_(*grid.coords)])
            value = np.nan_to_num(on_cells, posinf=0, neginf=0)
        frames[u] = _on_cells(value, equation, start, grid)
    return frames


def _on_cells(value: InitialValue, equation: Equation, start: float, grid: Grid) -> np.ndarray:
    if isinstance(value, np.ndarray):
        return value
    points = grid.points(np.array([start]))
    return finite_values(value, "initial condition", equation.axes, points).reshape(grid.shape)


def _read(
    given: Formula | Settled, what: str, equation: Equation, start: float, grid: Grid
) -> InitialValue:
    if isinstance(given, Settled):
        return given.value
    space = equation.axes[1:]
    if not callable(given):
        formula = read_formula(given, what, equation.vocabulary, space)
        try:
            mirror = equation.vocabulary.mirror
            return substitute(formula, {"t": start if mirror is None else mirror - start})
        except TypeError as error:
            raise InputError(f"Cannot evaluate the {what}: {error}.") from error
    values = _on_cells(Call(OpaqueFunction(given, what), space), equation, start, grid)
    # A function that returns noise, or an array made for these very cells, cannot be evaluated
    # elsewhere. It is recognised by giving other values on every second cell.
    some = grid.points(np.array([start]))[1::2, 1:]
    with suppress(InputError, TypeError):
        formula = read_formula(given, what, equation.vocabulary, space)
        gap = np.abs(values_at(formula, space, list(some.T)) - values.ravel()[1::2]).max()
        if gap <= 1e-6 * np.abs(values).max():
            return formula
    return values


def _solved_for_the_missing(
    expression: Expression, known: Mapping[Symbol, InitialValue], equation: Equation, start: float
) -> dict[Symbol, InitialValue]:
    """An equation such as p = 0.4*E gives the one initial value in it that is not yet known."""
    symbols = symbols_in(expression)
    plain = equation.vocabulary.plain
    missing = [u for u in symbols if plain(u.field) not in known]
    if len(missing) != 1 or any(missing[0].derivative) or any(u.derivative[0] for u in symbols):
        return {}
    slope = partial_derivative(expression, missing[0])
    values: dict[Symbol | str, Expression] = {"t": start, missing[0]: 0.0}
    for symbol in (u for u in symbols if u != missing[0]):
        value = known[plain(symbol.field)]
        if isinstance(value, np.ndarray) or (any(symbol.derivative) and is_opaque(value)):
            return {}
        for axis in axes_of(symbol.derivative):
            value = differentiate(value, equation.axes, axis)
        values[symbol] = value
    if slope == 0 or missing[0] in symbols_in(slope):
        return {}
    return {missing[0]: substitute(over(times(-1.0, expression), slope), values)}


def _check_agreement(
    field: Symbol,
    values: Mapping[Symbol, InitialValue],
    equation: Equation,
    start: float,
    grid: Grid,
) -> None:
    others = {u: value for u, value in values.items() if u != field}
    for expression in equation.expressions() or ():
        for value in _solved_for_the_missing(expression, others, equation, start).values():
            given, implied = (
                frames_of({field: x}, equation, start, grid)[field] for x in (values[field], value)
            )
            if np.abs(given - implied).max() > 1e-3 * np.abs([given, implied]).max():
                warn(
                    f"{field.field} has no time derivative, and its equation gives it another "
                    "initial value than yours. The equation counts."
                )
