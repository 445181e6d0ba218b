"""An equation with its domain and conditions."""

import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Number
from typing import Any

import numpy as np
import torch

from .._errors import InputError, require_count
from ..equations import AXIS_NAMES, Equation, Pde, as_tensor, evaluate, field_names, parse
from ._boundary import Boundary, BoundarySpec
from ._definition import Definition
from ._fields import Fields
from ._grid import MAX_VALUES, Array, Grid, Span, cell_centres
from ._quadrature import DESCRIPTIONS, AxisRule, repeats_end, rule_for
from ._solution import Solution, rules_of

# A formula or a number, or a function of the coordinates x[, y, z] as tensors.
Formula = str | complex | Callable[..., Any]
Formulas = Formula | Mapping[str, Formula]

_FRAMES = 100
_CELLS_BY_DIMENSION = {1: 256, 2: 32, 3: 16}


class Problem:
    """A PDE, or a system of them, for real or complex fields in one to three space dimensions.

    Args:
        pde: the residual, as in ``"u_t + u*u_x + 0.0025*u_xxx"``, or ``"lhs = rhs"``; a list of
            them for a system; or a function such as ``lambda u, u_t, u_x: u_t + u * u_x``. The
            fields are the names that have a time derivative.
        domain: the ends of each axis: ``x``, then ``y``, then ``z``.
        time: the first and last time.
        initial: u at the first time, as a formula in the coordinates; for a system, one by field.
        boundary: ``"periodic"``, ``"dirichlet"``, ``"neumann"``, ``"free"`` or ``"data"``; with a
            value, as in ``"dirichlet=sin(t)"``; or a condition such as ``"u_x + u = 0"``. Join
            several with ``;``. A mapping chooses by side: ``{"x-": …, "x+": …, "y": …}``.
        initial_velocity: u_t at the first time, for an equation of second order in time.
        cells: how many cells each axis has in the sums for the integrals.
        name: a label for reports.

    Attributes:
        fields: the fields' names, in the order of a solution's last axis.
        reference: the known solution, or None.
    """

    def __init__(
        self,
        pde: Pde,
        domain: Mapping[str, Sequence[float]],
        time: Sequence[float],
        initial: Formulas,
        boundary: BoundarySpec,
        *,
        initial_velocity: Formulas | None = None,
        cells: int | None = None,
        name: str | None = None,
    ) -> None:
        if not isinstance(domain, Mapping) or set(domain) not in ({"x"}, {*"xy"}, {*"xyz"}):
            raise InputError(
                f"The domain is {domain!r}. Give the ends of x, of x and y, or of x, y and z, "
                "as in {'x': (0, 1)}."
            )
        spans = [_span(axis, domain[axis]) for axis in sorted(domain)]
        most = int((MAX_VALUES / _FRAMES) ** (1 / len(spans)) + 1e-6)
        count = _CELLS_BY_DIMENSION[len(spans)] if cells is None else cells
        centres = [cell_centres(span, require_count("cells", count, 3, most)) for span in spans]
        self._read_equations(pde, boundary, len(spans), name)
        if self._boundary.data_sides:
            raise InputError(
                "The boundary 'data' needs a solution. Use Problem.from_solution, or --data."
            )
        self._place(
            np.linspace(*_span("time", time), _FRAMES), Grid.of_cells(centres, spans), spans
        )
        self._quadrature = dict.fromkeys(self.domain, DESCRIPTIONS["cells"])
        self.reference: Solution | None = None
        if len(self.fields) > 1 and (
            not isinstance(initial, Mapping) or {*self.fields} - {*initial}
        ):
            raise InputError(
                f"The equations have the fields {', '.join(self.fields)}. Give an initial "
                f"condition for each, as in {dict.fromkeys(self.fields, '…')}, or --initial "
                f"{self.fields[0]}=…"
            )
        frames = self._on_first_frame(initial, "initial condition")
        self._start([frames[field] for field in self.fields], initial_velocity)

    @classmethod
    def from_solution(
        cls,
        solution: Solution,
        pde: Pde,
        boundary: BoundarySpec = "data",
        *,
        initial_velocity: Formulas | None = None,
        name: str | None = None,
    ) -> "Problem":
        """A problem whose grid, initial frame and targets c(t) are those of a known solution.

        The arguments are those of ``Problem``. The boundary ``"data"`` takes the solution's values
        on that side. The solution also becomes the ``reference`` that errors are measured against.
        """
        if not isinstance(solution, Solution):
            raise TypeError(f"Expected a Solution(t, coords, u), not {type(solution).__name__}.")
        problem = cls.__new__(cls)
        problem._read_equations(pde, boundary, len(solution.coords), name)
        rules = [
            _fitting_rule(solution, axis, periodic)
            for axis, periodic in enumerate(problem._boundary.periodic)
            if axis
        ]
        grid = Grid(solution.coords, tuple(rule.widths for rule in rules))
        problem._place(solution.t, grid, [rule.span for rule in rules])
        kinds = (DESCRIPTIONS[rule.kind] for rule in rules)
        problem._quadrature = dict(zip(problem.domain, kinds, strict=True))
        problem.reference = reference = _with_fields(solution, problem.fields)
        frames = [u for _, u in Fields(reference.fields).each(reference.u[0])]
        problem._start(frames, initial_velocity)
        return problem

    def _read_equations(
        self, pde: Pde, boundary: BoundarySpec, dimensions: int, name: str | None
    ) -> None:
        self.pde, self.boundary, self.fields = pde, boundary, field_names(pde)
        axes = AXIS_NAMES[: dimensions + 1]
        self._equation = Equation(pde, axes, self.fields)
        self._boundary = Boundary(boundary, axes, self.fields)
        if callable(pde):
            self.name = name or str(getattr(pde, "__name__", "equation"))
        else:
            self.name = name or (pde if isinstance(pde, str) else "; ".join(pde))
        for field in self.fields:
            if (order := self._equation.order_in_time(field)) not in (1, 2):
                raise InputError(
                    f"The equation is of order {order} in time. Give one whose highest time "
                    f"derivative is {field}_t or {field}_tt."
                )
        if self._equation.count != len(self.fields):
            raise InputError(
                f"There are {self._equation.count} equations for the fields "
                f"{', '.join(self.fields)}. Give one for each name that has a time derivative."
            )

    def _place(self, times: Array, grid: Grid, spans: Sequence[Span]) -> None:
        self.time = float(times[0]), float(times[-1])
        self.domain = dict(zip(AXIS_NAMES[1:], spans, strict=False))
        self._times, self._grid, self._spans = times, grid, (self.time, *spans)

    def _start(self, frames: Sequence[np.ndarray], velocity: Formulas | None) -> None:
        second = [field for field in self.fields if self._equation.order_in_time(field) == 2]
        if velocity is not None and not isinstance(velocity, Mapping):
            velocity = dict.fromkeys(second or self.fields, velocity)
        self._velocities = self._on_first_frame(velocity or {}, "initial velocity")
        for field in self.fields:
            if field in second and field not in self._velocities:
                raise InputError(
                    f"An equation with {field}_tt has no unique solution without {field}_t at the "
                    "start. Give initial_velocity (--initial-velocity): '0' is a start from rest."
                )
            if field not in second and field in self._velocities:
                raise InputError(
                    f"An equation without {field}_tt fixes {field}_t itself. Drop initial_velocity."
                )
        equations = [self._equation, *(c.equation for c in self._boundary.conditions)]
        is_complex = any(equation.is_complex for equation in equations) or any(
            np.iscomplexobj(frame) for frame in (*frames, *self._velocities.values())
        )
        self._fields = Fields(self.fields, is_complex)
        self._initial = np.stack(frames, axis=-1) if len(frames) > 1 else frames[0]

    def _on_first_frame(self, given: Formulas, what: str) -> dict[str, np.ndarray]:
        points = self._grid.points(self._times[:1])
        return {
            field: values_of(formula, what, points).reshape(self._grid.shape)
            for field, formula in Fields(self.fields).for_each(given, f"the {what}").items()
        }

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the equations as they were given, so that their trees may change."""
        return {k: v for k, v in vars(self).items() if k not in ("_equation", "_boundary")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._read_equations(self.pde, self.boundary, len(self.domain), self.name)

    def __repr__(self) -> str:
        return (
            f"Problem(pde={self.pde!r}, domain={self.domain}, time={self.time}, "
            f"boundary={self.boundary!r})"
        )


def definition_of(problem: Problem) -> Definition:
    if not isinstance(problem, Problem):
        raise TypeError(f"Expected a Problem, not {problem!r}. For a built-in, use problem(name).")
    return Definition(
        name=problem.name,
        fields=problem._fields,
        equation=problem._equation,
        boundary=problem._boundary,
        spans=problem._spans,
        times=problem._times,
        grid=problem._grid,
        quadrature=problem._quadrature,
        initial=problem._initial,
        velocities=problem._velocities,
        reference=problem.reference,
    )


def values_of(formula: Formula, what: str, points: Array) -> np.ndarray:
    """At rows of (t[, x, …]). A function gets the spatial coordinates, or else the time."""
    columns = torch.tensor(points).unbind(1)
    if callable(formula):
        result = torch.as_tensor(formula(*(columns[1:] or columns))).detach()
        if result.shape not in ((), columns[0].shape):
            raise InputError(f"The {what} must work point by point, and keep its inputs' shape.")
    elif isinstance(formula, Number):
        result = torch.tensor(np.array(formula))
    else:
        coordinates = dict(zip(AXIS_NAMES, columns, strict=False))
        result = evaluate(parse(formula, what, coordinates), coordinates)  # type: ignore[arg-type]
    values = as_tensor(result, columns[0]).numpy()
    if not np.isfinite(values).all():
        where = points[np.argmin(np.isfinite(values))]
        place = ", ".join(f"{axis} = {x:g}" for axis, x in zip(AXIS_NAMES, where, strict=False))
        raise InputError(
            f"The {what} {formula!r} is not finite at {place}. Change it or the range."
        )
    return values


def _fitting_rule(solution: Solution, axis: int, periodic: bool) -> AxisRule:
    rule = rules_of(solution)[axis - 1]
    if periodic and rule.kind == "nodes" and not repeats_end(np.moveaxis(solution.u, axis, 0)):
        return rule_for("periodic", solution.coords[axis - 1])  # They cannot be the same point.
    return rule


def _with_fields(solution: Solution, names: Sequence[str]) -> Solution:
    """The solution with the equation's fields alone, in their order."""
    if solution.fields == tuple(names) or len(solution.fields) == len(names) == 1:
        return solution
    if not set(names) <= set(solution.fields):
        raise InputError(
            f"The equation is for {', '.join(names)}, but the solution has "
            f"{', '.join(solution.fields)}. Choose among those with --field (field= in "
            f"load_solution), as in --field {names[0]}={solution.fields[0]}."
        )
    u = solution.u[..., [solution.fields.index(name) for name in names]]
    chosen = Solution(solution.t, solution.coords, u if len(names) > 1 else u[..., 0], fields=names)
    rules_of(chosen)[:], chosen.notes = rules_of(solution), solution.notes
    return chosen


def _span(name: str, ends: Sequence[float]) -> Span:
    try:
        low, high = map(float, ends)
    except (TypeError, ValueError):
        low = high = math.nan
    if isinstance(ends, str) or not 0 < high - low < math.inf:
        raise InputError(f"The range of {name} is {ends!r}. Give two finite numbers, low first.")
    return low, high
