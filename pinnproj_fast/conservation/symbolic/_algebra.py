"""Polynomials in the fields' derivatives, the coordinates and whatever functions of them occur.

SymPy would need exact coefficients, and has no bound on its time. Here a sum is zero if its terms
cancel to rounding, in any units, and the work is counted. A function is known only by its name and
its arguments, so an identity such as sin² + cos² = 1 is missed, but a false one is never found.
"""

import cmath
import math
import operator
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

from ...equations import (
    FUNCTIONS,
    MODULUS_SQUARED,
    Bracket,
    Call,
    Expression,
    Function,
    Symbol,
    call,
    calls_in,
    differentiate,
    is_jump,
    is_opaque,
    leaves_of,
    plus,
    substitute,
    symbols_in,
    times,
)

# Pairs of an atom's index and its exponent, in the order of the indices.
Monomial = tuple[tuple[int, float], ...]
Polynomial = dict[Monomial, complex]

MAX_WORK = 300_000  # Products and sums of terms, for all the laws of one problem.
_CANCELLED = 1e-13
_LARGEST_EXPANDED_POWER = 8


class NoLaw(Exception):
    """The message says why."""


@dataclass(frozen=True, eq=False)
class Atom:
    """What the algebra does not look into.

    Attributes:
        kind: "axis", "symbol", "conjugate" (of a symbol), "sum" (that is divided by, or has a root
            taken), "known" (a sum without fields), "bracket", or "function".
        inner: a sum's terms.
    """

    kind: str
    tree: Expression
    is_real: bool = True
    inner: Polynomial | None = None

    @property
    def symbols(self) -> list[Symbol]:
        return symbols_in(self.tree)


class Formal(Function):
    """A function that has no values, such as the derivative of a jump. It has to cancel."""


_JUMP: Formal = Formal("delta", lambda a, y, da: call(_JUMP, y))


def constant(value: complex) -> Polynomial:
    return {(): value} if value else {}


