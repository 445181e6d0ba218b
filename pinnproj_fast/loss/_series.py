"""Arithmetic on a quantity together with its time derivatives."""

from collections.abc import Iterable
from itertools import zip_longest
from math import comb
from typing import Any


class Series:
    """(f, f′, f″, …), with entries of any type that has arithmetic.

    A result has as many entries as its shortest operand. A plain number is a constant.

    >>> t = Series([3.0, 1.0, 0.0])
    >>> (t * t).entries, ((t * t) ** 0.5).entries
    ([9.0, 6.0, 2.0], [3.0, 1.0, 0.0])
    """

    def __init__(self, entries: Iterable[Any]) -> None:
        self.entries = list(entries)

    def __add__(self, other: "Series | float") -> "Series":
        return Series(a + b for a, b in self._paired(other))

    def __sub__(self, other: "Series | float") -> "Series":
        return Series(a - b for a, b in self._paired(other))

    def __mul__(self, other: "Series | float") -> "Series":
        if not isinstance(other, Series):
            return Series(entry * other for entry in self.entries)
        orders = range(min(len(self.entries), len(other.entries)))
        return Series(_leibniz(self.entries, other.entries, k, range(k + 1)) for k in orders)

    def __truediv__(self, other: "Series") -> "Series":
        quotient: list[Any] = []
        for k, (entry, _) in enumerate(self._paired(other)):
            known = _leibniz(quotient, other.entries, k, range(k))
            quotient.append((entry - known) / other.entries[0])
        return Series(quotient)

    def __pow__(self, exponent: float) -> "Series":
        if exponent != 0.5:
            raise NotImplementedError("A series has a rule for the square root only.")
        root = [self.entries[0] ** 0.5]
        for k, entry in enumerate(self.entries[1:], start=1):
            root.append((entry - _leibniz(root, root, k, range(1, k))) / (2 * root[0]))
        return Series(root)

    def _paired(self, other: "Series | float") -> Iterable[tuple[Any, Any]]:
        if isinstance(other, Series):
            return zip(self.entries, other.entries, strict=False)
        return zip_longest(self.entries, [other], fillvalue=0.0)


def _leibniz(left: list[Any], right: list[Any], order: int, indices: range) -> Any:
    """The sum of the terms with these ``indices`` in Leibniz's rule for a product's derivative."""
    return sum(comb(order, j) * left[j] * right[order - j] for j in indices)
