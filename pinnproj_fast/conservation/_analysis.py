"""All that is known of a problem before training: its laws, and the count of its conditions."""

from itertools import product
from typing import Any, NamedTuple

from ..grids import INTEGRAL_NAMES
from ..problems import (
    UNRESOLVED,
    Counting,
    Definition,
    Forecast,
    count_conditions,
    follow_characteristics,
    ill_posedness,
)
from ._laws import Laws, derive_laws
from ._solvability import unsolvable_constraints


class Analysis(NamedTuple):
    laws: Laws
    counting: Counting
    forecast: Forecast
    warnings: list[str]  # Each makes any run of the problem suspect.


def analyse(problem: Definition) -> Analysis:
    # Observations take the place of any condition that is lacking.
    counting = Counting([], [], []) if problem.observations else count_conditions(problem)
    # A fit's coefficients and initial values are only guesses so far.
    ill_posed = [] if problem.observations else ill_posedness(problem)
    warnings = ill_posed or list(counting.lacking)  # The count means nothing for such an equation.
    if problem.reference is not None:  # Its integrals are known, and so is the error.
        return Analysis(Laws({}, {}, [], {}), counting, Forecast(), warnings)
    if not (problem.observations or warnings):
        warnings += unsolvable_constraints(problem)
    forecast = Forecast() if problem.open_starts else follow_characteristics(problem)
    for name in (side.name(problem.axes) for side in forecast.conflicts):
        warnings.append(
            f"Too many conditions: the side {name} is an outflow, and the solution reaches it with "
            f"other values than its condition sets. Type --boundary {name}:free."
        )
    if problem.cell_error > UNRESOLVED:
        warnings.append(
            f"The cells miss the initial condition's integrals by {problem.cell_error:.0%}. Give "
            "more cells, or leave cells at its default."
        )
    return Analysis(derive_laws(problem, forecast), counting, forecast, warnings)


def facts_of_problem(problem: Definition) -> dict[str, Any]:
    """What ``pinnproj inspect`` tells of a problem file."""
    (laws, counting, _, warnings), fields, axes = analyse(problem), problem.fields, problem.axes
    measured = problem.observations.measured if problem.observations else {}
    return {
        "name": problem.name,
        "fields": list(fields.names),
        "complex": fields.is_complex,
        "without_time_derivative": [x for x in fields.names if x not in problem.evolving],
        "time": problem.time,
        "domain": dict(zip(axes[1:], problem.spans[1:], strict=True)),
        "cells": dict(zip(axes[1:], problem.grid.shape, strict=True)),
        "features": {
            axis: [feature._asdict() for feature in stretch.features]
            for axis, stretch in zip(axes, problem.features.stretches, strict=True)
        },
        "conditions": {
            count.side.name(axes): {"given": count.given, "needed": count.least}
            for count in counting.counts
        },
        "integrals": {
            fields.label(*pair): {
                "symbol": fields.symbol(*pair),
                "holds": pair in laws.found,
                "law": laws.found[pair].statement if pair in laws.found else None,
                "reason": laws.missing.get(pair),
            }
            for pair in product(fields.names, INTEGRAL_NAMES)
        },
        "observations": {field: x.values.size for field, x in measured.items()},
        "unknowns": [x.name for x in problem.unknowns.each] if problem.unknowns else [],
        "notes": [*counting.surplus, *(problem.observations.notes if problem.observations else ())],
        "warnings": warnings,
    }
