"""Telling whether a checkpoint belongs to this run."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch

from ..equations import Equation, Expression, as_tensor, flattened
from ..loss import EquationTerm, Objective, even_runs
from ..problems import Definition, definition_of, values_at
from ..settings import LIMITS
from ._task import Task

_POINT_PROBES = 64
_DOMAIN_PROBES = 4096
_DECADES = 12  # An equation that has no tree is probed with fields from 1e-12 to 1e12.
_ROUNDING = 1e-11  # Another machine may go on with the run, so numbers are compared to this.

# The choices whose stored values would tell a user nothing.
_LISTS = {"unknowns": "unknowns, guesses or ranges", "periodic": "periodic axes"}

# A randomly weighted sum of some values, and their size. Any change to them moves the sum.
Sketch = list[float]


def identify(task: Task[Any, Any]) -> dict[str, Any]:
    """What makes a run this run: its choices, sketches of its data, and its formulas."""
    request = task.request
    problem = definition_of(request.problem)
    objective = task.first_objective
    choices = {"method": request.method, "seed": int(request.seed), **task.choices}
    if problem.observations and problem.unknowns:
        choices["unknowns"] = list(map(repr, problem.unknowns.each))
    choices |= {name: x for name, x in task.settings.as_given().items() if name not in LIMITS}
    choices["periodic"] = problem.boundary.periodic
    choices["targets"] = list(objective.ansatz.targets)
    choices["fields"] = [*problem.fields.names, *["complex"] * problem.fields.is_complex]
    return {
        "preset": request.preset,
        "choices": json.loads(json.dumps(choices)),
        "sketches": _sketches_of_first_window(problem, objective),
        "formulas": _formulas(problem),
    }


def fingerprint(identity: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:16]


def differences(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> Iterator[str]:
    for name, now in wanted["choices"].items():
        was = stored["choices"].get(name, now)
        if was != now and name in _LISTS:
            yield f"it has other {_LISTS[name]}"
        elif was != now and name != "device":  # A run may go on elsewhere.
            yield f"it has {name} = {_shown(was)}, and this one has {_shown(now)}"
    for name in {**wanted["sketches"], **stored["sketches"]}:
        (was, _), (now, size) = (x["sketches"].get(name, [np.nan, 0]) for x in (stored, wanted))
        if not abs(was - now) <= _ROUNDING * size:
            yield f"it has another {name.replace('grid', 'grid, domain or time span')}"
    for name, was in stored["formulas"].items():
        if not _agree(was, wanted["formulas"].get(name)):
            yield f"it has another {name}"


def _sketch(rng: np.random.Generator, *arrays: Any) -> Sketch:
    flat = np.concatenate([np.ravel(array) for array in arrays] or [np.zeros(1)])
    flat = np.nan_to_num(np.abs(flat) + flat.real / 2 + flat.imag / 3, posinf=0, neginf=0)
    return [float((flat * rng.random(flat.size)).sum()), float(np.abs(flat).sum())]


def _sketches_of_first_window(problem: Definition, objective: Objective) -> dict[str, Sketch]:
    """Stored checkpoints hold these, so their order and their random weights must not change."""
    rng = np.random.default_rng(0)
    grid = problem.grid
    targets = objective.ansatz.targets
    terms = [term for term in objective.terms if isinstance(term, EquationTerm)]
    factor = [] if grid.factor is None else [grid.factor]
    sketches = {
        "grid": _sketch(rng, problem.times, *grid.coords, *grid.widths, *factor),
        "set of initial or boundary values": _sketch(
            rng, *(term.values for term in terms if term.values is not None)
        ),
        "target": _sketch(rng, *(curve(torch.tensor(problem.times)) for curve in targets.values())),
    }
    # A target of zero is rounding alone, so the field's own integrals set the size.
    sizes = problem.fields.integrals(grid, np.abs(problem.initial)[None])
    sketches["target"][1] += sum(float(sizes[label][0]) for label in sizes if label in targets)
    for index, term in enumerate(terms):
        at = term.points[:_POINT_PROBES].unbind(1)
        known = {u: torch.tensor(rng.uniform(0.1, 1, len(at[0]))) for u in term.equation.symbols}
        residuals = [as_tensor(x, at[0]) for x in term.equation.residuals(known, at)]
        orders = [symbol.derivative for symbol in term.equation.symbols]
        name = f"condition {index}" if index else "equation"
        sketches[name] = _sketch(rng, *residuals, orders, *at)
    for field, measured in problem.observations.measured.items() if problem.observations else ():
        sketches[f"set of observations of {field}"] = _sketch(rng, *measured[:3])
    return sketches


def _formulas(problem: Definition) -> dict[str, Any]:
    """Each formula's tree, which tells apart what no sample of values would.

    A Python function that has no tree is sampled over the whole domain and time. So is any data.
    """
    rng = np.random.default_rng(0)
    points = problem.features.place(even_runs(_DOMAIN_PROBES, len(problem.spans), rng))
    forms = problem.forms or problem
    conditions = (problem.forms or problem.boundary).conditions
    formulas = {"equation": _of_equation(forms.equation, points)}
    for side in problem.boundary.walls:
        on_side = points.copy()
        on_side[:, side.axis] = problem.spans[side.axis][side.end]
        formulas[f"condition at {side.name(problem.axes)}"] = [
            _of_equation(each.equation, on_side) for each in conditions if side in each.sides
        ]
    for u, formula in problem.formulas.items():
        name = problem.equation.vocabulary.spelling(u)
        values = values_at(formula, problem.axes, list(points.T))
        formulas[f"initial {name}"] = [_rows(formula), _signature(values)]
    data = [problem.initial, *problem.velocities.values()]
    data += [problem.reference.u] if problem.reference and not problem.observations else []
    formulas["set of data"] = [_signature(values) for values in data]
    return dict(json.loads(json.dumps(formulas)))


def _of_equation(equation: Equation, points: np.ndarray) -> list[Any]:
    trees = equation.expressions()
    if trees is not None and not equation.uses_numpy:
        return list(map(_rows, trees))
    rng = np.random.default_rng(0)
    at = torch.tensor(points).unbind(1)
    signatures = []
    for size in 10.0 ** np.arange(-_DECADES, _DECADES + 1):
        known = {u: torch.tensor(size * rng.normal(size=len(points))) for u in equation.symbols}
        signatures += [_signature(as_tensor(x, at[0])) for x in equation.residuals(known, at)]
    return signatures


def _rows(formula: Expression) -> list[Any]:
    return [
        [[x.real, x.imag] if isinstance(x, complex) else x for x in row]
        for row in flattened(formula)
    ]


def _signature(values: Any) -> float:
    """A sum of positive terms, so that it can be compared relative to itself."""
    return _sketch(np.random.default_rng(0), values)[0]


def _agree(one: Any, other: Any) -> bool:
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(_agree, one, other))
    if isinstance(one, float) and isinstance(other, float):
        return bool(np.isclose(one, other, rtol=_ROUNDING, atol=0, equal_nan=True))
    return bool(one == other)


def _shown(value: object) -> object:
    return "automatic" if value is None else value
