"""Which columns of a table tell the time."""

import re
from collections.abc import Sequence

import numpy as np

from ..._errors import InputError
from .._names import bare, is_time, may_be_time, several_could_be, unit_in
from .._table import Table
from ._days import CLOCK, DATE, HALF_DAY, ZONES, is_stamp

# A date or a clock may have a column for each of its parts. Each has names, and a largest value.
_PARTS = {
    "year": ("year|yr|YY|yyyy|jahr|année|año|anno|jaar|ano", 9999),
    "month": ("month|mon|mo|MM|monat|mois|mes|mese|maand", 12),
    "day": ("days?|dy|dd|tag|jour|d[ií]a|giorno|dag|doy|day.?of.?year|jday|julian.?day", 366),
    "hour": ("hours?|hr|hh|stunde|heure|hora|ora|uur", 24),
    "minute": ("minutes?|min|mm|mn|minuto", 60),
    "second": ("seconds?|sec|ss|sekunde|seconde|segundo", 60),
    "millisecond": ("ms|msec|millis(econds?)?", 999),
}
DATE_IN_DIGITS = re.compile(
    r"((?:19|20)\d\d|\d\d(?=\d{10}$))(0[1-9]|1[0-2])([0-3]\d)"  # 20240315, or 240315 with a clock.
    r"[T_ -]?(\d\d)?(\d\d)?(\d\d)?\.?(\d*)(Z?)"
)
_CLOCK_IN_DIGITS = re.compile(r"([01]\d|2[0-4])([0-5]\d)([0-5]\d)?")
_DOTTED_CLOCK = re.compile(r"\b\d\d?\.(00|1[3-9]|[2-5]\d)\.\d\d\b")  # No date has such a month.
_ELAPSED = re.compile(r"(?i)elapsed|duration|dauer|durée|run.?time")
_NOT_TIMES = ("T", "Ts", "TS", "TT")  # Beside another time, these are temperatures.
_REMEDY = "Choose with --t-key (columns= in load_observations)."


def time_columns(table: Table, keys: Sequence[str], given: str | None = None) -> dict[str, str]:
    """The column for each part of the time, among ``keys``. It is empty if there is none.

    The parts are "number", "stamp", "date", "clock", "half" for AM and PM, "zone", and those of
    ``_PARTS``. A date that stands beside a number serves only to check that number.
    """
    kinds = {key: _kind(table, key, key == given) for key in table.columns if key in (given, *keys)}
    is_dated = bool({"date", "year"} & {*kinds.values()})
    for key in (x for x, kind in kinds.items() if kind in ("number", "hour") and may_be_time(x)):
        kinds[key] = "clock" if _is_clock(table.cells(key, 3000), is_dated) else kinds[key]
    named = [key for key in keys if is_time(key) and bare(key) not in _NOT_TIMES]
    parts = [key for key in keys if kinds[key] in _PARTS]
    # A log often has both a clock and the seconds since its start. The seconds then count.
    for found in (
        [given] if given else [],
        [key for key in named if kinds[key] == "number"],
        [key for key in named if kinds[key] == "stamp"],
        [key for key in named if kinds[key] == "clock"],
        [key for key in keys if kinds[key] == "stamp"],
        [key for kind in ("clock", "date") for key in keys if kinds[key] == kind][:1],
        parts[:1] if len(parts) > 1 else [],
        [key for key in keys if may_be_time(key) and bare(key) not in _NOT_TIMES],
        [key for key in keys if is_time(key)],
    ):
        if len(found) > 1:
            raise several_could_be("t", found, _REMEDY)
        if found:
            return _completed(table, found[0], kinds)
    return {}


