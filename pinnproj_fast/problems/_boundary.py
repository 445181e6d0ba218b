"""The conditions on each side of the domain."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from .._errors import InputError, require_choice
from ..equations import Equation, parse, require_text

KINDS = ("periodic", "dirichlet", "neumann", "data", "free")
BoundarySpec = str | Mapping[str, str]

_NAMED = re.compile(r"\s*([A-Za-z]+)\s*(?:[=:](.*))?", re.DOTALL)
_ALIASES = {"left": "x-", "right": "x+", "bottom": "y-", "top": "y+"}


class Side(NamedTuple):
    axis: int  # 1 for x.
    end: int  # 0 for the low end, 1 for the high.


@dataclass(frozen=True, eq=False)
class Condition:
    equation: Equation
    sides: list[Side]  # Of one axis.


class Boundary:
    """From one choice for all sides, or a mapping whose most specific key counts for each side."""

    def __init__(self, given: BoundarySpec, axes: Sequence[str], fields: Sequence[str]) -> None:
        self.periodic = [False] * len(axes)
        self.data_sides: list[Side] = []
        self.conditions: list[Condition] = []
        for axis, name in enumerate(axes[1:], start=1):
            formulas: dict[str, list[Side]] = {}
            ends = [_choices(given, axes[1:], name, sign) for sign in "-+"]
            if any("periodic" in choices for choices in ends):
                if ends != [["periodic"]] * 2:
                    raise InputError(
                        f"The axis {name} is periodic on one side, or has more conditions besides. "
                        "Make it periodic alone, on both sides."
                    )
                self.periodic[axis] = True
                continue
            for end, choices in enumerate(ends):
                if "data" in choices:
                    self.data_sides.append(Side(axis, end))
                for choice in (choice for choice in choices if choice not in ("data", "free")):
                    formula = _formula(choice, axes, name, end, fields)
                    formulas.setdefault(formula, []).append(Side(axis, end))
            self.conditions += [
                Condition(Equation(formula, axes, fields, "boundary condition"), sides)
                for formula, sides in formulas.items()
            ]


def _choices(given: BoundarySpec, axes: Sequence[str], axis: str, sign: str) -> list[str]:
    by_side = given if isinstance(given, Mapping) else {"all": given}
    known = ["all", *(name + end for name in axes for end in ("", "-", "+"))]
    known += [alias for alias, side in _ALIASES.items() if side in known]
    for key in by_side:
        require_choice("side", key, known)
    by_side = {_ALIASES.get(key, key): text for key, text in by_side.items()}
    for key in (axis + sign, axis, "all"):
        if key in by_side:
            parts = [part.strip() for part in require_text(by_side[key], "boundary").split(";")]
            return [part.lower() if part.lower() in KINDS else part for part in parts]
    raise InputError(
        f"The side {axis}{sign} has no boundary condition. Give it one, or 'free' for none."
    )


def _formula(choice: str, axes: Sequence[str], axis: str, end: int, fields: Sequence[str]) -> str:
    named = _NAMED.fullmatch(choice)
    if named is None or (named[1] in fields and named[2] is not None):
        return choice
    kind, value = named[1].lower(), named[2]
    require_choice("boundary", kind, KINDS)
    if kind not in ("dirichlet", "neumann"):
        raise InputError(f"The boundary {kind!r} takes no value. Drop {value!r}.")
    left = "{}" if kind == "dirichlet" else f"{{}}_{axis}"
    if value is not None and parse(value, "boundary value", axes) != 0:
        # Neumann values are along the outward normal.
        left += f" {'+' if kind == 'neumann' and end == 0 else '-'} ({value})"
    return "; ".join(left.format(field) for field in fields)
