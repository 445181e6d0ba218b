"""An equation with its domain and conditions."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch

from .._errors import InputError, require_choice, require_count
from ._equation import Equation
from ._expression import evaluate, parse
from ._grid import AXIS_NAMES, Array, Grid, Span, cell_centres
from ._solution import Solution
from ._targets import Target, fit_target

BOUNDARIES = ("periodic", "dirichlet", "neumann", "data")
MAX_VALUES = 100_000_000

_FRAMES = 100
_CELLS_BY_DIMENSION = {1: 256, 2: 32, 3: 16}


class Problem:
    """A PDE for a real field u in one to three space dimensions.

    Args:
        pde: the residual, as in ``"u_t + u*u_x + 0.0025*u_xxx"``, or ``"lhs = rhs"``.
        domain: the ends of each axis: ``x``, then ``y``, then ``z``.
        time: the first and last time.
        initial: u at the first time, as a formula in the coordinates.
        boundary: ``"periodic"``, ``"dirichlet"`` (u = 0), ``"neumann"`` (no normal gradient), or
            ``"data"`` (the outermost cells of the reference solution).
        initial_velocity: u_t at the first time, for an equation of second order in time.
        cells: how many cells each axis has in the sums for the integrals.
        name: a label for reports.
    """

    def __init__(
        self,
        pde: str,
        domain: Mapping[str, Sequence[float]],
        time: Sequence[float],
        initial: str,
        boundary: str,
        *,
        initial_velocity: str | None = None,
        cells: int | None = None,
        name: str | None = None,
    ) -> None:
        if not isinstance(domain, Mapping) or set(domain) not in ({"x"}, {*"xy"}, {*"xyz"}):
            raise InputError(
                f"The domain is {domain!r}. Give the ends of x, of x and y, or of x, y and z, "
                "as in {'x': (0, 1)}."
            )
        if boundary == "data":
            raise InputError("boundary='data' needs a solution. Use Problem.from_solution.")
        spans = [_span(axis, domain[axis]) for axis in sorted(domain)]
        most = int((MAX_VALUES / _FRAMES) ** (1 / len(spans)) + 1e-6)
        count = _CELLS_BY_DIMENSION[len(spans)] if cells is None else cells
        centres = [cell_centres(span, require_count("cells", count, 3, most)) for span in spans]
        times = np.linspace(*_span("time", time), _FRAMES)
        self._define(pde, times, centres, spans, boundary, initial_velocity, name)
        self.reference: Solution | None = None
        self._initial = self._on_first_frame(initial, "initial condition")

    @classmethod
    def from_solution(
        cls,
        solution: Solution,
        pde: str,
        boundary: str = "data",
        *,
        initial_velocity: str | None = None,
        name: str | None = None,
    ) -> "Problem":
        """A problem whose grid, initial frame and targets c(t) are those of a known solution.

        The solution's coordinates are cell centres, so the domain ends half a cell beyond them.
        """
        if not isinstance(solution, Solution):
            raise TypeError(f"Expected a Solution(t, coords, u), not {type(solution).__name__}.")
        spans = [
            (float(x[0] - (x[1] - x[0]) / 2), float(x[-1] + (x[-1] - x[-2]) / 2))
            for x in solution.coords
        ]
        problem = cls.__new__(cls)
        problem._define(pde, solution.t, solution.coords, spans, boundary, initial_velocity, name)
        problem.reference = solution
        problem._initial = solution.u[0]
        return problem

    def _define(
        self,
        pde: str,
        times: Array,
        centres: Sequence[Array],
        spans: Sequence[Span],
        boundary: str,
        initial_velocity: str | None,
        name: str | None,
    ) -> None:
        require_choice("boundary", boundary, BOUNDARIES)
        self.pde, self.boundary, self.name = pde, boundary, name or pde
        self.time = float(times[0]), float(times[-1])
        self.domain = dict(zip(AXIS_NAMES[1:], spans, strict=False))
        self._times = times
        self._grid = Grid.of_cells(centres, spans)
        self._equation = Equation(pde, ["t", *self.domain])

        order = self._equation.time_order
        if order not in (1, 2):
            raise InputError(
                f"The equation is of order {order} in time. Give one whose highest time derivative "
                "is u_t or u_tt."
            )
        if order == 2 and initial_velocity is None:
            raise InputError(
                "An equation with u_tt has no unique solution without u_t at the start. "
                "Give initial_velocity, which is '0' for a start from rest."
            )
        if order == 1 and initial_velocity is not None:
            raise InputError("An equation without u_tt fixes u_t itself. Drop initial_velocity.")
        self._initial_velocity = (
            None
            if initial_velocity is None
            else self._on_first_frame(initial_velocity, "initial velocity")
        )

    def _on_first_frame(self, formula: str, what: str) -> Array:
        points = torch.from_numpy(self._grid.points(self._times[:1]))
        coordinates = dict(zip(self._equation.axes, points.T, strict=True))
        result = evaluate(parse(formula, what, coordinates), coordinates)
        values = (torch.zeros_like(points[:, 0]) + result).numpy()
        if not np.isfinite(values).all():
            where = points[np.argmin(np.isfinite(values)), 1:].tolist()
            raise InputError(
                f"The {what} {formula!r} is not finite at {where}. Change it or the domain."
            )
        return values.reshape(self._grid.shape)

    def _target(self, integral: str, rule: str) -> Target:
        """c(t) from the reference solution, or else the initial value at all times."""
        frames = self._initial[None] if self.reference is None else self.reference.u
        values = np.broadcast_to(self._grid.integrals(frames)[integral], self._times.shape)
        size = float(self._grid.integrals(np.abs(frames))[integral].max())
        return fit_target(self._times, values, size, rule)

    def __repr__(self) -> str:
        return (
            f"Problem(pde={self.pde!r}, domain={self.domain}, time={self.time}, "
            f"boundary={self.boundary!r})"
        )


def _span(name: str, ends: Sequence[float]) -> Span:
    try:
        low, high = map(float, ends)
    except (TypeError, ValueError):
        low = high = math.nan
    if isinstance(ends, str) or not 0 < high - low < math.inf:
        raise InputError(f"The range of {name} is {ends!r}. Give two finite numbers, low first.")
    return low, high