def _completed(table: Table, key: str, kinds: dict[str, str]) -> dict[str, str]:
    """A date takes the nearest clock, and a clock takes the nearest date."""
    kind, order = kinds[key], [*kinds]
    stem = bare(key).rstrip("0123456789 ")
    for twin in (x for x in kinds if x != key and stem and bare(x).rstrip("0123456789 ") == stem):
        # A twin column in another unit gives the same time again.
        if unit_in(twin) != unit_in(key) and "[column" not in key:
            continue
        if table.cells(twin) != table.cells(key):
            raise InputError(f"{key} and {twin} differ. Save a row for each reading instead.")
    # A date stands before its clock, so that side wins a tie.
    middle = order.index(key) + (-0.1 if kind == "clock" else 0.1)
    others = (x for x in kinds if x == key or not _ELAPSED.search(x))
    parts = {kinds[x]: x for x in sorted(others, key=lambda x: -abs(order.index(x) - middle))}
    dates = [("date",), ("year", "month", "day"), ("year", "day"), ("day",)]
    date = next((x for x in dates if {*x} <= {*parts}), ())
    clock = (
        ["clock"] if "clock" in parts else [x for x in ("hour", "minute", "second") if x in parts]
    )
    if kind == "stamp" or _ELAPSED.search(key):
        date, clock = (), [kind]
    used = [*date, *clock, *(x for x in ("millisecond", "half", "zone") if x in parts)]
    # Beside a whole count of minutes, 0 to 59 seconds are a part. Otherwise they are the same time.
    counts = [table.cells(parts[x], 3000) for x in used if x in _PARTS][:-1]
    is_whole = all(cell.isdecimal() for column in counts for cell in column)
    if kind in used and kind != "number" and is_whole and (len(used) > 1 or kind not in _PARTS):
        return {x: parts[x] for x in used}
    return {"number": key} | ({"date": parts["date"]} if "date" in parts else {})


def _kind(table: Table, key: str, is_given: bool) -> str:
    if table.has_dates(key):
        return "stamp"
    if not (cells := table.cells(key, 20)):
        return "number"
    if _DOTTED_CLOCK.search(" ".join(table.cells(key, 3000))) and all(map(clock_in_digits, cells)):
        return "clock"
    if stamps := [cell for cell in cells if is_stamp(cell)]:
        has_clock = any(map(CLOCK.search, stamps))
        return "clock" if not DATE.match(stamps[0]) else "stamp" if has_clock else "date"
    if all(map(HALF_DAY.fullmatch, cells)) or ZONES.keys() >= {*cells}:
        return "zone" if cells[0] in ZONES else "half"
    is_named = is_given or may_be_time(key) or len(cells[0]) > 8
    if is_named and all(map(DATE_IN_DIGITS.fullmatch, cells)):
        return "date" if len(cells[0]) == 8 else "stamp"
    name = bare(key) if bare(key) in ("YY", "MM") else bare(key).lower()
    for part, (names, largest) in _PARTS.items():
        cells = table.cells(key, 3000) if re.fullmatch(names, name) else ["?"]
        if all(
            re.fullmatch(r"\d+([.,]\d*)?", x) and float(x.replace(",", ".")) <= largest
            for x in cells
        ):
            return part
    return "clock" if is_given and _is_clock(table.cells(key, 3000), False) else "number"


def _is_clock(cells: list[str], is_dated: bool) -> bool:
    """Whether cells such as 1455, 1505 or 14.55, 15.05 are a clock, as their even pace shows."""
    cells = [*dict.fromkeys(cells)]
    if len(cells) < 4 or not all(clocks := [*map(clock_in_digits, cells)]):
        return False
    if not all(re.fullmatch(r"\d+(\.\d\d)?", cell) for cell in cells):  # No number looks so.
        return True
    counted = np.array([clock.split(":") for clock in clocks], float) @ [3600, 60, 1]
    steps = (np.diff(x).round(6) for x in (counted, np.array(cells, float)))
    as_clock, as_numbers = (np.mean(x != np.median(x)) for x in steps)
    is_even, widths = as_clock < as_numbers and as_clock < 0.1, {*map(len, cells)}
    is_padded = (widths in ({4}, {6}) or min(widths) > 4) and "." not in cells[0]
    if "." in cells[0] or max(widths) < 3:
        return is_even and "." in cells[0]
    return (is_dated and (is_padded or is_even)) or (is_padded and is_even)


def clock_in_digits(cell: str) -> str:
    """The clock that a cell with no colon spells, or nothing.

    >>> [clock_in_digits(cell) for cell in ("90510", "9h05", "9.05", "0905 UTC", "975", "9.5")]
    ['09:05:10', '09:05:00', '09:05:00', '09:05:00', '', '']
    """
    digits = re.sub(r"[h.](?=\d\d(?!\d))| ?(UTC|Z)$", "", cell)
    found = _CLOCK_IN_DIGITS.fullmatch(digits.zfill(6 if len(digits) > 4 else 4))
    return ":".join(found.groups("00")) if found else ""