class Algebra:
    def __init__(self, axes: tuple[str, ...], is_complex: bool) -> None:
        self.axes, self.is_complex, self.atoms = axes, is_complex, list[Atom]()
        self._indices: dict[Hashable, int] = {}
        self._converted: dict[tuple[Call, bool], Polynomial] = {}
        self._work = 0

    def add(self, *parts: Polynomial) -> Polynomial:
        return self._collect(term for part in parts for term in part.items())

    def scale(self, p: Polynomial, factor: complex) -> Polynomial:
        return self._collect((monomial, value * factor) for monomial, value in p.items())

    def subtract(self, p: Polynomial, q: Polynomial) -> Polynomial:
        return self.add(p, self.scale(q, -1))

    def multiply(self, *factors: Polynomial) -> Polynomial:
        """Sums that are left with a small whole power are multiplied out."""
        parts = []
        for monomial, value in reduce(self.product, factors).items():
            sums = [(k, n) for k, n in monomial if self._is_expanded(k, n)]
            rest = {tuple(pair for pair in monomial if pair not in sums): value}
            inner = [self.atoms[k].inner or {} for k, n in sums for _ in range(int(n))]
            parts.append(self.multiply(rest, *inner) if inner else rest)
        return self.add(*parts)

    def product(self, p: Polynomial, q: Polynomial) -> Polynomial:
        """Unlike ``multiply``, this leaves each sum whole, so that it may still cancel."""
        return self._collect((_merged(a, b), x * y) for a, x in p.items() for b, y in q.items())

    def of(self, tree: Expression, keeps_brackets: bool = False) -> Polynomial:
        if isinstance(tree, str | Symbol):
            kind, is_real = (
                ("axis", True) if isinstance(tree, str) else ("symbol", not self.is_complex)
            )
            return self._atom(tree, Atom(kind, tree, is_real))
        if not isinstance(tree, Call):
            return constant(tree)
        if (tree, keeps_brackets) not in self._converted:
            self._spend(1)
            self._converted[tree, keeps_brackets] = self._convert(tree, keeps_brackets)
        return self._converted[tree, keeps_brackets]

    def factored(self, tree: Expression, exponent: float = 1.0) -> Polynomial:
        """tree ** exponent as a single term, with each sum in it left whole."""
        match tree:
            case Call(operator.mul | operator.truediv as function, (a, b)) if exponent % 1 == 0:
                other = exponent if function is operator.mul else -exponent
                return self.product(self.factored(a, exponent), self.factored(b, other))
            case Call(operator.pow, (base, float() as n)) if exponent % 1 == n % 1 == 0:
                return self.factored(base, n * exponent)
        return self.raised(self.of(tree), exponent, tree)

    def raised(self, p: Polynomial, exponent: float, tree: Expression | None = None) -> Polynomial:
        """p ** exponent as a single term."""
        if not p or exponent == 0:
            if exponent < 0:
                raise NoLaw("a term is singular")
            return constant(exponent == 0)
        monomial, lead = min(p.items())
        is_whole = exponent % 1 == 0
        lead = lead if is_whole or not (monomial or len(p) > 1) else abs(lead)
        is_plain = p[monomial] == lead and [n for _, n in monomial] in ([], [1])
        if len(p) == 1 and (is_whole or is_plain):
            return {tuple((k, round(n * exponent, 12)) for k, n in monomial): lead**exponent}
        inner = self.scale(p, 1 / lead)
        whole = self.tree(inner) if tree is None else times(_number(1 / lead), tree)
        atom = Atom("sum", whole, self.is_real(inner), inner)
        return self.scale(self._atom(("sum", _key(inner)), atom, exponent), lead**exponent)

    def derivative(self, p: Polynomial, axis: int) -> Polynomial:
        return self.add(
            *(
                self.multiply({_merged(monomial, ((k, -1.0),)): value * n}, slope)
                for monomial, value in p.items()
                for k, n in monomial
                if (slope := self._slope(self.atoms[k], axis))
            )
        )

    def conjugate(self, p: Polynomial) -> Polynomial:
        def of_atom(atom: Atom, exponent: float) -> Polynomial | None:
            if atom.is_real:
                return None
            if atom.kind == "conjugate":
                return self.raised(self.of(atom.symbols[0]), exponent)
            if atom.inner is not None:
                return self.raised(self.conjugate(atom.inner), exponent)
            kind = "conjugate" if atom.kind == "symbol" else "function"
            tree = Call(FUNCTIONS["conj"], (atom.tree,))
            return self._atom(("conj", atom), Atom(kind, tree, False), exponent)

        return self._mapped({m: value.conjugate() for m, value in p.items()}, of_atom)

    def replace(self, p: Polynomial, changes: Mapping[Any, Expression]) -> Polynomial:
        """With axes or symbols replaced, and the brackets written out."""

        def of_atom(atom: Atom, exponent: float) -> Polynomial | None:
            if atom.kind != "bracket" and leaves_of(atom.tree).isdisjoint(changes):
                return None
            tree = substitute(atom.tree, changes, folds=False)
            found = self._known(tree) if atom.kind == "known" else self.of(tree)
            return found if exponent == 1 else self.raised(found, exponent, tree)

        return self._mapped(p, of_atom)

    def ratio(self, p: Polynomial, q: Polynomial) -> Polynomial | None:
        """The single term r with p = r q, if there is one."""
        for term in q.items() if len(p) == len(q) else ():
            found = self.product(dict([min(p.items())]), self.raised(dict([term]), -1.0))
            if not self.subtract(p, self.product(found, q)):
                return found
        return None

    def linear_in(self, p: Polynomial, symbol: Symbol) -> tuple[Polynomial, Polynomial] | None:
        """a and b with p = a · symbol + b, if neither has the symbol."""
        (((index, _),),) = self.of(symbol)
        slope = {_merged(m, ((index, -1.0),)): value for m, value in p.items() if (index, 1) in m}
        rest = {monomial: value for monomial, value in p.items() if (index, 1) not in monomial}
        return None if symbol in self.symbols(slope) | self.symbols(rest) else (slope, rest)

    def symbols(self, p: Iterable[Monomial]) -> set[Symbol]:
        return {u for monomial in p for k, _ in monomial for u in self.atoms[k].symbols}

    def is_real(self, p: Polynomial) -> bool:
        return not self.subtract(p, self.conjugate(p))

    def tree(self, p: Polynomial) -> Expression:
        def power(k: int, n: float) -> Expression:
            return self.atoms[k].tree if n == 1 else Call(operator.pow, (self.atoms[k].tree, n))

        terms: list[Expression] = [
            reduce(times, [_number(value), *(power(*x) for x in m)]) for m, value in p.items()
        ]
        while len(terms) > 1:  # In pairs, so that the tree stays shallow.
            terms = [reduce(plus, terms[k : k + 2]) for k in range(0, len(terms), 2)]
        return terms[0] if terms else 0.0

    def _convert(self, tree: Call, keeps_brackets: bool) -> Polynomial:
        function, first, last = tree.function, tree.arguments[0], tree.arguments[-1]

        def of(part: Expression) -> Polynomial:
            return self.of(part, keeps_brackets)

        match function:
            case Bracket(inner, axis) if keeps_brackets and axis and symbols_in(inner):
                return self._atom(tree, Atom("bracket", tree))
            case Bracket() | operator.pos:
                return of(first)
            case operator.neg:
                return self.scale(of(first), -1)
            case operator.add | operator.sub:
                is_source = [bool(symbols_in(tree)) and not symbols_in(x) for x in (first, last)]
                a, b = (
                    self._known(x) if k else of(x)
                    for x, k in zip((first, last), is_source, strict=True)
                )
                return self.add(a, b) if function is operator.add else self.subtract(a, b)
            case operator.mul:
                return self._product_of(first, last, keeps_brackets)
            case operator.truediv:
                return self.multiply(of(first), self.factored(last, -1.0))
            case operator.pow if isinstance(last, float):
                return self.multiply(self.factored(first, last))
        return self._function(tree, [self.of(part) for part in tree.arguments])

    def _product_of(self, first: Expression, last: Expression, keeps_brackets: bool) -> Polynomial:
        """A sum is left whole only if the other factor divides by it."""
        a, b = self.of(first, keeps_brackets), self.of(last, keeps_brackets)
        for p, q in ((a, b), (b, a)):
            divisors = {k for monomial in q for k, n in monomial if n < 0 and self.atoms[k].inner}
            if len(p) > 1 and divisors:
                whole = self.raised(p, 1.0)
                if divisors & {k for monomial in whole for k, _ in monomial}:
                    return self.multiply(whole, q)
        return self.multiply(a, b)

    def _function(self, tree: Call, arguments: list[Polynomial]) -> Polynomial:
        function, z = tree.function, arguments[0]
        name = getattr(function, "name", None)
        if name == "sqrt":
            return self.multiply(self.factored(tree.arguments[0], 0.5))
        if function is MODULUS_SQUARED:
            return self.multiply(z, self.conjugate(z))
        if name in ("conj", "real", "imag"):
            weights = {"conj": (0, 1), "real": (0.5, 0.5), "imag": (-0.5j, 0.5j)}[name]
            return self.add(self.scale(z, weights[0]), self.scale(self.conjugate(z), weights[1]))
        if not isinstance(function, Formal) and not any(m for p in arguments for m in p):
            return constant(_value(function, [_number(p.get((), 0.0)) for p in arguments]))
        if name in ("sin", "cos"):  # So that a periodic coefficient is the same at both ends.
            turns = 2 * math.pi * round(z.get((), 0.0).real / (2 * math.pi))
            arguments = [self.subtract(z, constant(turns))]
        is_real = name == "abs" or (all(map(self.is_real, arguments)) and not is_opaque(tree))
        return self._atom((function, *map(_key, arguments)), Atom("function", tree, is_real))

    def _known(self, tree: Expression) -> Polynomial:
        """A source stays as it was typed: multiplied out, (t − 1e6)² would lose its digits."""
        p = self.of(tree)
        if len(p) < 2:
            return p
        return self._atom(("known", _key(p)), Atom("known", tree, self.is_real(p)))

    def _slope(self, atom: Atom, axis: int) -> Polynomial:
        name = self.axes[axis]
        if not atom.symbols and name not in leaves_of(atom.tree):
            return {}
        if atom.inner is not None:
            return self.derivative(atom.inner, axis)
        if is_opaque(atom.tree):
            raise NoLaw("a Python function in it cannot be analysed")
        slope = self.of(differentiate(atom.tree, self.axes, axis))
        if any(is_jump(x) and (symbols_in(x) or name in x.leaves) for x in calls_in(atom.tree)):
            jump = Atom("function", Call(_JUMP, (atom.tree,)))
            return self.add(slope, self._atom((_JUMP, atom, axis), jump))
        return slope

    def _mapped(
        self, p: Polynomial, of_atom: Callable[[Atom, float], Polynomial | None]
    ) -> Polynomial:
        parts = []
        for monomial, value in p.items():
            new = [of_atom(self.atoms[k], n) for k, n in monomial]
            kept = tuple(pair for pair, found in zip(monomial, new, strict=True) if found is None)
            parts.append(self.multiply({kept: value}, *(x for x in new if x is not None)))
        return self.add(*parts)

    def _atom(self, key: Hashable, atom: Atom, exponent: float = 1.0) -> Polynomial:
        if key not in self._indices:
            self._indices[key] = len(self.atoms)
            self.atoms.append(atom)
        return {((self._indices[key], exponent),): 1.0}

    def _is_expanded(self, index: int, exponent: float) -> bool:
        is_sum = self.atoms[index].inner is not None
        return is_sum and exponent % 1 == 0 and 0 < exponent <= _LARGEST_EXPANDED_POWER

    def _collect(self, terms: Iterable[tuple[Monomial, complex]]) -> Polynomial:
        sums: Polynomial = {}
        sizes: dict[Monomial, float] = {}
        for monomial, value in terms:
            self._spend(1 + len(monomial) // 8)
            if not (cmath.isfinite(value) and (value == 0 or abs(value) > 1e-290)):
                raise NoLaw("a coefficient is out of the range of numbers")
            sums[monomial] = sums.get(monomial, 0.0) + value
            sizes[monomial] = max(sizes.get(monomial, 0.0), abs(value))
        return {m: value for m, value in sums.items() if abs(value) > _CANCELLED * sizes[m]}

    def _spend(self, work: int) -> None:
        self._work += work
        if self._work > MAX_WORK:
            raise NoLaw(f"the equations take over {MAX_WORK:,} steps to analyse")


def _merged(a: Monomial, b: Monomial) -> Monomial:
    if not (a and b):
        return a or b
    exponents = dict(a)
    for index, exponent in b:
        exponents[index] = round(exponents.get(index, 0.0) + exponent, 12)
    return tuple(sorted((index, n) for index, n in exponents.items() if n))


def _key(p: Polynomial) -> Hashable:
    return frozenset((m, f"{value.real + 0:.12e} {value.imag + 0:.12e}") for m, value in p.items())


def _number(value: complex) -> float | complex:
    return complex(value) if abs(value.imag) > _CANCELLED * abs(value) else float(value.real)


def _value(function: Any, numbers: list[float | complex]) -> complex:
    """sin(pi) is zero: a smooth function's value counts as that if rounding could explain it."""
    value: Any = call(function, *numbers)
    if isinstance(function, Function) and function.jumps_at_order is None:
        nearby: Any = call(function, *(x * (1 + _CANCELLED / 10) for x in numbers))
        value = 0.0 if abs(value) <= abs(nearby - value) else value
    if not cmath.isfinite(value):
        raise NoLaw("a term is singular")
    return value
