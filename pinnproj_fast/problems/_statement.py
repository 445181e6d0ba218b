"""What a user has stated of a problem, once its numbers and tables have been read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from .._errors import InputError, require_count
from ..equations import Equation, Pde, Vocabulary, field_names, leaves_of, require_time_and_space
from ..files import load_observations
from ..grids import (
    MAX_VALUES,
    AxisRule,
    Solution,
    Span,
    default_weight,
    fitting_rule,
    possible_domains,
    with_fields,
)
from ._boundary import Boundary, Side
from ._formulas import Constants, Formula, Formulas, read_axes, read_constants, read_span
from ._observations import Noise, Observations, read_observations
from ._sides import BoundarySpec
from ._unknowns import Unknowns, read_unknowns

FRAMES = 100  # The times at which a problem without a reference is measured and stored.


@dataclass(frozen=True, eq=False, kw_only=True)
class Statement:
    """All else about a problem follows from this. The formulas are as the user gave them.

    Attributes:
        cells: how many each axis has, or None for as many as the problem needs. A reference
            brings its own.
        is_backward: ``initial`` holds the values at the last time.
        finds_features: the formulas are searched for narrow features. Otherwise the points are
            spread evenly, and the initial values are known on the cells alone.
        sizes_by_values: a field that starts uniform may be sized by others' values. Stored runs
            that were begun without this need their own scales, to go on or to rebuild their loss.
        finds_jumps_in_fits: a fit's points crowd at the jumps of its conditions. Stored fits that
            were begun without this need their own points to go on.
        uses_file_volumes: without a weight, the integrals take the reference's own cell volumes.
            Stored problems and runs that were made without this keep their Cartesian sums.
    """

    pde: Pde
    domain: Mapping[str, Span]
    time: Span
    fields: tuple[str, ...]
    name: str
    boundary: BoundarySpec | None
    initial: Any
    initial_velocity: Any
    constants: Constants | None
    weight: Formula | None
    cells: tuple[int, ...] | None
    reference: Solution | None
    observations: Observations | None
    unknowns: Unknowns = field(default_factory=lambda: read_unknowns(None, ()))
    finds_features: bool
    is_backward: bool = False
    sizes_by_values: bool = True
    finds_jumps_in_fits: bool = True
    uses_file_volumes: bool = False

    @property
    def axes(self) -> tuple[str, ...]:
        return "t", *self.domain

    @property
    def spans(self) -> tuple[Span, ...]:
        return self.time, *self.domain.values()

    @property
    def mirror(self) -> float | None:
        """As in ``Vocabulary``."""
        return sum(self.time) if self.is_backward else None

    def known_constants(self) -> dict[str, Any]:
        """The constants that depend on no unknown."""
        return _known(read_constants(self.constants, self.unknowns.symbolic()))

    def equation_and_boundary(self) -> tuple[Equation, Boundary]:
        """Both at the unknowns' present values."""
        constants = read_constants(self.constants, self.unknowns.present())
        names = Vocabulary(self.axes, self.fields, constants, mirror=self.mirror)
        for constant in (c for c in constants if names.symbol(c).field in self.fields):
            raise InputError(f"The constant {constant} reads as a field's derivative. Rename it.")
        equation = Equation(self.pde, names)
        _check_orders(equation)
        if self.is_backward and equation.time_order > 1:
            raise InputError(
                "Final values go with an equation of first order in time. Make the rate a field of "
                "its own, as in 'u_t = v; v_t = u_xx', and give the final values of both."
            )
        may_be_open = self.observations is not None
        return equation, Boundary(self.boundary, equation, self.spans, may_be_open)


