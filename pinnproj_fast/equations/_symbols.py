"""The names that a formula may use: the axes, the constants, the fields and their derivatives."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

AXIS_NAMES = ("t", "x", "y", "z")  # Unless the domain names its own.
MAX_FIELDS = 16
MAX_ORDER = 4
NAME = re.compile(r"[^\W\d_]\w*")

# How often a field is differentiated along each axis, time first: u_xx in 1D is (0, 2).
Derivative = tuple[int, ...]


def axes_of(derivative: Sequence[int]) -> list[int]:
    """Each axis as often as it is differentiated along: (1, 2) gives [0, 1, 1]."""
    return [axis for axis, order in enumerate(derivative) for _ in range(order)]


class Symbol(NamedTuple):
    """A field, or one of its derivatives."""

    field: str
    derivative: Derivative

    def along(self, axis: int, times: int = 1) -> "Symbol":
        """Differentiated further along an axis, or less often if ``times`` is negative."""
        orders = (order + times * (k == axis) for k, order in enumerate(self.derivative))
        return Symbol(self.field, tuple(orders))


@dataclass(frozen=True)
class Vocabulary:
    """What each name stands for. With ``fields=None``, any other name is taken for a field.

    Attributes:
        constants: numbers, or for an unknown an expression in the axes and the fitted leaves.
        fitted: the leaves that stand for the numbers that a fit changes, with their present values.
        mirror: for a problem that runs backward, the sum of its first and last times. An
            ``Equation`` then takes its formulas to the time mirror − t, which runs forward.
    """

    axes: tuple[str, ...]  # Time first.
    fields: tuple[str, ...] | None = ()
    constants: Mapping[str, Any] = field(default_factory=dict)
    fitted: Mapping[str, float] = field(default_factory=dict)
    mirror: float | None = None

    def meaning(self, name: str) -> Any:
        if name in self.constants:
            return self.constants[name]
        if name in self.axes:
            return name
        if name in ("pi", "π"):
            return math.pi
        symbol = self.symbol(name)
        if symbol.field in self.axes or symbol.field in self.constants:
            return None
        return symbol if self.fields is None or symbol.field in self.fields else None

    def symbol(self, name: str) -> Symbol:
        """Reads the endings that name axes as derivatives: c_p_xx is c_p, twice along x."""
        orders = self.plain(name).derivative
        while "_" in name and (more := self.orders(name.rpartition("_")[2])):
            name = name.rpartition("_")[0]
            orders = tuple(a + b for a, b in zip(orders, more, strict=True))
        return Symbol(name, orders)

    def plain(self, name: str) -> Symbol:
        return Symbol(name, (0,) * len(self.axes))

    def orders(self, letters: str) -> Derivative | None:
        """How often the letters name each axis, if they name axes and nothing else."""
        spelled: dict[int, Derivative] = {0: (0,) * len(self.axes)}
        for start in range(len(letters)):
            for k, axis in enumerate(self.axes):
                if start in spelled and letters.startswith(axis, start):
                    spelled[start + len(axis)] = Symbol("", spelled[start]).along(k).derivative
        return spelled.get(len(letters)) if letters else None

    def spelling(self, symbol: Symbol) -> str:
        letters = "".join(axis * n for axis, n in zip(self.axes, symbol.derivative, strict=True))
        return f"{symbol.field}_{letters}" if letters else symbol.field
