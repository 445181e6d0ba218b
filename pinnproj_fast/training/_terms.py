"""The points at which the equation and its conditions are imposed."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from .._errors import InputError
from ..problems import Array, Derivative, Equation, Fields, Problem
from ._settings import Settings


@dataclass(frozen=True, eq=False)
class Term:
    """One part of the loss: ``weight`` times a sum of squared errors over points.

    With an equation, the errors are its residuals less ``values``, over ``sizes``. Without one,
    the term concerns the integrals alone, and its points are bare times.
    """

    points: Tensor  # Rows of (t, x, …) in float64.
    weight: float
    equation: Equation | None = None
    values: Tensor | None = None  # A column for each real part of each residual.
    sizes: tuple[float, ...] = ()
    # For each target, c(t)/V and its time derivatives at the points, one row an order.
    targets: Mapping[str, Tensor] = field(default_factory=dict)
    emphasis: Tensor | None = None  # A factor on each point's errors.

    @property
    def time_order(self) -> int:
        return self.equation.time_order if self.equation else 0

    def select(self, rows: slice, device: torch.device) -> "Term":
        return replace(
            self,
            points=self.points[rows].to(device),
            values=None if self.values is None else self.values[rows].to(device),
            targets={name: series[:, rows].to(device) for name, series in self.targets.items()},
            emphasis=None if self.emphasis is None else self.emphasis[rows].to(device),
        )


def earlier_in_time(derivative: Derivative) -> list[Derivative]:
    """This derivative and those with fewer t's, lowest first: (0, 1), (1, 1) for u_tx."""
    return [(order, *derivative[1:]) for order in range(derivative[0] + 1)]


def draw_terms(problem: Problem, settings: Settings, seed: int) -> list[Term]:
    """The residual at Latin-hypercube points, then the initial and boundary conditions."""
    rng = np.random.default_rng(seed)
    low, high = np.array(problem._spans).T
    unit = qmc.LatinHypercube(low.size, rng=rng).random(settings.collocation_points)
    residual = Term(torch.from_numpy(low + unit * (high - low)), 1 / len(unit), problem._equation)

    conditions = []
    for names, frames, known, most in _known_values(problem, settings):
        points, values = _draw_cells(problem, frames, known, most, rng)
        equation = Equation(names, problem._equation.axes, problem.fields)
        wanted = torch.from_numpy(values)
        conditions.append(Term(torch.from_numpy(points), 1 / len(points), equation, wanted))
    dimensions = len(problem.domain)
    for condition in problem._boundary.conditions:
        sides, shape = condition.sides, problem._grid.shape
        on_side = 2 * problem._times.size * int(np.prod(shape)) // shape[sides[0].axis - 1]
        count = min(max(2, settings.data_points // dimensions), 2 * on_side) * len(sides) // 2
        points = rng.uniform(low, high, (count, low.size))
        for index, side in enumerate(sides):
            points[index :: len(sides), side.axis] = (low, high)[side.end][side.axis]
        share = len(sides) / 2 / dimensions
        conditions.append(Term(torch.from_numpy(points), share / count, condition.equation))
    return [
        residual,
        *(replace(c, weight=c.weight * settings.condition_weight) for c in conditions),
    ]


def _known_values(
    problem: Problem, settings: Settings
) -> Iterator[tuple[Sequence[str], Array, np.ndarray, int]]:
    """What is known, its frames, the cells of those that count, and how many of them to use."""
    fields, sides, most = problem._fields, problem._boundary.data_sides, settings.data_points
    if settings.interior_points and problem.reference is None:
        raise InputError("Interior points come from data, and there is none. Drop interior_points.")
    needs_later = problem.reference is not None and (sides or settings.interior_points)
    u = problem.reference.u if problem.reference and needs_later else problem._initial[None]
    frames = fields.split(u)
    initial, walls = np.zeros((2, *frames.shape[:-1]), dtype=bool)
    initial[0] = True
    for side in sides:
        np.moveaxis(walls[1:], side.axis, 0)[-side.end] = True
    for known in [initial | walls] if settings.conditions == "pooled" else [initial, walls]:
        if known.any():
            yield fields.names, frames, known, most
    for name, velocity in problem._velocities.items():
        alone = Fields((name,), fields.is_complex)
        yield [f"{name}_t"], alone.split(velocity[None]), initial[:1], most
    if settings.interior_points:
        yield fields.names, frames, ~(initial | walls), settings.interior_points


def _draw_cells(
    problem: Problem, frames: Array, known: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    candidates = np.flatnonzero(known)
    drawn = rng.choice(candidates, min(count, candidates.size), replace=False)
    index = np.unravel_index(drawn, known.shape)
    axes = problem._times, *problem._grid.coords
    return np.stack([axis[i] for axis, i in zip(axes, index, strict=True)], axis=1), frames[index]
