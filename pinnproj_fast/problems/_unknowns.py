"""The constants and functions that a fit is to find.

The fit changes unbounded numbers z, which are zero at the guess. A map takes each z into the
unknown's range. For a positive unknown z is the logarithm of its ratio to the guess, so its size
and its units do not matter.
"""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch

from .._errors import InputError, require_choice, require_count
from ..equations import NAME, Basis, Expansion, Expression, applied, minus, over, plus, times
from ..grids import Array, Span
from ._formulas import read_number, values_at

MAX_COEFFICIENTS = 400  # The limit for all unknowns together.
# The default number of terms on each axis of an unknown function, by its number of axes.
_USUAL_TERMS = {1: 25, 2: 9, 3: 5, 4: 3}
_DECLARED = re.compile(rf"\s*({NAME.pattern})\s*(?:\(([^()]+)\))?\s*")


@dataclass(frozen=True)
class Unknown:
    """An unknown constant. With ``bases`` it is a function, whose z is a series in the bases."""

    name: str
    guess: float
    low: float
    high: float
    bases: tuple[Basis, ...] = ()

    @property
    def size(self) -> int:
        return math.prod(basis.size for basis in self.bases)

    @property
    def axes(self) -> tuple[str, ...]:
        return tuple(basis.axis for basis in self.bases)

    @property
    def is_unbounded(self) -> bool:
        return math.isinf(self.low) and math.isinf(self.high)

    def at(self, coefficients: Array) -> Expression:
        if not self.bases:
            return self._mapped(float(coefficients[0]))
        return self._mapped(Expansion(self.name, self.bases, coefficients).expression)

    def of_leaves(self, leaves: Sequence[str]) -> Expression:
        terms: list[Expression] = list(leaves)
        if self.bases:
            shapes = (Expansion(self.name, self.bases, row).expression for row in np.eye(self.size))
            terms = list(map(times, leaves, shapes))
        while len(terms) > 1:  # In pairs, so that the tree stays shallow.
            terms = [reduce(plus, terms[k : k + 2]) for k in range(0, len(terms), 2)]
        return self._mapped(terms[0])

    def of_level(self, leaf: str) -> Expression:
        """The constant, or the function with its first term alone."""
        return self._mapped(leaf)

    def design(self, coords: Sequence[Array]) -> Array:
        """The matrix that maps the coefficients to z on the grid with these coordinates."""
        parts = (
            basis.at(torch.tensor(x)).numpy() for basis, x in zip(self.bases, coords, strict=True)
        )
        return reduce(np.kron, [np.ones((1, 1)), *parts])

    def values(self, z: Array) -> Array:
        return values_at(self._mapped("z"), ["z"], [z])

    def slopes(self, z: Array) -> Array:
        """The derivative of ``values`` with respect to z."""
        if self.is_unbounded:
            return np.full_like(z, abs(self.guess) or 1.0)
        above, below = self.values(z) - self.low, self.high - self.values(z)
        if math.isinf(self.low) or math.isinf(self.high):
            return above if math.isinf(self.high) else -below
        return above * below / (self.high - self.low)

    def _mapped(self, z: Expression) -> Expression:
        guess = self.guess
        low = self.low
        high = self.high
        if self.is_unbounded:
            return plus(guess, times(abs(guess) or 1.0, z))
        if math.isinf(low) or math.isinf(high):
            end = low if math.isinf(high) else high
            return plus(end, times(guess - end, applied("exp", z)))
        odds = times((high - guess) / (guess - low), applied("exp", minus(0.0, z)))
        return plus(low, over(high - low, plus(1.0, odds)))


@dataclass(frozen=True, eq=False)
class Unknowns:
    """All the unknowns, and the current values of their coefficients, concatenated in order."""

    each: tuple[Unknown, ...]
    coefficients: Array

    @cached_property
    def slices(self) -> dict[Unknown, slice]:
        edges = pairwise(accumulate((x.size for x in self.each), initial=0))
        return {x: slice(*ends) for x, ends in zip(self.each, edges, strict=True)}

    @property
    def leaves(self) -> dict[str, float]:
        """The coefficients by their names in expressions: #0, #1, …, which no user can type."""
        return {f"#{k}": x for k, x in enumerate(self.coefficients.tolist())}

    def present(self) -> dict[str, Expression]:
        return {x.name: x.at(self.coefficients[rows]) for x, rows in self.slices.items()}

    def symbolic(self) -> dict[str, Expression]:
        leaves = list(self.leaves)
        return {x.name: x.of_leaves(leaves[rows]) for x, rows in self.slices.items()}

    def names_in(self, leaves: frozenset[Any]) -> list[str]:
        leaf_names = list(self.leaves)
        return [
            x.name for x, rows in self.slices.items() if not leaves.isdisjoint(leaf_names[rows])
        ]

    def with_axes(
        self, axes: Sequence[str], spans: Sequence[Span], periodic: Sequence[bool]
    ) -> "Unknowns":
        """The unknowns with each basis given its axis's span and periodicity.

        This is a separate step because spans and boundaries may name unknowns, so are read later.
        """

        def placed(basis: Basis) -> Basis:
            index = axes.index(basis.axis)
            return basis._replace(span=spans[index], is_periodic=periodic[index])

        each = (replace(x, bases=tuple(map(placed, x.bases))) for x in self.each)
        return replace(self, each=tuple(each))


