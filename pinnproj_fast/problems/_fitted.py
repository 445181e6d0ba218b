"""The equations and conditions with the unknowns as symbols, as a fit's loss evaluates them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError
from ..equations import (
    Equation,
    Expression,
    OpaqueFunction,
    Symbol,
    Vocabulary,
    calls_in,
    is_jump,
    leaves_of,
    minus,
)
from ..grids import Grid, Span
from ._boundary import Boundary, Condition
from ._formulas import read_formula
from ._initial import initial_values, read_velocities
from ._unknowns import Unknowns


class Forms(NamedTuple):
    equation: Equation
    conditions: Sequence[Condition]
    initial: Mapping[Symbol, Equation]  # Only the initial conditions that depend on an unknown.


def open_forms(
    given: Mapping[str, Any],
    names: Vocabulary,
    spans: Sequence[Span],
    grid: Grid,
    unknowns: Unknowns,
) -> Forms:
    """Reads the equations and conditions again, with the unknowns as symbols.

    ``given`` holds the arguments of ``Problem``. In ``names``, each unknown is an expression whose
    leaves are the fitted coefficients.
    """
    equation = Equation(given["pde"], names)
    conditions = Boundary(given["boundary"], equation, spans, may_be_open=True).conditions
    where = equation, spans[0][0], grid
    values = initial_values(given["initial"], *where)
    values |= read_velocities(given["initial_velocity"], *where, may_be_open=True)
    initial = {
        u: Equation([minus(u, x)], names, "initial condition")
        for u, x in values.items()
        if not isinstance(x, np.ndarray)
        and equation.order_in_time(u.field)
        and unknowns.names_in(leaves_of(x))
    }
    if given["weight"] is not None:
        weight = read_formula(given["weight"], "weight", names, names.axes[1:])
        for name in unknowns.names_in(leaves_of(weight)):
            raise InputError(f"The weight depends on the unknown {name}. Give one that does not.")
    _check_use([equation, *(x.equation for x in conditions), *initial.values()], unknowns)
    return Forms(equation, conditions, initial)


def _check_use(equations: Sequence[Equation], unknowns: Unknowns) -> None:
    trees: list[Expression] = [x for each in equations for x in each.expressions() or each.inputs]
    for call in calls_in(*trees):
        if not (names := unknowns.names_in(call.leaves)):
            continue
        if is_jump(call):
            raise InputError(
                f"The unknown {names[0]} decides where a formula jumps, and a jump gives no "
                "gradient for the fit. Smooth the step, as in (1 + tanh((x - a)/0.01))/2."
            )
        if isinstance(call.function, OpaqueFunction):
            raise InputError(
                f"A Python function of the boundary takes the unknown {names[0]}, and cannot be "
                "differentiated with respect to it. Type that condition as a formula."
            )
    used = unknowns.names_in(frozenset().union(*map(leaves_of, trees)))
    for name in (x.name for x in unknowns.each if x.name not in used):
        raise InputError(
            f"The unknown {name} is in no equation or condition. Use it in one, or drop it. To "
            f"use it in a Python function, give the function a parameter named {name}."
        )
