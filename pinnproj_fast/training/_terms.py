"""The points at which the equation and its conditions are imposed."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from ..problems._equation import Derivative, Equation
from ..problems._grid import Array
from ..problems._problem import Problem
from ._settings import Settings


@dataclass(frozen=True, eq=False)
class Term:
    """One part of the loss: ``weight`` times a sum of squared errors over points.

    With an equation, the error is its residual less ``values``. Without one, the term concerns the
    integrals alone, and its points are bare times.
    """

    points: Tensor  # Rows of (t, x, …) in float64.
    weight: float
    equation: Equation | None = None
    values: Tensor | None = None
    # For each integral, c(t)/V and its time derivatives at the points, one row an order.
    targets: Mapping[str, Tensor] = field(default_factory=dict)

    @property
    def time_order(self) -> int:
        return self.equation.time_order if self.equation else 0

    def select(self, rows: slice, device: torch.device) -> "Term":
        return replace(
            self,
            points=self.points[rows].to(device),
            values=None if self.values is None else self.values[rows].to(device),
            targets={name: series[:, rows].to(device) for name, series in self.targets.items()},
        )


def earlier_in_time(derivative: Derivative) -> list[Derivative]:
    """This derivative and those with fewer t's, lowest first: (0, 1), (1, 1) for u_tx."""
    return [(order, *derivative[1:]) for order in range(derivative[0] + 1)]


def draw_terms(problem: Problem, settings: Settings, seed: int) -> list[Term]:
    """The residual at Latin-hypercube points, then the initial and boundary conditions."""
    rng = np.random.default_rng(seed)
    low, high = np.array([problem.time, *problem.domain.values()]).T
    unit = qmc.LatinHypercube(low.size, rng=rng).random(settings.collocation_points)
    residual = Term(torch.from_numpy(low + unit * (high - low)), 1 / len(unit), problem._equation)

    def condition(name: str, points: Array, values: Array | None = None, share: float = 1) -> Term:
        equation = Equation(name, problem._equation.axes)
        wanted = None if values is None else torch.from_numpy(values)
        return Term(torch.from_numpy(points), share / len(points), equation, wanted)

    terms = [residual]
    for name, frames, walls in _known_values(problem):
        terms.append(
            condition(name, *_draw_cells(problem, frames, walls, settings.data_points, rng))
        )
    if problem.boundary in ("dirichlet", "neumann"):
        dimensions = len(problem.domain)
        for axis, name in enumerate(problem.domain, start=1):
            points = rng.uniform(low, high, (max(2, settings.data_points // dimensions), low.size))
            points[::2, axis], points[1::2, axis] = low[axis], high[axis]
            vanishing = "u" if problem.boundary == "dirichlet" else f"u_{name}"
            terms.append(condition(vanishing, points, share=1 / dimensions))
    return terms


def _known_values(problem: Problem) -> Iterator[tuple[str, Array, bool]]:
    """What is known, on which frames, and whether the boundary cells of the later ones count."""
    if problem.reference is not None and problem.boundary == "data":
        yield "u", problem.reference.u, True
    else:
        yield "u", problem._initial[None], False
    if problem._initial_velocity is not None:
        yield "u_t", problem._initial_velocity[None], False


def _draw_cells(
    problem: Problem, frames: Array, walls: bool, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    known = np.full(frames.shape, walls)
    known[(slice(None), *[slice(1, -1)] * (frames.ndim - 1))] = False
    known[0] = True
    candidates = np.flatnonzero(known)
    drawn = rng.choice(candidates, min(count, candidates.size), replace=False)
    index = np.unravel_index(drawn, frames.shape)
    axes = problem._times, *problem._grid.coords
    return np.stack([axis[i] for axis, i in zip(axes, index, strict=True)], axis=1), frames[index]
