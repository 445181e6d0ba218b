"""The conditions on each side of the domain."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from types import BuiltinFunctionType
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError, require_choice
from ..equations import (
    Equation,
    Expression,
    Symbol,
    as_formula,
    minus,
    parameters_of,
    parse,
    plus,
    symbols_in,
)
from ..grids import Span
from ._formulas import read_formula
from ._sides import KINDS, BoundarySpec, Entry, EntryReader

_NAMED = re.compile(r"\s*([A-Za-z][A-Za-z -]*?)\s*(?:[=:](.*))?", re.DOTALL)
_WHAT = "boundary condition"


class Side(NamedTuple):
    axis: int  # 1 for x.
    end: int  # 0 for the low end, 1 for the high.

    def name(self, axes: Sequence[str]) -> str:
        return axes[self.axis] + "-+"[self.end]


@dataclass(frozen=True, eq=False)
class Condition:
    equation: Equation
    sides: list[Side]  # All of these sides belong to one axis.


class Boundary:
    """The boundary conditions. For each side and field, the most specific entry applies."""

    def __init__(
        self,
        given: BoundarySpec | None,
        equation: Equation,
        spans: Sequence[Span],
        may_be_open: bool = False,
    ) -> None:
        """With ``may_be_open``, a side is free if it is left out or has the boundary "data"."""
        self._may_be_open = may_be_open
        self._names = equation.vocabulary
        axes = equation.axes
        self._fields = self._names.fields or ()
        # A field with no time derivative and no second derivative, such as a pressure or a flux,
        # takes no condition unless the condition names it.
        usual = {field for field, orders in equation.symbols if orders[0] or sum(orders) > 1}
        self._usual_fields = [field for field in self._fields if field in usual]
        entries = EntryReader(self._names, spans).read([] if given is None else given)
        self._entries = [entry._replace(choice=self._meaning(entry.choice)) for entry in entries]
        self.periodic = [False] * len(axes)
        self.data_sides: list[Side] = []
        self.conditions: list[Condition] = []
        for axis in range(1, len(axes)):
            self._read_axis(axis)

    def on(self, side: Side) -> list[Equation]:
        return [condition.equation for condition in self.conditions if side in condition.sides]

    @property
    def walls(self) -> list[Side]:
        """The sides of the axes that are not periodic."""
        axes = (axis for axis, periodic in enumerate(self.periodic) if axis and not periodic)
        return [Side(axis, end) for axis in axes for end in (0, 1)]

    def _read_axis(self, axis: int) -> None:
        ends = {side: self._choices(side) for side in (Side(axis, 0), Side(axis, 1))}
        kinds = [{choice.kind for choice, _ in choices} for choices in ends.values()]
        if any("periodic" in side_kinds for side_kinds in kinds):
            if kinds != [{"periodic"}] * 2:
                raise InputError(
                    f"The axis {self._names.axes[axis]} is periodic on one side only, or has other "
                    "conditions as well. Make both sides periodic, and give them nothing else."
                )
            self.periodic[axis] = True
            return
        conditions: dict[Any, Condition] = {}
        for side, choices in ends.items():
            for choice, fields in choices:
                if choice.kind == "data" and not (self._may_be_open or side in self.data_sides):
                    self.data_sides.append(side)
                if choice.kind not in ("data", "free"):
                    # Neumann values are along the outward normal, so their sign is the side's.
                    has_sign = choice.kind == "neumann" and choice.value != 0
                    key = choice.kind, choice.given, fields, side.end * has_sign
                    if key not in conditions:
                        conditions[key] = Condition(self._equation(choice, fields, side), [])
                    conditions[key].sides.append(side)
        self.conditions += conditions.values()

    def _choices(self, side: Side) -> list[tuple["_Choice", tuple[str, ...]]]:
        """Each choice that applies on the side, with the fields that it applies to."""
        name = side.name(self._names.axes)
        levels = {"all": 0, name[:-1]: 1, name: 2}
        entries = [entry for entry in self._entries if entry.side in levels]
        # As in a textbook, a side is free if conditions such as u(0,t) = 1 do not mention it.
        is_free = self._may_be_open or any(x.fields and not x.is_by_field for x in self._entries)
        if not entries and not is_free:
            raise InputError(
                f"The side {name} has no boundary condition. Give it one, or 'free' for none."
            )

        def applies(entry: Entry, field: str) -> bool:
            rivals = [x for x in entries if field in (x.fields or self._fields)]
            ranks = [(levels[x.side], x.is_by_field) for x in (entry, *rivals)]
            return field in (entry.fields or self._fields) and ranks[0] == max(ranks)

        choices = []
        for entry in entries:
            scope = entry.fields or self._usual_fields
            if isinstance(equation := entry.choice.value, Equation):
                scope = entry.fields or [u.field for u in equation.symbols]
            if fields := tuple(f for f in self._fields if f in scope and applies(entry, f)):
                choices.append((entry.choice, fields))
        return choices

    def _equation(self, choice: "_Choice", fields: Sequence[str], side: Side) -> Equation:
        if isinstance(choice.value, Equation):
            return choice.value
        order = int(choice.kind == "neumann")
        combine = plus if order and side.end == 0 else minus
        symbols = (self._names.plain(field).along(side.axis, order) for field in fields)
        return Equation([combine(u, choice.value) for u in symbols], self._names, _WHAT)

    def _meaning(self, given: Any) -> "_Choice":
        if isinstance(given, tuple):
            return self._with_value(*given)
        if callable(given) and any(isinstance(x, Symbol) for x in self._parameters(given)):
            return _Choice("equation", id(given), Equation(given, self._names, _WHAT))
        if not isinstance(given, str):
            return self._with_value("dirichlet", given)
        named = _NAMED.fullmatch(given)
        if named and named[1].lower() in KINDS:
            kind = named[1].lower()
            if kind in ("dirichlet", "neumann"):
                return self._with_value(kind, 0.0 if named[2] is None else named[2])
            if named[2] is not None:
                raise InputError(f"The boundary {kind!r} takes no value. Drop {named[2]!r}.")
            return _Choice(kind, kind, 0.0)
        if named and all(self._names.meaning(x) is None for x in re.split("[ -]+", named[1])):
            self._refuse_kind(named[1])
        if "=" in given or symbols_in(parse(given, _WHAT, self._names)):
            return _Choice("equation", given, Equation(given, self._names, _WHAT))
        return self._with_value("dirichlet", given)

    def _with_value(self, kind: str, given: Any) -> "_Choice":
        if callable(given):
            inputs = self._parameters(given)
            if any(isinstance(x, Symbol) for x in inputs):
                raise InputError(
                    f"The function for a {kind} value takes a field, but may take only "
                    "coordinates and constants. To use it as the condition's residual, give the "
                    f"function without {kind!r}."
                )
            return _Choice(kind, id(given), as_formula(given, inputs, "boundary value"))
        value = read_formula(given, "boundary value", self._names, ())
        return _Choice(kind, value if value == 0 else str(given), value)

    def _parameters(self, function: Any) -> list[Expression]:
        try:
            meanings = [self._names.meaning(name) for name in parameters_of(function)]
        except (TypeError, ValueError):
            meanings = []
        # Refuse built-in functions: np.sin names its parameter x, whichever axis the user means.
        if not meanings or None in meanings or isinstance(function, np.ufunc | BuiltinFunctionType):
            raise InputError(
                "Cannot tell what to pass to a boundary function. Name each of its parameters "
                f"after an axis ({', '.join(self._names.axes)}) or a field, as in "
                "lambda t: np.sin(t)."
            )
        return [meaning for meaning in meanings if meaning is not None]

    def _refuse_kind(self, kind: str) -> None:
        slope = f"{self._fields[0]}_{self._names.axes[1]}"
        word = re.sub("[ -]", "", kind.lower())
        if word in ("insulated", "adiabatic", "noflux", "zeroflux", "reflecting", "symmetric"):
            raise InputError(
                f"Unknown boundary {kind!r}. Type 'neumann' for a slope of zero. If the flux has "
                f"more terms, type it as an equation, as in '2*{self._fields[0]} - {slope} = 0'."
            )
        if word in ("robin", "convective", "mixed"):
            raise InputError(
                f"Unknown boundary {kind!r}. Type its equation for each side, as in "
                f"'right:{slope} + 2*{self._fields[0]} = 1'."
            )
        if word in ("outflow", "open", "none"):
            raise InputError(f"Unknown boundary {kind!r}. Type 'free' for no condition.")
        require_choice("boundary", kind, KINDS)


class _Choice(NamedTuple):
    kind: str  # One of KINDS, or "equation".
    given: Any  # A key that is equal for choices that state the same condition.
    value: Expression | Equation
