"""Parses boundary conditions as users write them into entries: a side, fields and a condition."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from numbers import Number
from typing import Any, NamedTuple

from .._errors import InputError, require_choice
from ..equations import NAME, Symbol, Vocabulary, require_text, respell
from ..grids import Span
from ._formulas import read_number

KINDS = ("periodic", "dirichlet", "neumann", "data", "free")
BoundarySpec = str | complex | Callable[..., Any] | Sequence[Any] | Mapping[str, Any]
MAX_ENTRIES = 1000
MAX_NESTING = 8

_ALIASES = {"left": (1, "-"), "right": (1, "+"), "bottom": (2, "-"), "top": (2, "+")}
_AT_COORDINATE = re.compile(rf"\s*({NAME.pattern}\s*=[^:=]+):(.*)", re.DOTALL)
_PREFIXED = re.compile(rf"\s*({NAME.pattern}[-+]?)\s*([:=])(.*)", re.DOTALL)
_WITH_ARGUMENTS = re.compile(rf"(?<!\w)({NAME.pattern})\s*\(((?:[^()]|\([^()]*\))*)\)")


class Entry(NamedTuple):
    side: str  # "all", an axis, or an axis with - or +.
    fields: frozenset[str] | None  # The fields that the entry applies to, or None for all.
    is_by_field: bool  # The entry was given under a field's name.
    choice: Any  # Text, a number, a function, or a pair of a kind and a value.


def split_outside_brackets(text: str, separators: str) -> list[str]:
    parts = [""]
    depth = 0
    for character in text:
        depth += (character == "(") - (character == ")")
        if character in separators and depth <= 0:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts if part.strip()]


class EntryReader:
    def __init__(self, names: Vocabulary, spans: Sequence[Span]) -> None:
        self._names = names
        self._spans = spans
        space = names.axes[1:]
        self._fields = names.fields or ()
        self._sides = {name + end: name + end for name in space for end in ("", "-", "+")}
        for alias, (axis, end) in _ALIASES.items():
            if axis <= len(space):
                self._sides.setdefault(alias, names.axes[axis] + end)
        self._sides["all"] = "all"

    def read(self, given: BoundarySpec) -> list[Entry]:
        entries = []
        for entry in self._entries(given, Entry("all", None, False, None), 0):
            entries.append(entry)
            if len(entries) > MAX_ENTRIES:
                raise InputError(f"There are over {MAX_ENTRIES:,} boundary conditions. Give fewer.")
        return entries

    def _entries(self, given: Any, where: Entry, depth: int) -> Iterator[Entry]:
        if depth > MAX_NESTING:
            raise InputError(
                f"The boundary has over {MAX_NESTING} levels of lists or mappings. Give one "
                "mapping from the sides to their conditions."
            )
        if isinstance(given, Mapping):
            for key, value in given.items():
                if key in ("dirichlet", "neumann"):
                    yield where._replace(choice=(key, value))
                else:
                    yield from self._entries(value, self._narrowed(where, key), depth + 1)
        elif isinstance(given, list | tuple):
            if len(given) == 2 and given[0] in KINDS[1:3] and not isinstance(given[1], str):
                yield where._replace(choice=tuple(given))
            else:
                for item in given:
                    yield from self._entries(item, where, depth + 1)
        elif callable(given) or isinstance(given, Number):
            yield where._replace(choice=given)
        else:
            for item in split_outside_brackets(require_text(given, "boundary"), ","):
                yield from self._of_text(item, where)

    def _of_text(self, text: str, outer: Entry) -> Iterator[Entry]:
        """The entries in text whose parts are separated by semicolons.

        A prefix such as "left:" also applies to the later parts, until one has its own prefix.
        """
        where = outer
        for part in split_outside_brackets(text, ";"):
            if self._prefix(part):
                where = outer
            while prefixed := self._prefix(part):
                where = self._narrowed(where, prefixed[0])
                part = prefixed[1].strip()
            yield self._located(respell(part, self._names), where)

    def _prefix(self, text: str) -> tuple[str, str] | None:
        at = _AT_COORDINATE.fullmatch(text)
        named = _PREFIXED.fullmatch(text)
        if at and named and named[1] in self._names.axes and not self._is_key(named[3]):
            return at[1], at[2]
        if named is None or (named[1] in self._fields and named[2] == "="):
            return None
        if named[2] == "=" and named[1] in self._names.axes and re.fullmatch(r"[-\d. ]+", named[3]):
            raise InputError(
                f"The boundary {text!r} names a place and no condition. Type "
                f"'{text}:dirichlet=…', or '{named[1]}:dirichlet={named[3]}' for both ends."
            )
        is_side = named[1] in self._sides or named[1] in _ALIASES or named[1][-1] in "-+"
        is_key = is_side or (named[1] in self._fields and named[2] == ":")
        return (named[1], named[3]) if is_key else None

    def _is_key(self, text: str) -> bool:
        return text.partition(":")[0].strip().lower() in KINDS

    def _narrowed(self, where: Entry, key: Any) -> Entry:
        if key in self._sides:
            return where._replace(side=self._sides[key])
        if key in self._fields:
            return where._replace(fields=frozenset([key]), is_by_field=True)
        axis, _, value = str(key).partition("=")
        if value and axis.strip() in self._names.axes:
            return where._replace(side=self._side_at(axis.strip(), value))
        require_choice("side", key, [*self._sides, *self._fields])
        raise AssertionError

    def _side_at(self, axis: str, text: str) -> str:
        if axis == "t":
            raise InputError(
                f"The boundary has a condition at t = {text.strip()}. Give the values at the first "
                "time as initial (--initial), and u_t there as initial_velocity."
            )
        value = read_number(text, "boundary's place", self._names.constants)
        low, high = self._spans[self._names.axes.index(axis)]
        for end, sign in ((low, "-"), (high, "+")):
            if abs(value - end) <= 1e-5 * (high - low):
                return axis + sign
        raise InputError(
            f"The boundary has a condition at {axis} = {value:g}, but {axis} runs from {low:g} to "
            f"{high:g}. Put the condition at one of those ends, or change the domain."
        )

    def _located(self, text: str, where: Entry) -> Entry:
        """Reads T(0,t) = 100 as T = 100 at x = 0, and u(0,t) = u(1,t) as a periodic axis."""
        sides = []
        fields = set()

        def without_arguments(match: re.Match[str]) -> str:
            symbol = self._names.meaning(match[1])
            if not isinstance(symbol, Symbol):
                return f"{match[1]}({_WITH_ARGUMENTS.sub(without_arguments, match[2])})"
            sides.append(self._side_of(match[0], split_outside_brackets(match[2], ",")))
            fields.add(symbol.field)
            return match[1]

        choice = _WITH_ARGUMENTS.sub(without_arguments, text)
        if not sides:
            return where._replace(choice=choice)
        if len(set(sides)) == 1:
            return Entry(sides[0], frozenset(fields), False, choice)
        left, _, right = choice.partition("=")
        if len(sides) == 2 and sides[0][:-1] == sides[1][:-1] and left.strip() == right.strip():
            return Entry(sides[0][:-1], frozenset(fields), False, "periodic")
        raise InputError(
            f"The boundary {text!r} ties two sides together, which only 'periodic' can do. Give "
            "one condition for each side, with ; between them."
        )

    def _side_of(self, text: str, arguments: Sequence[str]) -> str:
        fixed = [argument for argument in arguments if argument not in self._names.axes]
        missing = [axis for axis in self._names.axes if axis not in arguments]
        missing = [axis for axis in missing if axis != "t"] or missing
        axis, _, value = fixed[0].rpartition("=") if len(fixed) == 1 else ("", "", "")
        if axis.strip() in self._names.axes or (value and not axis and len(missing) == 1):
            return self._side_at(axis.strip() or missing[0], value)
        example = ", ".join([f"{self._spans[1][0]:g}", *self._names.axes[2:], "t"])
        raise InputError(
            f"{text} does not name one side. Fix one axis and name the others, as in "
            f"{text.partition('(')[0]}({example})."
        )
