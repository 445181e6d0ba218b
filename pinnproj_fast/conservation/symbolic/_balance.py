"""The balance of one integral: its equation in divergence form, with the fluxes that are known."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from typing import NamedTuple

from ...equations import Expression, Symbol, is_opaque, leaves_of, partial_derivative, show
from ...problems import Definition, Side
from ._algebra import Algebra, Monomial, NoLaw, Polynomial
from ._divergence import DivergenceForm, divergence_form
from ._walls import eliminate, is_known, with_conditions

Integral = tuple[str, str]  # A field, and "linear" or "quadratic".


class Inflow(NamedTuple):
    """A known function, to be integrated over some of the axes in space."""

    name: str
    formula: Expression
    over: tuple[int, ...]


class Balance(NamedTuple):
    """The integral's highest time derivative is the sum of the inflows and the couplings."""

    inflows: list[Inflow]
    # A function of time for each integral and order of its derivative, which it multiplies.
    couplings: dict[tuple[Integral, int], Expression]
    objection: str | None = None  # Why the balance holds only formally.


class Balances:
    def __init__(self, problem: Definition) -> None:
        self._problem, self._equation = problem, problem.equation
        self._algebra = Algebra(problem.axes, problem.fields.is_complex)
        self._space = tuple(range(1, len(problem.axes)))

    def of(self, pair: Integral) -> Balance:
        """Raises ``NoLaw`` with the reason if the equations give none."""
        field, order = pair[0], self._equation.order_in_time(pair[0])
        if not order:
            raise NoLaw(f"{field} has no time derivative")
        if order > 1 and pair[1] == "quadratic":
            raise NoLaw(f"its rate depends on {field}_t, which is unknown")
        if (expressions := self._equation.expressions()) is None:
            raise NoLaw("the equation is a Python function that cannot be analysed")
        failures = []
        for expression in (x for x in expressions if self._equation.leading(field) in leaves_of(x)):
            try:
                return self._balance(self._rate(expression, pair), pair)
            except NoLaw as failure:
                failures.append(failure)
            except (ArithmeticError, RecursionError, TypeError):
                failures.append(NoLaw("the equation is too large or too singular to analyse"))
        raise failures[0] if failures else NoLaw(f"no equation has {field}_{'t' * order} alone")

    def _rate(self, expression: Expression, pair: Integral) -> Polynomial:
        """The rate of the integral's density, with the weight, as the equation gives it."""
        algebra, weight = self._algebra, self._problem.weight
        leading = self._equation.leading(pair[0])
        parts = algebra.linear_in(algebra.of(expression, not algebra.is_complex), leading)
        parts = parts or algebra.linear_in(algebra.of(expression), leading)
        if not (parts and parts[0]):
            raise NoLaw(f"the equation is not linear in {self._show(algebra.of(leading))}")
        slope = algebra.replace(parts[0], {})
        factor = algebra.ratio(algebra.of(weight), slope) or algebra.product(
            algebra.factored(weight), algebra.raised(slope, -1.0)
        )
        rate = algebra.multiply(algebra.scale(parts[1], -1), factor)
        if pair[1] == "linear":
            return rate
        half = algebra.multiply(algebra.conjugate(self._field(pair[0])), rate)
        return algebra.add(half, algebra.conjugate(half))

    def _balance(self, rate: Polynomial, pair: Integral) -> Balance:
        failures = []
        for fluxes, remainder in self._forms(rate, pair[0]):
            try:
                balance = self._of_source(remainder)
                for axis, flux in fluxes.items():
                    balance.inflows.extend(self._through_the_ends(axis, flux))
            except NoLaw as failure:
                failures.append(failure)
                continue
            if is_opaque(*(inflow.formula for inflow in balance.inflows)):
                raise NoLaw("a boundary value is a Python function that cannot be analysed")
            # The flux of ∫|u|² has a factor u of its own, which may well vanish.
            sides = self._problem.boundary.walls * (pair[1] == "linear")
            objections = (self._degeneracy(x, fluxes[x.axis], pair[0]) for x in sides)
            return balance._replace(objection=next(filter(None, objections), None))
        raise failures[0]

    def total_of(self, constraint: Expression) -> tuple[Expression, list[Inflow]]:
        """A constraint's integral, as that of a remainder plus the known fluxes through the walls.

        Raises ``NoLaw`` if a flux is not known.
        """
        algebra = self._algebra
        density = algebra.multiply(algebra.of(constraint), algebra.of(self._problem.weight))
        fluxes, remainder = divergence_form(algebra, density, self._problem.fields.names[-1])
        inflows = [x for pair in fluxes.items() for x in self._through_the_ends(*pair, False)]
        return algebra.tree(remainder), inflows

    def _degeneracy(self, side: Side, flux: Polynomial, field: str) -> str | None:
        """If a condition makes the flux's leading coefficient vanish, the slope may be infinite."""
        algebra = self._algebra
        constraints = self._constraints()
        given = self._conditions(side, has_constraints=False)
        if is_known(algebra, self._on_wall(side, flux)):
            return None
        for form in (flux, with_conditions(algebra, flux, constraints, side.axis)):
            slopes = [
                u for u in algebra.symbols(form) if u.field == field and u.derivative[side.axis]
            ]
            if not slopes:
                continue
            highest = max(slopes, key=lambda u: u.derivative[side.axis])
            coefficient = algebra.of(partial_derivative(algebra.tree(form), highest))
            try:
                fixed, left = (
                    with_conditions(algebra, self._on_wall(side, x), given, side.axis)
                    for x in (algebra.of(highest), coefficient)
                )
            except NoLaw:  # The coefficient is infinite there.
                continue
            if not left and not is_known(algebra, fixed):
                return (
                    f"the condition at {side.name(self._problem.axes)} makes the factor of "
                    f"{self._show(algebra.of(highest))} vanish, so the flux there is not known"
                )
        return None

    def _forms(self, rate: Polynomial, field: str) -> Iterator[DivergenceForm]:
        """As typed, and then with the help of a constraint such as u_x + v_y = 0."""
        algebra = self._algebra
        yield (first := divergence_form(algebra, rate, field))
        symbols = sorted(algebra.symbols(first.remainder))
        for constraint, symbol in product(self._constraints(), symbols):
            parts = algebra.linear_in(constraint, symbol)
            if parts and [*parts[0]] == [()]:
                value = algebra.scale(parts[1], -1 / parts[0][()])
                changed = eliminate(algebra, first.remainder, symbol, value)
                more, remainder = divergence_form(algebra, changed, field)
                fluxes = {axis: algebra.add(first.fluxes[axis], more[axis]) for axis in more}
                yield DivergenceForm(fluxes, remainder)

    def _constraints(self) -> list[Polynomial]:
        """The equations that have no time derivative."""
        return [
            self._algebra.of(x)
            for x in self._equation.expressions() or ()
            if not any(isinstance(u, Symbol) and u.derivative[0] for u in leaves_of(x))
        ]

    def _of_source(self, source: Polynomial) -> Balance:
        algebra = self._algebra
        known = {m: value for m, value in source.items() if is_known(algebra, {m: value})}
        # By the part with fields and the part in time, each term's part in space.
        groups: dict[tuple[Monomial, Monomial], Polynomial] = {}
        for monomial in (m for m in source if m not in known):
            own = tuple(x for x in monomial if algebra.atoms[x[0]].symbols)
            timed = tuple(x for x in monomial if leaves_of(algebra.atoms[x[0]].tree) == {"t"})
            rest = tuple(x for x in monomial if x not in (*own, *timed))
            groups.setdefault((own, timed), {})[rest] = source[monomial]
        couplings: dict[tuple[Integral, int], Polynomial] = {}
        densities, weight = dict(self._densities()), algebra.of(self._problem.weight)
        for (own, timed), in_space in groups.items():
            ratio = algebra.ratio(in_space, weight) or {}
            if own not in densities or [*ratio] != [()] or not is_known(algebra, {timed: 1}):
                term = algebra.product({own: 1.0}, algebra.product({timed: 1.0}, in_space))
                raise NoLaw(f"its rate has ∫{self._show(term)}, which depends on the solution")
            before = couplings.get(densities[own], {})
            couplings[densities[own]] = algebra.add(before, {timed: ratio[()]})
        inflows = [Inflow("the source", algebra.tree(known), self._space)] if known else []
        return Balance(inflows, {key: algebra.tree(p) for key, p in couplings.items()})

    def _densities(self) -> Iterator[tuple[Monomial, tuple[Integral, int]]]:
        algebra = self._algebra
        for field in self._problem.evolving:
            u, plain = self._field(field), self._equation.vocabulary.plain(field)
            yield min(algebra.multiply(u, algebra.conjugate(u))), ((field, "quadratic"), 0)
            for order in range(self._equation.order_in_time(field)):
                yield min(algebra.of(plain.along(0, order))), ((field, "linear"), order)

    def _through_the_ends(
        self, axis: int, flux: Polynomial, has_constraints: bool = True
    ) -> list[Inflow]:
        algebra, axes = self._algebra, self._problem.axes
        over = tuple(other for other in self._space if other != axis)
        ends = {
            Side(axis, end): self._into(Side(axis, end), flux, has_constraints) for end in (0, 1)
        }
        named = {f"the flux at {side.name(axes)}": p for side, p in ends.items() if p}
        unknown = [side for side, p in ends.items() if not is_known(algebra, p)]
        net = algebra.add(*ends.values())
        # Equal symbols at the two ends stand for equal values only on a periodic axis.
        is_periodic = self._problem.boundary.periodic[axis]
        if is_known(algebra, net) and (is_periodic or not any(map(algebra.symbols, ends.values()))):
            named = {f"the net flux along {axes[axis]}": net} if unknown or not net else named
            return [Inflow(name, algebra.tree(p), over) for name, p in named.items() if p]
        if is_periodic:
            raise NoLaw(
                f"its flux is not periodic in {axes[axis]}: it differs by {self._show(net)}"
            )
        raise NoLaw(
            f"the conditions at {unknown[0].name(axes)} do not fix the flux there, "
            f"{self._show(ends[unknown[0]])}"
        )

    def _into(self, side: Side, flux: Polynomial, has_constraints: bool) -> Polynomial:
        """What enters through the side, for a rate that has the flux's derivative."""
        algebra = self._algebra
        flux = algebra.scale(self._on_wall(side, flux), 2 * side.end - 1)
        if self._problem.boundary.periodic[side.axis] or is_known(algebra, flux):
            return flux
        return with_conditions(algebra, flux, self._conditions(side, has_constraints), side.axis)

    def _conditions(self, side: Side, has_constraints: bool) -> list[Polynomial]:
        """What is zero on the wall: its own conditions, and then any constraints."""
        algebra = self._algebra
        given = [x for each in self._problem.boundary.on(side) for x in each.expressions() or ()]
        conditions = sorted(map(algebra.of, given), key=lambda p: len(algebra.symbols(p)))
        constraints = self._constraints() if has_constraints else []
        on_wall = []
        for condition in (
            *conditions,
            *constraints,
            *(algebra.derivative(p, side.axis) for p in constraints),
        ):
            with suppress(NoLaw):  # A condition that is singular on the wall says nothing.
                on_wall.append(self._on_wall(side, condition))
        return on_wall

    def _on_wall(self, side: Side, p: Polynomial) -> Polynomial:
        problem = self._problem
        try:
            return self._algebra.replace(
                p, {problem.axes[side.axis]: problem.spans[side.axis][side.end]}
            )
        except NoLaw as failure:
            raise NoLaw(f"at {side.name(problem.axes)}, {failure}") from None

    def _field(self, name: str) -> Polynomial:
        return self._algebra.of(self._equation.vocabulary.plain(name))

    def _show(self, p: Polynomial) -> str:
        return show(self._algebra.tree(p), self._equation.vocabulary)
