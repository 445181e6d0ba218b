"""The points at which the equation and its conditions are imposed."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from .._errors import InputError
from ..equations import Equation, Symbol
from ..grids import Array, Fields
from ..problems import Definition, Scales, finite_values
from ..settings import Settings
from ._spread import Spread
from ._terms import EquationTerm

# The state in which the window before has ended: at rows of (x, …), a column for each real part of
# each symbol.
Handover = Callable[[Sequence[Symbol], Array], Array]


def draw_equation_terms(
    problem: Definition,
    scales: Scales,
    spread: Spread,
    settings: Settings,
    seed: int,
    handover: Handover | None = None,
) -> tuple[EquationTerm, list[EquationTerm]]:
    """The PDE, and the initial and boundary conditions, each at ``point_sets`` sets of points."""
    sets = settings.point_sets
    forms = problem.forms

    def term(
        name: str,
        equation: Equation,
        points: Array,
        weight: float,
        local_weights: Tensor | None,
        values: Array | None = None,
        sets: int = sets,
    ) -> EquationTerm:
        at = torch.from_numpy(points)
        return EquationTerm(
            name=name,
            role="pde" if name == "pde" else "condition",
            points=at,
            weight=weight,
            sets=sets,
            equation=equation,
            sizes=scales.of_residuals(equation, at),
            size_factors=scales.factors_by_unknowns(equation, at),
            values=None if values is None else torch.from_numpy(values),
            local_weights=local_weights,
        )

    rng = np.random.default_rng(seed)
    place = problem.features.place
    count = len(problem.spans)
    if sets > 1:
        points = place(
            _toward_ends(problem, even_runs(sets * settings.collocation_points, count, rng))
        )
    else:
        points = place(qmc.LatinHypercube(count, rng=rng).random(settings.collocation_points))
    pde = term("pde", problem.equation, points, 1 / len(points), spread.weights_of_pde(points))
    if forms is not None:
        factors = scales.factors_by_unknowns(forms.equation, pde.points)
        pde = replace(pde, equation=forms.equation, size_factors=factors)

    conditions = []
    for symbol, equation in forms.initial.items() if forms else ():
        if symbol not in problem.open_starts:
            points = draw_at_start(problem, sets * settings.data_points, sets, rng)
            weight = settings.condition_weight / len(points)
            name = f"initial {symbol.field}"
            conditions.append(term(name, equation, points, weight, spread.weights_in_space(points)))
    for known in _known_values(problem, settings, handover is not None):
        local_weights = None
        if handover is not None and known.is_initial:
            points = draw_at_start(problem, sets * known.most, sets, rng)
            values = handover(known.symbols, points[:, 1:])
            local_weights = spread.weights_in_space(points)
        elif _needs_formulas(problem, known, sets):
            points = draw_at_start(problem, sets * known.most, sets, rng)
            values = _from_formulas(problem, known, points)
            local_weights = spread.weights_in_space(points)
        else:
            points, values = _draw_cells(problem, known, sets, rng)
        equation = Equation(known.symbols, problem.equation.vocabulary)
        weight = 1 / len(points) * settings.condition_weight
        full_sets = max(1, len(points) // known.most)
        conditions.append(
            term(known.name, equation, points, weight, local_weights, values, full_sets)
        )
    for condition in (forms or problem.boundary).conditions:
        sides = condition.sides
        shape = problem.grid.shape
        on_side = 2 * problem.times.size * int(np.prod(shape)) // shape[sides[0].axis - 1]
        wanted = max(2, settings.data_points // problem.dimensions)
        if sets > 1:  # The sides share each point of the sequence, so that each gets an even run.
            unit = even_runs(sets * max(1, wanted // 2), count, rng).repeat(len(sides), axis=0)
            unit = _toward_ends(problem, unit)
        else:
            unit = rng.random((min(wanted, 2 * on_side) * len(sides) // 2, count))
        if not any(u.field in problem.evolving for u in condition.equation.symbols):
            # A field with no time derivative has no initial condition. The points crowd at the
            # start, so that it cannot leave its boundary value before the first of them.
            unit[:, 0] = np.maximum(1.1 * unit[:, 0] - 0.1, 0) ** 2
        points = place(unit)
        for index, side in enumerate(sides):
            points[index :: len(sides), side.axis] = problem.spans[side.axis][side.end]
        weight = len(sides) / 2 / problem.dimensions / len(points) * settings.condition_weight
        name = f"boundary {', '.join(side.name(problem.axes) for side in sides)}"
        local_weights = spread.weights_in_space(points, but=sides[0].axis)
        conditions.append(term(name, condition.equation, points, weight, local_weights))
    return pde, conditions


class _KnownValues(NamedTuple):
    name: str
    symbols: Sequence[Symbol]
    frames: Array  # times × cells… × outputs
    is_known: np.ndarray  # times × cells…
    most: int  # The most points in one set.
    is_initial: bool = False


def _known_values(
    problem: Definition, settings: Settings, is_handed_over: bool
) -> Iterator[_KnownValues]:
    fields = problem.fields
    sides = problem.boundary.data_sides
    most = settings.data_points
    if settings.interior_points and problem.reference is None:
        raise InputError("Interior points come from data, and there is none. Drop interior_points.")
    needs_later = problem.reference is not None and (sides or settings.interior_points)
    u = problem.reference.u if problem.reference and needs_later else problem.initial[None]
    # Fields without a time derivative are known only from data.
    names = fields.names if problem.reference else problem.evolving
    plain = problem.equation.vocabulary.plain
    left_out = {*problem.open_starts, *(problem.forms.initial if problem.forms else ())}
    names = tuple(name for name in names if plain(name) not in left_out)
    frames = fields.split(u)[..., [k for name in names for k in fields.outputs_of(name)]]
    symbols = [plain(name) for name in names]
    initial, walls = np.zeros((2, *frames.shape[:-1]), dtype=bool)
    initial[0] = True
    later = np.zeros_like(initial)
    if problem.reference and needs_later:
        later[
            (problem.reference.t > problem.time[0]) & (problem.reference.t <= problem.time[1])
        ] = True
    for side in sides:
        np.moveaxis(walls, side.axis, 0)[-side.end] = True
    walls &= later
    groups = {"initial values": initial, "boundary values": walls}
    if settings.conditions == "pooled" and not is_handed_over:
        groups = {"initial and boundary values": initial | walls}
    for name, is_known in groups.items():
        if symbols and is_known.any():
            yield _KnownValues(name, symbols, frames, is_known, most, is_known is initial)
    for name, velocity in problem.velocities.items():
        values = Fields((name,), fields.is_complex).split(velocity[None])
        if (rate := plain(name).along(0)) not in left_out:
            yield _KnownValues(f"initial {name}_t", [rate], values, initial[:1], most, True)
    if settings.interior_points and (inside := later & ~walls).any():
        yield _KnownValues("interior values", symbols, frames, inside, settings.interior_points)


def _needs_formulas(problem: Definition, known: _KnownValues, sets: int) -> bool:
    """Whether initial values are taken from their formulas, and not at the cell centres.

    The centres suffice if they determine the values between them, or if there are about as many of
    them as points are wanted.
    """
    are_few = 1.5 * math.prod(problem.grid.shape) < known.most
    is_rough = problem.features.are_narrow or (are_few and not problem.is_pinned)
    return (is_rough or sets > 1) and all(symbol in problem.formulas for symbol in known.symbols)


def even_runs(count: int, axes: int, rng: np.random.Generator) -> Array:
    """Rows in the unit cube, of which any run is evenly spread (Roberts's additive sequence)."""
    ratio = np.roots([1, *[0] * (axes - 1), -1, -1]).real.max()
    return (rng.random(axes) + np.outer(np.arange(count), ratio ** -np.arange(1.0, axes + 1))) % 1


def _toward_ends(problem: Definition, unit: Array) -> Array:
    """Crowds the points a little at the ends of each axis, where a network is least accurate."""
    strength = 0.7 * np.logical_not(problem.boundary.periodic)
    return unit - strength * np.sin(2 * np.pi * unit) / (2 * np.pi)


def draw_at_start(problem: Definition, count: int, sets: int, rng: np.random.Generator) -> Array:
    if sets > 1:
        unit = even_runs(count, problem.dimensions, rng)
    else:
        unit = qmc.Halton(problem.dimensions, rng=rng).random(count)
    unit = np.column_stack([np.zeros(count), unit])
    return problem.features.place(_toward_ends(problem, unit) if sets > 1 else unit)


def _from_formulas(problem: Definition, known: _KnownValues, points: Array) -> Array:
    columns = [
        finite_values(problem.formulas[symbol], "initial condition", problem.axes, points)
        for symbol in known.symbols
    ]
    alone = Fields(("u",), problem.fields.is_complex)
    return np.concatenate([alone.split(column) for column in columns], axis=1)


def _draw_cells(
    problem: Definition, known: _KnownValues, sets: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    candidates = np.flatnonzero(known.is_known)
    drawn = rng.choice(candidates, min(sets * known.most, candidates.size), replace=False)
    index = np.unravel_index(drawn, known.is_known.shape)
    axes = (problem.reference.t if problem.reference else problem.times), *problem.grid.coords
    points = np.stack([axis[i] for axis, i in zip(axes, index, strict=True)], axis=1)
    return points, known.frames[index]
