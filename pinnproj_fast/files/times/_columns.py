"""Which columns of a table tell the time."""

import re
from collections.abc import Sequence

import numpy as np

from .._names import bare, is_time, may_be_time, several_could_be
from .._table import Table
from ._days import CLOCK, DATE, HALF_DAY, ZONES, is_stamp

# A date or a clock may have a column for each of its parts.
_PARTS = {
    "year": "year|yr|YY|yyyy|jahr|année|año|anno|jaar|ano",
    "month": "month|mon|mo|MM|monat|mois|mes|mese|maand",
    "day": "day|dy|dd|tag|jour|d[ií]a|giorno|dag",
    "day of year": "doy|day.?of.?year|jday|julian.?day",
    "hour": "hours?|hr|hh|stunde|heure|hora|ora|uur",
    "minute": "minutes?|min|mm|mn|minuto",
    "second": "seconds?|sec|ss|sekunde|seconde|segundo",
}
DATE_IN_DIGITS = re.compile(
    r"((?:19|20)\d\d|\d\d(?=\d{10}$))(0[1-9]|1[0-2])([0-3]\d)"  # 20240315, or 240315 with a clock.
    r"[T_ -]?(\d\d)?(\d\d)?(\d\d)?\.?(\d*)(Z?)"
)
_CLOCK_DIGITS = re.compile(r"([01]\d|2[0-4])([0-5]\d)([0-5]\d)?")
_ELAPSED = re.compile(r"(?i)elapsed|duration|dauer|durée|run.?time")
_NOT_TIMES = ("T", "Ts", "TS", "TT")  # Beside another time, these are temperatures.
_REMEDY = "Choose with --t-key (columns= in load_observations)."


def time_columns(table: Table, keys: Sequence[str], given: str | None = None) -> dict[str, str]:
    """The column for each part of the time, among ``keys``. It is empty if there is none.

    The parts are "number", "stamp", "date", "clock", "half" for AM and PM, "zone", and those of
    ``_PARTS``. A date that stands beside a number serves only to check that.
    """
    kinds = {key: _kind(table, key) for key in dict.fromkeys([*filter(None, [given]), *keys])}
    parts = {kind: key for key, kind in reversed(kinds.items())}
    is_dated = bool({"date", "year"} & {*parts})
    for key in (x for x, kind in kinds.items() if kind in ("number", "hour") and is_dated):
        if may_be_time(key) and _is_clock_in_digits(table.cells(key, 3000), is_dated):
            kinds[key], parts["clock"] = "clock", key
    named = [key for key in keys if is_time(key) and bare(key) not in _NOT_TIMES]
    # A log often has both a clock and the seconds since its start. The seconds then count.
    for found in (
        [given] if given else [],
        [key for key in named if kinds[key] == "number"],
        [key for key in named if kinds[key] == "stamp"],
        [key for key in named if kinds[key] == "clock"],
        [key for key in keys if kinds[key] == "stamp"],
        [parts[x] for x in ("clock", "date", "year", "day of year") if x in parts][:1],
        [parts["hour"]] if {"hour", "minute"} <= {*parts} else [],
        [key for key in keys if may_be_time(key) and bare(key) not in _NOT_TIMES],
        [key for key in keys if is_time(key)],
    ):
        if len(found) > 1:
            raise several_could_be("t", found, _REMEDY)
        if found:
            return _completed(table, kinds[found[0]], found[0], parts)
    return {}


def _completed(table: Table, kind: str, key: str, parts: dict[str, str]) -> dict[str, str]:
    """A date takes the clock that stands in other columns, and a clock takes the date."""
    parts = parts | {kind: key}
    dates = [("date",), ("year", "month", "day"), ("year", "day of year"), ("day of year",)]
    clocks = [("clock",), ("hour", "minute", "second"), ("hour", "minute"), ("hour",)]
    if _ELAPSED.search(parts.get("clock", "")) and kind != "clock":
        del parts["clock"]
    date, clock = (next((x for x in y if {*x} <= {*parts}), ()) for y in (dates, clocks))
    if kind == "stamp" or (kind == "clock" and _ELAPSED.search(key)):
        date, clock = (), (kind,)
    if kind in (*date, *clock) and (*date, *clock) not in (("hour",), ("day of year",)):
        return {x: parts[x] for x in (*date, *clock, "half", "zone") if x in parts}
    if _is_clock_in_digits(table.cells(key, 3000), False):
        return {"clock": key}
    return {"number": key} | ({"date": parts["date"]} if "date" in parts else {})


def _kind(table: Table, key: str) -> str:
    if table.has_dates(key):
        return "stamp"
    cells = table.cells(key, 20)
    if stamps := [cell for cell in cells if is_stamp(cell)]:
        has_clock = any(map(CLOCK.search, stamps))
        return "clock" if not DATE.match(stamps[0]) else "stamp" if has_clock else "date"
    if cells and (all(map(HALF_DAY.fullmatch, cells)) or ZONES.keys() >= {*cells}):
        return "zone" if cells[0] in ZONES else "half"
    if (
        cells
        and all(map(DATE_IN_DIGITS.fullmatch, cells))
        and (may_be_time(key) or len(cells[0]) > 8)
    ):
        return "date" if len(cells[0]) == 8 else "stamp"
    name = bare(key) if bare(key) in ("YY", "MM") else bare(key).lower()
    part = next((part for part, names in _PARTS.items() if re.fullmatch(names, name)), "number")
    largest = {"hour": 24, "minute": 59}.get(part, 9999)
    counts = (x.isdecimal() and int(x) <= largest for x in table.cells(key, 3000))
    return part if part in ("number", "second") or all(counts) else "number"


def _is_clock_in_digits(cells: list[str], is_dated: bool) -> bool:
    """Whether numbers such as 140550, 140600 are 14:05:50, 14:06:00, as their even pace shows."""
    cells, widths = [*dict.fromkeys(cells)], {*map(len, cells)}
    if len(cells) < 4 or not all(map(clock_in_digits, cells)) or max(widths) < 3:
        return False
    numbers = np.array(cells, float)
    counted = numbers // 10_000 * 3600 + numbers // 100 % 100 * 60 + numbers % 100
    uneven = [np.mean(np.diff(x) != np.median(np.diff(x))) for x in (counted, numbers)]
    is_padded = widths in ({4}, {6}) or min(widths) > 4
    is_even = uneven[0] < uneven[1] and uneven[0] < 0.1
    return (is_dated and (is_padded or is_even)) or (is_padded and is_even)


def clock_in_digits(cell: str) -> str:
    """The clock that such digits spell, or nothing.

    >>> clock_in_digits("90510"), clock_in_digits("905"), clock_in_digits("975")
    ('09:05:10', '09:05:00', '')
    """
    found = _CLOCK_DIGITS.fullmatch(cell.zfill(6 if len(cell) > 4 else 4))
    return ":".join(found.groups("00")) if found else ""
