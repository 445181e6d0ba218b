"""The points at which the equation and its conditions are imposed."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from .._errors import InputError
from ..equations import Equation, Symbol
from ..problems import Array, Definition, Fields, Scales, finite_values
from ..settings import Settings
from ._spread import Spread
from ._terms import EquationTerm


def draw_equation_terms(
    problem: Definition, scales: Scales, spread: Spread, settings: Settings, seed: int
) -> tuple[EquationTerm, list[EquationTerm]]:
    """The PDE at Latin-hypercube points, and the initial and boundary conditions."""

    def term(
        name: str,
        equation: Equation,
        points: Array,
        weight: float,
        local_weights: Tensor | None,
        values: Array | None = None,
    ) -> EquationTerm:
        at = torch.from_numpy(points)
        return EquationTerm(
            name=name,
            points=at,
            weight=weight,
            equation=equation,
            sizes=scales.of_residuals(equation, at),
            values=None if values is None else torch.from_numpy(values),
            local_weights=local_weights,
        )

    rng, place, count = np.random.default_rng(seed), problem.features.place, len(problem.spans)
    points = place(qmc.LatinHypercube(count, rng=rng).random(settings.collocation_points))
    pde = term("pde", problem.equation, points, 1 / len(points), spread.weights_of_pde(points))

    conditions = []
    for known in _known_values(problem, settings):
        local_weights = None
        if _needs_formulas(problem, known):
            points, values = _draw_from_formulas(problem, known, rng)
            local_weights = spread.weights_in_space(points)
        else:
            points, values = _draw_cells(problem, known, rng)
        equation = Equation(known.symbols, problem.equation.vocabulary)
        weight = 1 / len(points) * settings.condition_weight
        conditions.append(term(known.name, equation, points, weight, local_weights, values))
    for condition in problem.boundary.conditions:
        sides, shape = condition.sides, problem.grid.shape
        on_side = 2 * problem.times.size * int(np.prod(shape)) // shape[sides[0].axis - 1]
        wanted = max(2, settings.data_points // problem.dimensions)
        unit = rng.random((min(wanted, 2 * on_side) * len(sides) // 2, count))
        if not any(u.field in problem.evolving for u in condition.equation.symbols):
            # No initial condition holds such a field, so it could slip just before the first point.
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
    most: int  # How many of them to use.


def _known_values(problem: Definition, settings: Settings) -> Iterator[_KnownValues]:
    fields, sides, most = problem.fields, problem.boundary.data_sides, settings.data_points
    if settings.interior_points and problem.reference is None:
        raise InputError("Interior points come from data, and there is none. Drop interior_points.")
    needs_later = problem.reference is not None and (sides or settings.interior_points)
    u = problem.reference.u if problem.reference and needs_later else problem.initial[None]
    # The fields that have a time derivative come first. The others are known only from data.
    names = fields.names if problem.reference else problem.evolving
    frames, plain = (
        fields.split(u)[..., : len(names) * fields.parts],
        problem.equation.vocabulary.plain,
    )
    symbols = [plain(name) for name in names]
    initial, walls = np.zeros((2, *frames.shape[:-1]), dtype=bool)
    initial[0] = True
    for side in sides:
        np.moveaxis(walls[1:], side.axis, 0)[-side.end] = True
    groups = {"initial values": initial, "boundary values": walls}
    if settings.conditions == "pooled":
        groups = {"initial and boundary values": initial | walls}
    for name, is_known in groups.items():
        if is_known.any():
            yield _KnownValues(name, symbols, frames, is_known, most)
    for name, velocity in problem.velocities.items():
        values = Fields((name,), fields.is_complex).split(velocity[None])
        yield _KnownValues(f"initial {name}_t", [plain(name).along(0)], values, initial[:1], most)
    if settings.interior_points:
        inside = ~(initial | walls)
        yield _KnownValues("interior values", symbols, frames, inside, settings.interior_points)


def _needs_formulas(problem: Definition, known: _KnownValues) -> bool:
    """The cell centres serve if they imply the rest, or are about as many as the points wanted."""
    are_few = 1.5 * math.prod(problem.grid.shape) < known.most
    is_rough = problem.features.are_narrow or (are_few and not problem.is_pinned)
    return is_rough and all(symbol in problem.formulas for symbol in known.symbols)


def _draw_from_formulas(
    problem: Definition, known: _KnownValues, rng: np.random.Generator
) -> tuple[Array, Array]:
    unit = qmc.Halton(problem.dimensions, rng=rng).random(known.most)
    points = problem.features.place(np.column_stack([np.zeros(len(unit)), unit]))
    columns = [
        finite_values(problem.formulas[symbol], "initial condition", problem.axes, points)
        for symbol in known.symbols
    ]
    alone = Fields(("u",), problem.fields.is_complex)
    return points, np.concatenate([alone.split(column) for column in columns], axis=1)


def _draw_cells(
    problem: Definition, known: _KnownValues, rng: np.random.Generator
) -> tuple[Array, Array]:
    candidates = np.flatnonzero(known.is_known)
    drawn = rng.choice(candidates, min(known.most, candidates.size), replace=False)
    index = np.unravel_index(drawn, known.is_known.shape)
    axes = problem.times, *problem.grid.coords
    points = np.stack([axis[i] for axis, i in zip(axes, index, strict=True)], axis=1)
    return points, known.frames[index]