def read_unknowns(given: Mapping[str, Any] | None, axes: Sequence[str]) -> Unknowns:
    if not isinstance(given, Mapping | None) or len(given or ()) > MAX_COEFFICIENTS:
        raise InputError(
            f"Give up to {MAX_COEFFICIENTS} unknowns by name with guesses, as in {{'D': 1e-9}}."
        )
    each = tuple(_read(key, value, axes) for key, value in (given or {}).items())
    names = [x.name for x in each]
    for name in (name for name in names if names.count(name) > 1 or name in axes):
        raise InputError(
            f"The unknown {name} has the name of an axis or of another unknown. Rename it."
        )
    if (size := sum(x.size for x in each)) > MAX_COEFFICIENTS:
        raise InputError(
            f"The unknowns have {size:,} coefficients, and the limit is {MAX_COEFFICIENTS}. Give "
            "the functions fewer terms, as in {'k(x, y)': {'guess': 1, 'terms': 7}}."
        )
    return Unknowns(each, np.zeros(size))


def _read(key: Any, given: Any, axes: Sequence[str]) -> Unknown:
    declared = _DECLARED.fullmatch(key) if isinstance(key, str) else None
    if declared is None or declared[1] in ("and", "or", "not"):
        raise InputError(f"An unknown is named {key!r}. Name it as in nu, c_v or k(x).")
    name = declared[1]
    function_axes = [x.strip() for x in (declared[2] or "").split(",") if x.strip()]
    for axis in function_axes:
        if axis not in axes:
            raise InputError(
                f"The unknown {name} depends on {axis}, but a function can depend only on the "
                f"axes: {', '.join(axes)}. If {axis} is a field, fit the constants of a formula "
                f"instead, such as a + b*{axis}^2."
            )
    function_axes = [axis for axis in axes if axis in function_axes]
    terms = None
    if isinstance(given, Mapping):
        for entry in given:
            require_choice(f"key of the unknown {name},", entry, ["guess", "range", "terms"])
        guess = given.get("guess")
        ends = given.get("range")
        terms = given.get("terms")
    else:
        parts = given.split(":") if isinstance(given, str) else given
        parts = list(parts) if isinstance(parts, list | tuple) else [parts]
        guess, ends = (None, parts) if len(parts) in (0, 2) else (parts[0], parts[1:] or None)
    terms = (
        require_count(f"terms of {name}", terms or _USUAL_TERMS.get(len(function_axes), 3), 2, 200)
        | 1
    )
    bases = tuple(Basis(axis, (0.0, 1.0), False, terms) for axis in function_axes)
    return Unknown(name, *_guess_and_range(name, guess, ends), bases)


def _guess_and_range(name: str, guess: Any, ends: Any) -> tuple[float, float, float]:
    def real(given: Any, what: str) -> float:
        if str(given).strip().lstrip("+-") == "inf" and what == "range":
            return float(given)
        given = given.detach() if isinstance(given, torch.Tensor) else given
        if isinstance(number := read_number(given, f"{what} of {name}", {}), complex):
            raise InputError(f"{name} is complex. Fit two real unknowns, as in a + 1j*b.")
        return number

    if ends is None:
        first = real(guess, "guess")
        return first, 0.0 if first > 0 else -math.inf, 0.0 if first < 0 else math.inf
    numbers = [real(x, "range") for x in ends] if isinstance(ends, list | tuple) else []
    if len(numbers) == 2:
        low, high = numbers
        middle = math.copysign(math.sqrt(low * high), low) if low * high > 0 else (low + high) / 2
        if low < (first := middle if guess is None else real(guess, "guess")) < high:
            return first, low, high
    raise InputError(
        f"The unknown {name} has the guess {guess!r} and the range {ends!r}. Give (guess, low, "
        "high), or GUESS:LOW:HIGH, with the guess strictly between the ends."
    )
