"""An equation with its domain and conditions."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._errors import InputError, require_count
from .._host import on_host
from ..equations import (
    Equation,
    Pde,
    Symbol,
    Vocabulary,
    field_names,
    is_opaque,
    leaves_of,
)
from ..files import Table, load_observations
from ..grids import (
    DESCRIPTIONS,
    MAX_VALUES,
    Array,
    AxisRule,
    Fields,
    Grid,
    Solution,
    Span,
    default_weight,
    fitting_rule,
    require_frames,
    with_fields,
)
from ._boundary import Boundary
from ._cells import USUAL_CELLS, InitialIntegrals, grid_of_cells, is_pinned_by_cells, weighted
from ._definition import Definition
from ._features import Features, find_features
from ._fitted import Forms, open_forms
from ._formulas import (
    Constants,
    Formula,
    Formulas,
    read_axes,
    read_constants,
    read_formula,
    read_span,
)
from ._initial import InitialValue, frames_of, read_initial, read_velocities
from ._jumps import refuse_jumps_in_brackets
from ._observations import Noise, Observations, read_observations
from ._sides import BoundarySpec
from ._toml import read_toml
from ._unknowns import read_unknowns

_FRAMES = 100
# What is made afresh from the text when a pickle is read, so that it may change between releases.
_DERIVED = ("_equation", "_boundary", "_weight", "_formulas", "_features", "_forms")


class Problem:
    """A PDE, or a system of them, for real or complex fields in one to three space dimensions.

    Args:
        pde: the residual, as in ``"u_t + u*u_x + 0.0025*u_xxx"``, or ``"lhs = rhs"``; a list of
            them for a system; or a function such as ``lambda u, u_t, u_x: u_t + u * u_x``. There
            is one field for each equation. Some may have no time derivative, as a pressure.
        domain: the ends of each axis, by its name.
        time: the first and last time.
        initial: u at the first time, as a formula or a function of the coordinates; for a system,
            one for each field that has a time derivative.
        boundary: ``"periodic"``, ``"dirichlet"``, ``"neumann"``, ``"free"`` or ``"data"``; with a
            value, as in ``"dirichlet=sin(t)"``; a condition such as ``"u_x + u = 0"`` or
            ``"u(0,t) = 1"``; or a function. Join several with ``;``. A mapping chooses by side or
            by field: ``{"x-": …, "x+": …, "y": …}``.
        initial_velocity: u_t at the first time, for an equation of second order in time.
        cells: how many cells each axis has in the sums for the integrals. The default is enough
            for those of the initial condition.
        name: a label for reports.
        constants: numbers by name, for use in every formula.
        weight: the volume element of all integrals, such as ``"r^2"`` in a sphere.
        observations: measurements to fit: a file, a DataFrame, a mapping of columns, or what
            ``load_observations`` returns. Any condition may then be left out, and so may ``time``.
        unknowns: constants to fit, each with a guess, or with ``(guess, low, high)``. A key such
            as ``"k(x)"`` makes it a function.
        noise: the standard deviation of the observations, for all fields or by field. ``"1%"`` is
            of the values' own. Without this or a column for it, it is estimated.
        sensors: the place of each sensor, by the name of its column.

    Attributes:
        fields: the fields' names, in the order of a solution's last axis.
        reference: the known solution, or None.
    """

    # Pickles of the first release have none of these.
    _observations: Observations | None = None
    _unknowns = read_unknowns(None, ())
    _named_constants: Constants | None = None
    _forms: Forms | None = None
    _open_starts: frozenset[Symbol] = frozenset()

    @on_host
    def __init__(
        self,
        pde: Pde,
        domain: Mapping[str, Sequence[float | str]] | None = None,
        time: Sequence[float | str] | None = None,
        initial: Formulas | None = None,
        boundary: BoundarySpec | None = None,
        *,
        initial_velocity: Formulas | None = None,
        cells: int | None = None,
        name: str | None = None,
        constants: Constants | None = None,
        weight: Formula | None = None,
        observations: Any = None,
        unknowns: Mapping[str, Any] | None = None,
        noise: Noise | None = None,
        sensors: Mapping[str, Any] | None = None,
    ) -> None:
        table = None if observations is None else load_observations(observations)
        sampled = table.solution if table and domain is None else None
        if sampled is not None:
            domain, time = sampled.domain, time or (sampled.t[0], sampled.t[-1])
            weight = default_weight(sampled) if weight is None else weight
        _require_observations(table, unknowns=unknowns, noise=noise, sensors=sensors)
        _require_parts(table, domain=domain, time=time, initial=initial, boundary=boundary)
        assert domain is not None
        axes, numbers = self._read_names(domain, constants, unknowns, weight)
        self.domain = {axis: read_span(axis, domain[axis], numbers) for axis in axes[1:]}
        span = None if time is None else read_span("time", time, numbers)
        named = initial if isinstance(initial, Mapping) else ()
        self._observe(table, pde, named, span, noise, sensors)
        most = int((MAX_VALUES / _FRAMES) ** (1 / len(domain)) + 1e-6)
        count = require_count(
            "cells", USUAL_CELLS[len(domain)] if cells is None else cells, 3, most
        )
        self._read_equations(pde, boundary, name, named)
        if sampled is not None:
            self._take_domain(sampled)
            self._read_equations(pde, boundary, name, named)
        if self._boundary.data_sides:
            raise InputError(
                "The boundary 'data' needs a solution. Use Problem.from_solution, or --data."
            )
        self._times = np.linspace(*self.time, _FRAMES)
        self._grid = grid_of_cells([count] * len(domain), axes, self._spans, self._weight)
        self._quadrature = dict.fromkeys(self.domain, DESCRIPTIONS["cells"])
        self.reference: Solution | None = None
        self._given: tuple[Formulas | None, Formulas | None] = initial, initial_velocity
        self._has_default_cells = cells is None
        values = self._read_initial()
        self._start(values)
        self._resolve(values)
        self._open_unknowns()

    @classmethod
    @on_host
    def from_solution(
        cls,
        solution: Solution,
        pde: Pde,
        boundary: BoundarySpec | None = "data",
        *,
        initial_velocity: Formulas | None = None,
        name: str | None = None,
        constants: Constants | None = None,
        weight: Formula | None = None,
        observations: Any = None,
        unknowns: Mapping[str, Any] | None = None,
        noise: Noise | None = None,
        sensors: Mapping[str, Any] | None = None,
    ) -> "Problem":
        """A problem whose grid, initial frame and targets c(t) are those of a known solution.

        The arguments are those of ``Problem``, and the axes are x, y and z. The boundary ``"data"``
        takes the solution's values on that side. The solution also becomes the ``reference`` that
        errors are measured against. ``weight`` defaults to that of the file's radius or latitude.

        With ``observations`` or ``unknowns`` the solution gives only the grid and the reference,
        and a side with the boundary ``"data"`` is free. The observations default to a sample of it.
        """
        if not isinstance(solution, Solution):
            raise TypeError(f"Expected a Solution(t, coords, u), not {type(solution).__name__}.")
        require_frames(solution)
        problem, weight = cls.__new__(cls), default_weight(solution) if weight is None else weight
        axes, _ = problem._read_names(solution.domain, constants, unknowns, weight)
        is_fit = observations is not None or bool(unknowns)
        table = (
            load_observations(solution if observations is None else observations)
            if is_fit
            else None
        )
        _require_observations(table, noise=noise, sensors=sensors)
        problem.domain, problem.time = (
            solution.domain,
            (float(solution.t[0]), float(solution.t[-1])),
        )
        problem._read_equations(pde, boundary, name, solution.fields, may_be_open=is_fit)
        rules = problem._take_domain(solution)
        problem._quadrature = {axis: DESCRIPTIONS[rule.kind] for axis, rule in rules.items()}
        grid = Grid(solution.coords, tuple(rule.widths for rule in rules.values()))
        problem._times, problem._grid = solution.t, weighted(grid, axes, problem._weight)
        problem.reference = reference = with_fields(solution, problem.fields)
        if is_fit:
            problem._observe(table, pde, solution.fields, problem.time, noise, sensors)
            problem._given, problem._has_default_cells = (None, initial_velocity), False
            return problem_at(problem, problem._unknowns.coefficients)
        equation, frames = problem._equation, Fields(problem.fields).each(reference.u[0])
        known = {
            equation.vocabulary.plain(field): frame
            for field, (_, frame) in zip(problem.fields, frames, strict=True)
        }
        problem._start(known | read_velocities(initial_velocity, equation, problem.time[0], grid))
        problem._leave_unresolved()
        return problem

    @classmethod
    def from_toml(cls, path: str | os.PathLike[str]) -> "Problem":
        """Reads a file whose keys are the arguments of ``Problem``.

        Its optional ``[train]`` table is for the command ``pinnproj train``, and is left aside.
        """
        return problem_of_file(read_toml(path).problem, path, cls)

    @property
    def _spans(self) -> tuple[Span, ...]:
        return self.time, *self.domain.values()

    def _take_domain(self, solution: Solution) -> dict[str, AxisRule]:
        """A periodic axis reaches one step beyond its last point."""
        pairs = enumerate(zip(self.domain, self._boundary.periodic[1:], strict=True), start=1)
        rules = {axis: fitting_rule(solution, k, periodic) for k, (axis, periodic) in pairs}
        self.domain = {axis: rule.span for axis, rule in rules.items()}
        return rules

    def _read_names(
        self, domain: Any, constants: Constants | None, unknowns: Any, weight: Formula | None
    ) -> tuple[tuple[str, ...], dict[str, Any]]:
        """The axes, and the constants with the unknowns left open."""
        self.weight, self._named_constants = weight, constants
        self._unknowns = read_unknowns(unknowns, read_axes(domain, {}))
        numbers = read_constants(constants, self._unknowns.symbolic())
        self.constants = {name: x for name, x in numbers.items() if not leaves_of(x)}
        return read_axes(domain, numbers), numbers

    def _constants(self) -> dict[str, Any]:
        """With the unknowns at their present values."""
        if not self._unknowns.each:
            return self.constants
        return read_constants(self._named_constants, self._unknowns.present())

    def _observe(
        self,
        table: Table | None,
        pde: Pde,
        named: Any,
        time: Span | None,
        noise: Noise | None,
        sensors: Mapping[str, Any] | None,
    ) -> None:
        """Sets the time too, which the observations give if the user does not."""
        if table is not None:
            axes, spans = ("t", *self.domain), (time, *self.domain.values())
            fields = field_names(pde, Vocabulary(axes, (), self._constants()), named)
            found = read_observations(table, axes, spans, fields, noise, sensors, self.constants)
            self._observations, time = found, time or found.time
        self.time = read_span("time", time, {})

    def _read_equations(
        self,
        pde: Pde,
        boundary: BoundarySpec | None,
        name: str | None,
        named: Any,
        may_be_open: bool = False,
    ) -> None:
        axes, constants = ("t", *self.domain), self._constants()
        self.pde, self.boundary = pde, boundary
        self.fields = field_names(pde, Vocabulary(axes, (), constants), named)
        names = Vocabulary(axes, self.fields, constants)
        for constant in (c for c in constants if names.symbol(c).field in self.fields):
            raise InputError(f"The constant {constant} reads as a field's derivative. Rename it.")
        self._equation = equation = Equation(pde, names)
        _check_orders(equation)
        may_be_open = may_be_open or self._observations is not None
        self._boundary = Boundary(boundary, equation, self._spans, may_be_open)
        self._unknowns = self._unknowns.with_axes(axes, self._spans, self._boundary.periodic)
        for each in (equation, *(condition.equation for condition in self._boundary.conditions)):
            refuse_jumps_in_brackets(each, self._spans)
        given = 1.0 if self.weight is None else self.weight
        self._weight = read_formula(given, "weight", names, axes[1:])
        if "t" in leaves_of(self._weight) or is_opaque(self._weight):
            raise InputError("Give the weight as a formula of the axes in space, such as 'r^2'.")
        if callable(pde):
            self.name = name or str(getattr(pde, "__name__", "equation"))
        else:
            self.name = name or (pde if isinstance(pde, str) else "; ".join(pde))

    def _read_initial(self) -> dict[Symbol, InitialValue]:
        where = self._equation, self.time[0], self._grid, self._observations is not None
        return read_initial(self._given[0], *where) | read_velocities(self._given[1], *where)

    def _start(self, values: Mapping[Symbol, InitialValue]) -> None:
        equation, grid = self._equation, self._grid
        frames = frames_of(values, equation, self.time[0], grid)
        self._velocities = {u.field: frame for u, frame in frames.items() if any(u.derivative)}
        known = {u.field: frame for u, frame in frames.items() if not any(u.derivative)}
        equations = [equation, *(c.equation for c in self._boundary.conditions)]
        is_complex = any(each.is_complex for each in equations)
        measured = self._observations.measured if self._observations else {}
        arrays = *frames.values(), *(x.values for x in measured.values())
        self._fields = Fields(self.fields, is_complex or any(map(np.iscomplexobj, arrays)))
        for field, own in measured.items():
            if self._fields.is_complex and not np.iscomplexobj(own.values):
                raise InputError(
                    f"{field} is complex, but its observations are real. Give complex ones. For a "
                    f"modulus, add a field with the equation m = abs({field})^2."
                )
            known.setdefault(field, np.full(grid.shape, own.values.mean()))
        plain, order = equation.vocabulary.plain, equation.order_in_time
        starts = (plain(field).along(0, k) for field in self.fields for k in range(order(field)))
        self._open_starts = frozenset(starts) - frames.keys()
        every = [known.get(field, np.zeros(grid.shape)) for field in self.fields]
        self._initial = np.stack(every, axis=-1) if len(every) > 1 else every[0]

    def _resolve(self, values: Mapping[Symbol, InitialValue]) -> None:
        """Finds the narrow features, and then the cells that they and the integrals need."""
        equation, axes, spans = self._equation, self._equation.axes, self._spans
        given = {u: x for u, x in values.items() if equation.order_in_time(u.field)}
        self._formulas = {u: x for u, x in given.items() if not isinstance(x, np.ndarray)}
        frames = dict(self._fields.each(self._initial))
        sizes = None
        if (observed := self._observations) is not None:
            sizes = {
                field: max(u.std(), observed.variation(field) if field in observed.measured else 0)
                for field, u in frames.items()
            }
        self._features = find_features(
            equation, self._boundary, self._formulas, frames, spans, sizes
        )
        integrals = InitialIntegrals(list(self._formulas.values()), axes, spans, self._weight)
        if self._has_default_cells and not any(isinstance(x, np.ndarray) for x in values.values()):
            self._grid = grid_of_cells(
                integrals.choose_cells(self._features), axes, spans, self._weight
            )
            self._start(values)
        self._cell_error = integrals.error_on(self._grid)
        self._is_pinned = not self._features.are_narrow and all(
            is_pinned_by_cells(formula, axes, self._grid) for formula in self._formulas.values()
        )

    def _open_unknowns(self) -> None:
        if self._observations is None:
            return
        unknowns = self._unknowns
        constants = read_constants(self._named_constants, unknowns.symbolic())
        names = Vocabulary(self._equation.axes, self.fields, constants, unknowns.leaves)
        given = {"pde": self.pde, "boundary": self.boundary, "weight": self.weight}
        given |= {"initial": self._given[0], "initial_velocity": self._given[1]}
        self._forms = open_forms(given, names, self._spans, self._grid, unknowns)

    def _leave_unresolved(self) -> None:
        """The problem then knows its initial values on the cells alone."""
        self._formulas = {}
        self._features, self._cell_error, self._is_pinned = Features.none(self._spans), 0.0, True
        self._given, self._has_default_cells = (None, None), False

    def __copy__(self) -> "Problem":
        copy = type(self).__new__(type(self))
        vars(copy).update(vars(self))
        return copy

    def __getstate__(self) -> dict[str, Any]:
        """Initial functions are left out, since a lambda cannot be pickled. Their values stay.

        A fit needs the functions themselves.
        """
        state = {name: value for name, value in vars(self).items() if name not in _DERIVED}
        formulas = (x for g in self._given for x in (g.values() if isinstance(g, Mapping) else [g]))
        is_left_out = any(map(callable, formulas)) and self._observations is None
        return state | ({"_given": (None, None)} if is_left_out else {})

    @on_host
    def __setstate__(self, state: dict[str, Any]) -> None:
        state.pop("_spans", None)
        vars(self).update({"constants": {}, "weight": None, "_given": (None, None)} | state)
        self._read_equations(self.pde, self.boundary, self.name, self.fields)
        if self._given[0] is None and self._observations is None:
            self._leave_unresolved()
        else:
            self._resolve(self._read_initial())
            self._open_unknowns()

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
        weight=problem._weight,
        quadrature=problem._quadrature,
        initial=problem._initial,
        velocities=problem._velocities,
        formulas=problem._formulas,
        is_pinned=problem._is_pinned,
        cell_error=problem._cell_error,
        features=problem._features,
        reference=problem.reference,
        observations=problem._observations,
        unknowns=problem._unknowns,
        forms=problem._forms,
        open_starts=problem._open_starts,
    )


def problem_at(problem: Problem, coefficients: Array) -> Problem:
    """A fit's problem at other values of its unknowns, on the same cells."""
    moved = problem.__copy__()
    moved._unknowns = replace(problem._unknowns, coefficients=coefficients)
    moved._has_default_cells = False
    moved._read_equations(problem.pde, problem.boundary, problem.name, problem.fields)
    moved._start(values := moved._read_initial())
    moved._resolve(values)
    moved._open_unknowns()
    return moved


