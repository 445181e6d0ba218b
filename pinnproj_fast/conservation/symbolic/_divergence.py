"""Integration by parts: a polynomial as the divergence of a flux, plus a remainder."""

from typing import Any, NamedTuple

from ...equations import FUNCTIONS, Bracket, Call, Symbol, leaves_of, substitute, times
from ._algebra import Algebra, Atom, Formal, Monomial, Polynomial


class DivergenceForm(NamedTuple):
    fluxes: dict[int, Polynomial]  # By axis.
    remainder: Polynomial


def divergence_form(algebra: Algebra, p: Polynomial, field: str) -> DivergenceForm:
    """Derivatives are moved off ``field`` first. A bracket is taken for the flux that it looks."""
    fluxes: dict[int, Polynomial] = {axis: {} for axis in range(1, len(algebra.axes))}
    p = _take_brackets(algebra, p, fluxes)
    for axis in fluxes:
        flux, p = _ByParts(algebra, axis, field).integrate(p)
        fluxes[axis] = algebra.add(fluxes[axis], flux)
    return DivergenceForm(fluxes, p)


def _take_brackets(algebra: Algebra, p: Polynomial, fluxes: dict[int, Polynomial]) -> Polynomial:
    """c · (G)_x is (c G)_x − c_x G."""
    rest, pending = [], list(p.items())
    while pending:
        monomial, value = pending.pop()
        found = [(k, n) for k, n in monomial if algebra.atoms[k].kind == "bracket"]
        if [n for _, n in found] != [1]:
            rest.append(algebra.replace({monomial: value}, {}))
            continue
        tree = algebra.atoms[found[0][0]].tree
        assert isinstance(tree, Call)
        bracket = tree.function
        assert isinstance(bracket, Bracket)
        factor = {tuple(pair for pair in monomial if pair != found[0]): value}
        flux = algebra.multiply(factor, algebra.of(bracket.inner))
        fluxes[bracket.axis] = algebra.add(fluxes[bracket.axis], flux)
        if slope := algebra.scale(algebra.derivative(factor, bracket.axis), -1):
            pending += algebra.multiply(slope, algebra.of(bracket.inner, True)).items()
    return algebra.add(*rest)


class _ByParts:
    """Takes each derivative in turn, highest first, and never brings a higher one back."""

    def __init__(self, algebra: Algebra, axis: int, field: str) -> None:
        self._algebra, self._axis, self._field = algebra, axis, field
        self._antiderivatives: dict[Monomial, Formal] = {}

    def integrate(self, p: Polynomial) -> tuple[Polynomial, Polynomial]:
        algebra, fluxes, done = self._algebra, [], set[int]()
        while left := {k for m in p for k, _ in m if self._is_derivative(k)} - done:
            index = max(left, key=lambda k: self._rank(algebra.atoms[k]))
            done.add(index)
            terms = [{m: value} for m, value in p.items() if self._can_integrate(m, index)]
            fluxes.append(algebra.add(*(self._antiderivative(term, index) for term in terms)))
            p = algebra.subtract(p, algebra.derivative(fluxes[-1], self._axis))
        return algebra.add(*fluxes), p

    def _is_derivative(self, index: int) -> bool:
        atom = self._algebra.atoms[index]
        return atom.kind in ("symbol", "conjugate") and atom.symbols[0].derivative[self._axis] > 0

    def _rank(self, atom: Atom, more: int = 0) -> Any:
        def of(u: Symbol) -> Any:
            return u.derivative[self._axis], u.field == self._field, u.field, u.derivative

        ranks = [(*of(u.along(self._axis, more)), atom.kind != "symbol") for u in atom.symbols]
        return max(ranks, default=())

    def _can_integrate(self, monomial: Monomial, index: int) -> bool:
        if (index, 1) not in monomial:
            return False
        atoms = self._algebra.atoms
        lower, rank = atoms[index].symbols[0].along(self._axis, -1), self._rank(atoms[index])
        return all(
            self._rank(atoms[k], 1) < rank or self._is_function_of(atoms[k], lower, atoms[index])
            for k, _ in monomial
            if k != index
        )

    def _is_function_of(self, atom: Atom, lower: Symbol, higher: Atom) -> bool:
        is_alone = leaves_of(atom.tree) == {lower}
        return is_alone and (atom.kind == higher.kind or not self._algebra.is_complex)

    def _antiderivative(self, term: Polynomial, index: int) -> Polynomial:
        """Of c · g(v) · v_x, where c has no v: c · ∫g dv."""
        algebra, ((monomial, value),) = self._algebra, term.items()
        higher = algebra.atoms[index]
        lower = higher.symbols[0].along(self._axis, -1)
        others = [pair for pair in monomial if pair[0] != index]
        own = tuple(x for x in others if self._is_function_of(algebra.atoms[x[0]], lower, higher))
        factor = {tuple(pair for pair in others if pair not in own): value}
        v = algebra.of(lower) if higher.kind == "symbol" else algebra.conjugate(algebra.of(lower))
        exponent = sum(n for _, n in own)
        if any(algebra.atoms[k].kind != higher.kind for k, _ in own):
            integral = algebra.of(Call(self._formal_integral(own, lower), (lower,)))
        elif exponent == -1:
            integral = algebra.of(Call(FUNCTIONS["log"], (algebra.tree(v),)))
        else:
            integral = algebra.scale(algebra.raised(v, exponent + 1.0), 1 / (exponent + 1))
        return algebra.multiply(factor, integral)

    def _formal_integral(self, monomial: Monomial, v: Symbol) -> Formal:
        integrand = self._algebra.tree({monomial: 1.0})
        found = Formal("G", lambda a, y, da: times(substitute(integrand, {v: a}), da))
        return self._antiderivatives.setdefault(monomial, found)
