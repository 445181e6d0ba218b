"""Numbers as people write them, and the words and codes that stand for a missing reading."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import suppress
from functools import cache

import numpy as np

from .._errors import InputError

_DIGITS = r"(?:[+-] ?)?[.,]?\d[\d.,' ]{0,60}?(?:[eEdD][+-]?\d+)?"
_UNIT = r"(?![xX] ?10|[eE][+-]?$)(?:[^\W\d]|[°%])\S{0,20}(?: [CF])?"
_REAL = re.compile(rf"'?({_DIGITS}) ?({_UNIT})?'?")
_COMPLEX = re.compile(r"\(?[\d.,eE +-]{1,80}[ij]\)?")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_SPACING = re.compile(r"(?<=\d)[ '](?=\d{3}(?!\d))|(?<=^[+-]) ")
# Loggers write a fault in capitals, as OPEN or O/L, and people write a gap as dashes.
_MISSING = re.compile(
    r"[ -/:-`{-~—]*|#DIV/0!|(?i:[#<+-]*(n[./ ]?[ad]|na[nt]|nil|null|none|missing|no data|k\.a|open"
    r"|(ov|und)er ?(range|flow|load)?|err(or)?|invalid|fail(ed)?|fault|ice|eqp)[.>]?)"
)
_CODE = re.compile(r"(-|9)99+(\.9+)?|-127|-88+\.8+|-?[67]999|-?327\.?6\.?[78]|6553\.?5|.*e\+3[0-8]")


def is_number(cell: str) -> bool:
    """Whether the cell is a number, with or without a unit."""
    return bool(_REAL.fullmatch(cell) or _COMPLEX.fullmatch(cell))


def marks_shown(cells: Sequence[str]) -> set[str]:
    """The decimal marks that some cell shows beyond doubt."""
    telling = {".": r"\.|,.*,", ",": r",|\..*\."}
    return {
        x
        for x, form in telling.items()
        if x in map(_own_mark, filter(re.compile(form).search, cells))
    }


def _own_mark(cell: str) -> str:
    """The mark that this number alone shows. Of 1,234 and of 12 it cannot be said."""
    digits = found[1] if (found := _REAL.fullmatch(cell)) else cell * is_number(cell)
    present = sorted((mark for mark in ".," if mark in digits), key=digits.rfind)
    if len(present) == 1 and _GROUPED[present[0]].fullmatch(digits):
        return "" if digits.count(present[0]) == 1 else ".,".replace(present[0], "")
    return "".join(present[-1:])


def parse_numbers(
    cells: Sequence[str], mark: str, missing: Collection[str]
) -> tuple[np.ndarray, dict[str, str], str]:
    """The values, with NaN for a missing one; the fault of each bad cell; and the cells' unit."""
    faults, units, other = {}, {}, ".,".replace(mark, "")

    @cache
    def unusual(cell: str) -> complex:
        try:
            if cell not in missing and not _MISSING.fullmatch(cell):
                value, units[cell] = _number(cell, mark)
                return value
        except InputError as error:
            faults[cell] = str(error)
        return np.nan

    def number(cell: str) -> complex:
        try:
            return float(cell.replace(mark, ".")) if mark and other not in cell else unusual(cell)
        except ValueError:
            return unusual(cell)

    try:
        values = np.array(cells if mark == "." else "?", float)
    except ValueError:
        values = np.array([*map(number, cells)])
    counts = Counter(filter(None, map(units.get, cells if units else ())))
    unit = next((x for x, count in counts.items() if 2 * count > np.isfinite(values).sum()), "")
    rare = "{key} is {cells}, which is no number in its column's unit. Mend it, or use --missing."
    faults |= {cell: rare for cell, own in units.items() if own not in ("", unit)}
    return np.where(np.isfinite(values), values, np.nan), faults, unit


def _number(cell: str, mark: str) -> tuple[complex, str]:
    if not (mark := mark or _own_mark(cell)) and is_number(cell) and re.search(r"\d[.,]\d", cell):
        raise InputError(
            "{cells} in {key} could have a decimal mark or a thousands mark. Say which is the "
            "decimal mark with --decimal , or --decimal . (decimal= in Python)."
        )
    is_complex, other = _COMPLEX.fullmatch(cell), "." if mark == "," else ","
    digits, unit = x.groups("") if not is_complex and (x := _REAL.fullmatch(cell)) else (cell, "")
    whole, *rest = _SPACING.sub("", digits).partition(mark or ".")
    text = (whole.replace(other, "") if _GROUPED[other].fullmatch(whole) else whole) + "".join(rest)
    with suppress(ValueError):
        if other not in text:
            text = text.replace(",", ".").lower().replace("d", "e")  # Fortran writes 1D-3.
            return complex(re.sub(r"\s", "", text).replace("i", "j")) if is_complex else float(
                text
            ), unit
    raise InputError(
        "{key} is {cells}, which is not a number. Mend it, or if it stands for a missing reading, "
        "give it to --missing (missing= in Python)."
    )


def missing_codes(key: str, values: np.ndarray, missing: Sequence[str] | None) -> list[float]:
    """The numbers among the values that stand for a missing reading.

    Those are the ones in ``missing``, and the usual codes where no other value comes near them.
    """
    stated = parse_numbers(missing or (), ".", ())[0]
    found = [code for code in stated.tolist() if (values == code).any()]
    if np.iscomplexobj(values) or missing == () or "none" in (missing or ()):
        return found
    if found or not np.isfinite(values).all():
        values = values[np.isfinite(values) & ~np.isin(values, found)]
    for extreme in (np.min, np.max):
        while values.size and _CODE.fullmatch(f"{(code := float(extreme(values))):.10g}"):
            others, is_sure = values[values != code], code <= -999 or code > 1e29
            gap = abs(extreme(others) - code) if others.size else abs(code) * is_sure
            # Among a few values any may stand apart, so only the commonest codes count there.
            if gap < abs(code) / 2 or (0 < others.size < 10 and code not in (-999, -9999)):
                break
            if not is_sure and gap < 3 * np.ptp(others):
                raise InputError(
                    f"{key} has the value {code:g}, far from its others. If that stands for a "
                    f"missing reading, give --missing {code:g}, and otherwise --missing none "
                    "(missing= in Python)."
                )
            found, values = [*found, code], others
    return found