def on_usual_cells(problem: Problem) -> Problem:
    """As checkpoints of version 1 have it: with even points, and initial values on the cells."""
    plain, axes = problem.__copy__(), problem._equation.axes
    counts = [USUAL_CELLS[len(problem.domain)]] * len(problem.domain)
    if problem._has_default_cells and problem._grid.shape != tuple(counts):
        plain._grid = grid_of_cells(counts, axes, problem._spans, problem._weight)
        plain._start(plain._read_initial())
    plain._leave_unresolved()
    return plain


def problem_of_file(
    arguments: Mapping[str, Any], path: str | os.PathLike[str], kind: type[Problem] = Problem
) -> Problem:
    """Errors name the file."""
    needed = ["pde", *("domain", "time", "initial", "boundary") * ("observations" not in arguments)]
    if missing := [key for key in needed if key not in arguments]:
        raise InputError(
            f"{path} has no {', '.join(missing)}. Add each, and put plain keys above the first "
            "[table]."
        )
    try:
        return kind(**arguments)
    except (InputError, TypeError) as error:
        raise InputError(f"In {path}: {error}") from error


def _require_parts(table: Table | None, **parts: Any) -> None:
    needed = ["domain"] if table else ["domain", "time", "initial", "boundary"]
    if missing := [name for name in needed if parts[name] is None]:
        unless = "" if table else " With observations, all but the domain may be left out."
        raise TypeError(f"The problem has no {', '.join(missing)}. Give each.{unless}")


def _require_observations(table: Table | None, **parts: Any) -> None:
    for name in (name for name, given in parts.items() if table is None and given):
        raise InputError(f"The problem has {name}, but no observations. Give those too.")


def _check_orders(equation: Equation) -> None:
    fields = equation.vocabulary.fields or ()
    for field in fields:
        if (order := equation.order_in_time(field)) > 2 or not equation.time_order:
            raise InputError(
                f"The equation is of order {order} in time. Give one whose highest time "
                f"derivative is {field}_t or {field}_tt."
            )
    if equation.count != len(fields):
        raise InputError(
            f"There are {equation.count} equations for the fields {', '.join(fields)}. Give one "
            "for each. If one of those names is a number, add it to constants (--constant)."
        )
