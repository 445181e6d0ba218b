"""An equation with its domain and conditions."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

from .._errors import InputError, public
from .._host import on_host
from ..equations import Pde
from ..grids import Array, Solution, Span, require_frames
from ..migrations import PICKLE_VERSION, upgrade_pickled_problem
from ._defining import define
from ._definition import Definition
from ._formulas import Constants, Formula, Formulas
from ._observations import Noise
from ._pickling import packed, unpacked
from ._sides import BoundarySpec
from ._statement import Statement, read_statement
from ._toml import read_toml

_PARTS = ("_statement", "_definition")  # Any other attribute is one that the user has added.


@public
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
        final: u at the last time, in place of ``initial``, for an equation that runs backward.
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

    A problem never changes. To vary one, make another.
    """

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
        final: Formulas | None = None,
        cells: int | None = None,
        name: str | None = None,
        constants: Constants | None = None,
        weight: Formula | None = None,
        observations: Any = None,
        unknowns: Mapping[str, Any] | None = None,
        noise: Noise | None = None,
        sensors: Mapping[str, Any] | None = None,
    ) -> None:
        statement = read_statement(
            pde,
            domain=domain,
            time=time,
            initial=initial,
            boundary=boundary,
            initial_velocity=initial_velocity,
            final=final,
            cells=cells,
            name=name,
            constants=constants,
            weight=weight,
            observations=observations,
            unknowns=unknowns,
            noise=noise,
            sensors=sensors,
        )
        self._define(statement)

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
        statement = read_statement(
            pde,
            reference=solution,
            boundary=boundary,
            initial_velocity=initial_velocity,
            name=name,
            constants=constants,
            weight=weight,
            observations=solution if observations is None and unknowns else observations,
            unknowns=unknowns,
            noise=noise,
            sensors=sensors,
        )
        return cls.__new__(cls)._define(statement)

    @classmethod
    def from_toml(cls, path: str | os.PathLike[str]) -> "Problem":
        """Reads a file whose keys are the arguments of ``Problem``.

        Its optional ``[train]`` table is for the command ``pinnproj train``, and is left aside.
        """
        return problem_of_file(read_toml(path).problem, path, cls)

    @on_host
    def _define(self, statement: Statement) -> Self:
        """Every way to make a problem ends here."""
        self._statement = statement
        self._definition = define(statement)
        return self

    @property
    def pde(self) -> Pde:
        return self._statement.pde

    @property
    def domain(self) -> dict[str, Span]:
        return dict(self._statement.domain)

    @property
    def time(self) -> Span:
        return self._statement.time

    @property
    def boundary(self) -> BoundarySpec | None:
        return self._statement.boundary

    @property
    def name(self) -> str:
        return self._statement.name

    @property
    def constants(self) -> dict[str, Any]:
        """The value of each constant that depends on no unknown."""
        return self._statement.known_constants()

    @property
    def weight(self) -> Formula | None:
        return self._statement.weight

    @property
    def fields(self) -> tuple[str, ...]:
        """The fields' names, in the order of a solution's last axis."""
        return self._statement.fields

    @property
    def reference(self) -> Solution | None:
        """The known solution, or None."""
        return self._statement.reference

    def __copy__(self) -> Self:
        copy = type(self).__new__(type(self))
        vars(copy).update(vars(self))
        return copy

    def __deepcopy__(self, _: object) -> Self:
        return self.__copy__()

    def __getstate__(self) -> dict[str, Any]:
        added = {x: value for x, value in vars(self).items() if x not in _PARTS}
        statement = packed(self._statement, self._definition)
        return {"format_version": PICKLE_VERSION, "statement": statement, "added": added}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = upgrade_pickled_problem(state)
        vars(self).update(state["added"])
        self._define(unpacked(state["statement"]))

    def __repr__(self) -> str:
        return (
            f"Problem(pde={self.pde!r}, domain={self.domain}, time={self.time}, "
            f"boundary={self.boundary!r})"
        )


def definition_of(problem: Problem) -> Definition:
    if not isinstance(problem, Problem):
        raise TypeError(f"Expected a Problem, not {problem!r}. For a built-in, use problem(name).")
    return problem._definition


def restated(problem: Problem, **changes: Any) -> Problem:
    """A problem that differs in these fields of its ``Statement``."""
    return problem.__copy__()._define(replace(problem._statement, **changes))


def problem_at(problem: Problem, coefficients: Array) -> Problem:
    """A fit's problem at other values of its unknowns, on the same cells."""
    definition = problem._definition
    assert definition.unknowns is not None
    unknowns = replace(definition.unknowns, coefficients=coefficients)
    return restated(problem, unknowns=unknowns, cells=definition.grid.shape)


def problem_of_file(
    arguments: Mapping[str, Any], path: str | os.PathLike[str], kind: type[Problem] = Problem
) -> Problem:
    """The problem that a file states. Any error names the file."""
    needed = ["pde", *("domain", "time", "initial", "boundary") * ("observations" not in arguments)]
    given = {*arguments, *["initial"] * ("final" in arguments)}
    if missing := [key for key in needed if key not in given]:
        raise InputError(
            f"{path} has no {', '.join(missing)}. Add each, and put plain keys above the first "
            "[table]."
        )
    try:
        return kind(**arguments)
    except (InputError, TypeError) as error:
        raise InputError(f"In {path}: {error}") from error
