"""The one way from a problem's statement to its definition."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from .._errors import InputError
from ..equations import Equation, Expression, Symbol, Vocabulary, is_opaque, leaves_of
from ..grids import DESCRIPTIONS, Fields, Grid, file_volumes
from ._boundary import Boundary
from ._cells import USUAL_CELLS, InitialIntegrals, grid_of_cells, is_pinned_by_cells, weighted
from ._definition import Definition
from ._features import Features, find_features
from ._fitted import Forms, open_forms
from ._formulas import read_constants, read_formula
from ._initial import InitialValue, frames_of, read_initial, read_velocities
from ._jumps import refuse_jumps_in_brackets
from ._statement import FRAMES, Statement, rules_for

InitialValues = Mapping[Symbol, InitialValue]


def define(statement: Statement) -> Definition:
    """Checks the statement, and derives all that the rest of the package reads of a problem."""
    axes = statement.axes
    spans = statement.spans
    equation, boundary = statement.equation_and_boundary()
    for each in (equation, *(condition.equation for condition in boundary.conditions)):
        refuse_jumps_in_brackets(each, spans)
    given_weight = 1.0 if statement.weight is None else statement.weight
    weight = read_formula(given_weight, "weight", equation.vocabulary, axes[1:])
    if "t" in leaves_of(weight) or is_opaque(weight):
        raise InputError("Give the weight as a formula of the axes in space, such as 'r^2'.")
    grid, quadrature = _first_grid(statement, boundary, weight)
    values = _initial_values(statement, equation, grid)
    reference = statement.reference
    definition = Definition(
        name=statement.name,
        fields=Fields(statement.fields),
        equation=equation,
        boundary=boundary,
        spans=spans,
        times=reference.t if reference else np.linspace(*statement.time, FRAMES),
        grid=grid,
        weight=weight,
        quadrature=quadrature,
        initial=np.zeros(0),
        velocities={},
        formulas={},
        is_pinned=True,
        cell_error=0.0,
        features=Features.none(spans),
        reference=reference,
        sizes_by_values=statement.sizes_by_values,
        observations=statement.observations and statement.observations.mirrored(statement.mirror),
        unknowns=statement.unknowns.with_axes(axes, spans, boundary.periodic),
    )
    definition = _with_frames(definition, values)
    if statement.finds_features:
        may_add_cells = statement.cells is None and not reference
        finds_jumps = statement.finds_jumps_in_fits or statement.observations is None
        definition = _with_features(definition, values, may_add_cells, finds_jumps)
    if statement.observations is not None:
        definition = replace(definition, forms=_forms(statement, definition))
    return definition


def _first_grid(
    statement: Statement, boundary: Boundary, weight: Expression
) -> tuple[Grid, dict[str, str]]:
    """The reference's grid or else even cells, and each axis's quadrature rule in words."""
    axes = statement.axes
    if (reference := statement.reference) is not None:
        rules = rules_for(reference, boundary, statement.spans)
        grid = Grid(reference.coords, tuple(rule.widths for rule in rules))
        words = {axis: DESCRIPTIONS[rule.kind] for axis, rule in zip(axes[1:], rules, strict=True)}
        grid = weighted(grid, axes, weight)
        volumes = file_volumes(reference)
        if statement.uses_file_volumes and statement.weight is None and volumes is not None:
            grid = replace(grid, factor=np.broadcast_to(volumes, grid.shape).copy())
        return grid, words
    if boundary.data_sides:
        raise InputError(
            "The boundary 'data' needs a solution. Use Problem.from_solution, or --data."
        )
    counts = statement.cells or [USUAL_CELLS[len(axes) - 1]] * (len(axes) - 1)
    grid = grid_of_cells(counts, axes, statement.spans, weight)
    return grid, dict.fromkeys(axes[1:], DESCRIPTIONS["cells"])


def _initial_values(statement: Statement, equation: Equation, grid: Grid) -> InitialValues:
    """A fit may leave any of them open, and takes none from its reference."""
    is_fit = statement.observations is not None
    where = equation, statement.time[0], grid, is_fit
    values: dict[Symbol, InitialValue]
    if statement.reference is None or is_fit:
        values = read_initial(statement.initial, *where)
    else:
        frames = Fields(statement.fields).each(statement.reference.u[0])
        values = {equation.vocabulary.plain(field): frame for field, frame in frames}
    return values | read_velocities(statement.initial_velocity, *where)


def _with_frames(problem: Definition, values: InitialValues) -> Definition:
    """The problem with its initial values on its cells. They also decide whether it is complex."""
    equation = problem.equation
    names = problem.fields.names
    shape = problem.grid.shape
    frames = frames_of(values, equation, problem.time[0], problem.grid)
    known = {u.field: frame for u, frame in frames.items() if not any(u.derivative)}
    measured = problem.observations.measured if problem.observations else {}
    equations = [equation, *(condition.equation for condition in problem.boundary.conditions)]
    arrays = *frames.values(), *(observed.values for observed in measured.values())
    is_complex = any(each.is_complex for each in equations) or any(map(np.iscomplexobj, arrays))
    for field, observed in measured.items():
        if is_complex and not np.iscomplexobj(observed.values):
            raise InputError(
                f"{field} is complex, but its observations are real. Give complex ones. For a "
                f"modulus, add a field with the equation m = abs({field})^2."
            )
        known.setdefault(field, np.full(shape, observed.values.mean()))
    every = [known.get(field, np.zeros(shape)) for field in names]
    return replace(
        problem,
        fields=Fields(names, is_complex),
        initial=np.stack(every, axis=-1) if len(every) > 1 else every[0],
        velocities={u.field: frame for u, frame in frames.items() if any(u.derivative)},
        open_starts=frozenset(problem.starts) - frames.keys(),
    )


def _with_features(
    problem: Definition, values: InitialValues, may_add_cells: bool, finds_jumps: bool
) -> Definition:
    """Finds the narrow features, and then the cells that they and the integrals need."""
    axes = problem.axes
    spans = problem.spans
    formulas = {
        u: value
        for u, value in values.items()
        if u.field in problem.evolving and not isinstance(value, np.ndarray)
    }
    frames = dict(problem.fields.each(problem.initial))
    sizes = None
    if (observed := problem.observations) is not None:
        sizes = {
            field: max(u.std(), observed.variation(field) if field in observed.measured else 0)
            for field, u in frames.items()
        }
    features = find_features(
        problem.equation, problem.boundary, formulas, frames, spans, sizes, finds_jumps
    )
    integrals = InitialIntegrals(list(formulas.values()), axes, spans, problem.weight)
    if may_add_cells and not any(isinstance(value, np.ndarray) for value in values.values()):
        grid = grid_of_cells(integrals.choose_cells(features), axes, spans, problem.weight)
        problem = _with_frames(replace(problem, grid=grid), values)
    is_pinned = not features.are_narrow and all(
        is_pinned_by_cells(formula, axes, problem.grid) for formula in formulas.values()
    )
    return replace(
        problem,
        formulas=formulas,
        features=features,
        cell_error=integrals.error_on(problem.grid),
        is_pinned=is_pinned,
    )


def _forms(statement: Statement, problem: Definition) -> Forms:
    unknowns = problem.unknowns
    assert unknowns is not None
    constants = read_constants(statement.constants, unknowns.symbolic())
    names = Vocabulary(problem.axes, statement.fields, constants, unknowns.leaves, statement.mirror)
    return open_forms(vars(statement), names, problem.spans, problem.grid, unknowns)
