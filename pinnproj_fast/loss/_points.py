"""The points at which the equation and its conditions are imposed."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.stats import qmc

from .._errors import InputError
from ..equations import Equation
from ..problems import Array, Definition, Fields, Scales
from ..settings import Settings
from ._terms import EquationTerm


def draw_equation_terms(
    problem: Definition, scales: Scales, settings: Settings, seed: int
) -> tuple[EquationTerm, list[EquationTerm]]:
    """The PDE at Latin-hypercube points, and the initial and boundary conditions."""

    def term(
        name: str, equation: Equation, points: Array, weight: float, values: Array | None = None
    ) -> EquationTerm:
        at = torch.from_numpy(points)
        return EquationTerm(
            name=name,
            points=at,
            weight=weight,
            equation=equation,
            sizes=scales.of_residuals(equation, at),
            values=None if values is None else torch.from_numpy(values),
        )

    rng = np.random.default_rng(seed)
    low, high = np.array(problem.spans).T
    unit = qmc.LatinHypercube(low.size, rng=rng).random(settings.collocation_points)
    pde = term("pde", problem.equation, low + unit * (high - low), 1 / len(unit))

    conditions = []
    for known in _known_values(problem, settings):
        points, values = _draw_cells(problem, known, rng)
        equation = Equation(known.symbols, problem.equation.axes, problem.fields.names)
        weight = 1 / len(points) * settings.condition_weight
        conditions.append(term(known.name, equation, points, weight, values))
    for condition in problem.boundary.conditions:
        sides, shape = condition.sides, problem.grid.shape
        on_side = 2 * problem.times.size * int(np.prod(shape)) // shape[sides[0].axis - 1]
        wanted = max(2, settings.data_points // problem.dimensions)
        count = min(wanted, 2 * on_side) * len(sides) // 2
        points = rng.uniform(low, high, (count, low.size))
        for index, side in enumerate(sides):
            points[index :: len(sides), side.axis] = (low, high)[side.end][side.axis]
        weight = len(sides) / 2 / problem.dimensions / count * settings.condition_weight
        names = ", ".join(problem.equation.axes[side.axis] + "-+"[side.end] for side in sides)
        conditions.append(term(f"boundary {names}", condition.equation, points, weight))
    return pde, conditions


class _KnownValues(NamedTuple):
    name: str
    symbols: Sequence[str]
    frames: Array  # times × cells… × outputs
    is_known: np.ndarray  # times × cells…
    most: int  # How many of them to use.


def _known_values(problem: Definition, settings: Settings) -> Iterator[_KnownValues]:
    fields, sides, most = problem.fields, problem.boundary.data_sides, settings.data_points
    if settings.interior_points and problem.reference is None:
        raise InputError("Interior points come from data, and there is none. Drop interior_points.")
    needs_later = problem.reference is not None and (sides or settings.interior_points)
    u = problem.reference.u if problem.reference and needs_later else problem.initial[None]
    frames = fields.split(u)
    initial, walls = np.zeros((2, *frames.shape[:-1]), dtype=bool)
    initial[0] = True
    for side in sides:
        np.moveaxis(walls[1:], side.axis, 0)[-side.end] = True
    groups = {"initial values": initial, "boundary values": walls}
    if settings.conditions == "pooled":
        groups = {"initial and boundary values": initial | walls}
    for name, is_known in groups.items():
        if is_known.any():
            yield _KnownValues(name, fields.names, frames, is_known, most)
    for name, velocity in problem.velocities.items():
        alone = Fields((name,), fields.is_complex)
        values = alone.split(velocity[None])
        yield _KnownValues(f"initial {name}_t", [f"{name}_t"], values, initial[:1], most)
    if settings.interior_points:
        inside = ~(initial | walls)
        yield _KnownValues(
            "interior values", fields.names, frames, inside, settings.interior_points
        )


def _draw_cells(
    problem: Definition, known: _KnownValues, rng: np.random.Generator
) -> tuple[Array, Array]:
    candidates = np.flatnonzero(known.is_known)
    drawn = rng.choice(candidates, min(known.most, candidates.size), replace=False)
    index = np.unravel_index(drawn, known.is_known.shape)
    axes = problem.times, *problem.grid.coords
    return np.stack([axis[i] for axis, i in zip(axes, index, strict=True)], axis=1), known.frames[
        index
    ]