def read_statement(
    pde: Pde,
    *,
    domain: Mapping[str, Sequence[float | str]] | None = None,
    time: Sequence[float | str] | None = None,
    initial: Formulas | None = None,
    boundary: BoundarySpec | None = None,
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
    reference: Solution | None = None,
) -> Statement:
    """From the arguments of ``Problem``, or from those of ``from_solution`` with its reference."""
    if final is not None and initial is not None:
        raise InputError("The problem has both initial and final values. Give one of the two.")
    initial = initial if final is None else final
    table = None if observations is None else load_observations(observations)
    # A solution on a grid, or else observations on one, give the parts that are left out.
    gridded = reference or (table.solution if table and domain is None else None)
    if gridded is not None:
        domain = gridded.domain
        time = time or (gridded.t[0], gridded.t[-1])
        weight = default_weight(gridded, table is not None) if weight is None else weight
    for part, given in {"unknowns": unknowns, "noise": noise, "sensors": sensors}.items():
        if given and table is None:
            raise InputError(f"The problem has {part}, but no observations. Give those too.")
    require_time_and_space(pde, [*domain] if isinstance(domain, Mapping) else None)
    needed: dict[str, Any] = {"domain": domain}
    if table is None and reference is None:
        needed |= {"time": time, "initial": initial, "boundary": boundary}
    if missing := [part for part, given in needed.items() if given is None]:
        unless = "" if table else " With observations, all but the domain may be left out."
        raise TypeError(f"The problem has no {', '.join(missing)}. Give each.{unless}")
    assert domain is not None

    fitted = read_unknowns(unknowns, read_axes(domain, {}))
    numbers = read_constants(constants, fitted.symbolic())
    axes = read_axes(domain, numbers)
    spans = {axis: read_span(axis, domain[axis], numbers) for axis in axes[1:]}
    span = None if time is None else read_span("time", time, numbers)
    named = reference.fields if reference else initial if isinstance(initial, Mapping) else ()
    names = Vocabulary(axes, (), read_constants(constants, fitted.present()))
    fields = field_names(pde, names, named)
    measured = None
    if table is not None:
        ranges = span, *spans.values()
        measured = read_observations(table, axes, ranges, fields, noise, sensors, _known(numbers))
        if span is None and initial is not None and final is None and gridded is None:
            _require_plain_start(measured.time)
        span = span or measured.time
    most_cells = int((MAX_VALUES / FRAMES) ** (1 / len(spans)) + 1e-6)
    statement = Statement(
        pde=_copied(pde),
        domain=spans,
        time=read_span("time", span, {}),
        fields=fields,
        name=name or _default_name(pde),
        boundary=_copied(boundary),
        initial=_copied(initial),
        initial_velocity=_copied(initial_velocity),
        constants=_copied(constants),
        weight=weight,
        cells=None
        if cells is None
        else (require_count("cells", cells, 3, most_cells),) * len(spans),
        reference=reference,
        observations=measured,
        unknowns=fitted,
        finds_features=reference is None or measured is not None,
        is_backward=final is not None,
        uses_file_volumes=True,
    )
    if gridded is None:
        return statement
    statement, walls = _with_walls(statement, gridded)
    reference = reference and with_fields(reference, fields)
    # A periodic axis reaches one step beyond the grid's last point.
    rules = rules_for(reference or gridded, walls, statement.spans)
    spans = {axis: rule.span for axis, rule in zip(spans, rules, strict=True)}
    return replace(statement, domain=spans, reference=reference)


def rules_for(solution: Solution, boundary: Boundary, spans: Sequence[Span]) -> list[AxisRule]:
    """The quadrature rule of each axis in space, for a problem with these conditions."""
    rules = []
    for axis in range(1, len(spans)):
        wall = spans[axis][0] if boundary.on(Side(axis, 0)) else None
        rules.append(fitting_rule(solution, axis, boundary.periodic[axis], wall))
    return rules


def _with_walls(statement: Statement, solution: Solution) -> tuple[Statement, Boundary]:
    """The statement on the first of the solution's possible domains that its conditions fit."""
    failures = []
    for domain in possible_domains(solution):
        placed = replace(statement, domain=domain)
        try:
            return placed, placed.equation_and_boundary()[1]
        except InputError as failure:
            failures.append(failure)
    raise failures[0]


def _require_plain_start(observed: Span) -> None:
    first, last = observed
    if 0 < first < last - first:
        raise InputError(
            f"The observations begin at t = {first:g}, so it is unclear when the initial condition "
            f"holds. Give the time (--time): 0:{last:g}, or {first:g}:{last:g}."
        )


def _known(constants: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in constants.items() if not leaves_of(value)}


def _copied(given: Any) -> Any:
    """Copies the containers, so that the user's later changes to them do not reach the problem."""
    if isinstance(given, Mapping):
        return {key: _copied(value) for key, value in given.items()}
    return list(map(_copied, given)) if isinstance(given, list) else given


def _default_name(pde: Pde) -> str:
    if callable(pde):
        return str(getattr(pde, "__name__", "equation"))
    return pde if isinstance(pde, str) else "; ".join(pde)


def _check_orders(equation: Equation) -> None:
    fields = equation.vocabulary.fields or ()
    for name in fields:
        if (order := equation.order_in_time(name)) > 2 or not equation.time_order:
            raise InputError(
                f"The equation is of order {order} in time. Give one whose highest time "
                f"derivative is {name}_t or {name}_tt."
            )
    if equation.count != len(fields):
        raise InputError(
            f"There are {equation.count} equations for the fields {', '.join(fields)}. Give one "
            "for each. If one of those names is a number, add it to constants (--constant)."
        )
