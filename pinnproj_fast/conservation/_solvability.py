"""Whether each constraint, an equation without a time derivative, has a solution at all.

Its integral over the domain must vanish. Where the walls fix its fluxes, that is a condition on the
initial and boundary values alone: a periodic ψ_xx + ψ_yy = −w needs a w of mean zero.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import reduce

import numpy as np

from ..equations import (
    Expression,
    Symbol,
    axes_of,
    differentiate,
    is_opaque,
    substitute,
    summands,
    symbols_in,
)
from ..grids import Array
from ..problems import Definition, values_at
from ._inflows import InflowRate
from .symbolic import Balances, Inflow, NoLaw

_TIMES = 9  # Where only the walls and the sources count, they are compared at so many times.
_MISS = 1e-3  # A constraint is missed by more than this share of its terms.


def unsolvable_constraints(problem: Definition) -> Iterator[str]:
    for number, constraint in enumerate(problem.equation.expressions() or (), start=1):
        if any(u.derivative[0] for u in symbols_in(constraint)):
            continue
        text = f"Equation {number} is a constraint that has no solution"
        with suppress(NoLaw):
            if _is_missed_at_start(problem, constraint):
                yield f"{text}: the initial values do not meet it. Give initial values that do."
                continue
        with suppress(NoLaw, ArithmeticError, RecursionError, TypeError):
            if (miss := _missed_integral(problem, constraint)) is not None:
                yield (
                    f"{text}: its integral over the domain is {miss[1]:.3g} at t = "
                    f"{problem.shown_time(miss[0]):.6g}, and must be zero. Subtract the mean from "
                    "its source, balance the flows through the walls, or fix a value on a wall."
                )


def _is_missed_at_start(problem: Definition, constraint: Expression) -> bool:
    terms = [factor * _at_start(problem, part) for part, factor in summands(constraint)]
    size = reduce(np.add, map(np.abs, terms))
    return bool(np.nanmean(np.abs(sum(terms))) > 10 * _MISS * np.nanmean(size))


def _missed_integral(problem: Definition, constraint: Expression) -> tuple[float, complex] | None:
    """A time at which the constraint's integral is not zero, and its value then."""
    remainder, inflows = Balances(problem).total_of(constraint)
    times = np.linspace(*problem.time, _TIMES)[: 1 if symbols_in(remainder) else None]
    space = tuple(range(1, len(problem.spans)))
    inflows += [Inflow("the source", _with_initial(problem, remainder), space)]
    rates = [InflowRate(x, problem).with_size(times) for x in inflows if x.formula != 0]
    total, size = np.sum([np.zeros((2, times.size)), *rates], axis=0)
    worst = int(np.abs(total).argmax())
    return (times[worst], total[worst]) if abs(total[worst]) > _MISS * size.real.max() else None


def _at_start(problem: Definition, expression: Expression) -> np.ndarray:
    columns: list[Array] = [np.array(problem.time[0]), *np.ix_(*problem.grid.coords)]
    return values_at(_with_initial(problem, expression), problem.axes, columns)


def _with_initial(problem: Definition, expression: Expression) -> Expression:
    """The expression with the initial formulas for its fields. Raises ``NoLaw`` if one lacks."""
    formulas: dict[Symbol, Expression] = {}
    for u in symbols_in(expression):
        formula = problem.formulas.get(problem.equation.vocabulary.plain(u.field))
        if (
            u.field not in problem.evolving
            or formula is None
            or (any(u.derivative) and is_opaque(formula))
        ):
            raise NoLaw(f"{u.field} is not known at the start")
        for axis in axes_of(u.derivative):
            formula = differentiate(formula, problem.axes, axis)
        formulas[u] = formula
    return substitute(expression, formulas)
