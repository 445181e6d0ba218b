"""What the boundary conditions make of a flux."""

from collections.abc import Sequence

from ...equations import Expression, Symbol, axes_of, calls_in
from ._algebra import Algebra, Formal, Polynomial


def is_known(algebra: Algebra, p: Polynomial) -> bool:
    """Whether it is a function of the coordinates alone."""
    calls = calls_in(*(algebra.atoms[k].tree for monomial in p for k, _ in monomial))
    return not algebra.symbols(p) and not any(isinstance(x.function, Formal) for x in calls)


def with_conditions(
    algebra: Algebra, flux: Polynomial, conditions: Sequence[Polynomial], axis: int
) -> Polynomial:
    """Each condition, which is zero on the wall, removes one symbol from the flux and the rest."""
    left = list(conditions)
    while left and not is_known(algebra, flux):
        condition = left.pop(0)
        # A condition that sets the flux itself may be linear in none of its symbols.
        if ratio := algebra.ratio(_with_fields(algebra, flux), _with_fields(algebra, condition)):
            rest = algebra.subtract(flux, algebra.multiply(ratio, condition))
            if is_known(algebra, rest) and is_known(algebra, ratio):
                return rest
        choices = [
            (not algebra.symbols(parts[0]), u.derivative[axis], u, parts)
            for u in algebra.symbols(condition)
            if (parts := algebra.linear_in(condition, u))
        ]
        if not choices:
            continue
        *_, symbol, (slope, rest) = max(choices, key=lambda choice: choice[:3])
        # A condition that is a multiple of the flux needs no division, which might not cancel.
        parts = algebra.linear_in(flux, symbol)
        if parts and parts[0] and (ratio := algebra.ratio(parts[0], slope)):
            flux = algebra.subtract(parts[1], algebra.multiply(ratio, rest))
        value = algebra.multiply(algebra.scale(rest, -1), algebra.raised(slope, -1.0))
        flux, *left = (eliminate(algebra, p, symbol, value, axis) for p in (flux, *left))
    return flux


def _with_fields(algebra: Algebra, p: Polynomial) -> Polynomial:
    return {monomial: value for monomial, value in p.items() if algebra.symbols([monomial])}


def eliminate(
    algebra: Algebra, p: Polynomial, symbol: Symbol, value: Polynomial, normal: int | None = None
) -> Polynomial:
    """Replaces the symbol, and its derivatives along every axis but the normal."""
    changes: dict[Symbol, Expression] = {}
    for u in (u for u in algebra.symbols(p) if u.field == symbol.field):
        more = [a - b for a, b in zip(u.derivative, symbol.derivative, strict=True)]
        if min(more) >= 0 and (normal is None or not more[normal]):
            found = value
            for axis in axes_of(more):
                found = algebra.derivative(found, axis)
            changes[u] = algebra.tree(found)
    return algebra.replace(p, changes)
