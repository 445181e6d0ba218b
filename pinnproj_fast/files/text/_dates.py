"""Dates and clock times as seconds."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from ..._errors import InputError

_CLOCK = re.compile(r"(\d+):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")
_DATE = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}(?:[ T].*)?|\d+:\d\d(?::.*| ?[AP]M)?")


def is_date(cell: str) -> bool:
    return _DATE.fullmatch(cell) is not None


def seconds_of(cells: Sequence[str] | np.ndarray, column: str, lines: Sequence[int]) -> np.ndarray:
    """Since the earliest, with NaN for an empty cell. A duration stays what it is."""
    if isinstance(cells, np.ndarray):
        start = np.nanmin(cells) if cells.dtype.kind == "M" else np.timedelta64(0, "s")
        return (cells - start) / np.timedelta64(1, "s")
    pairs = [_moment(cell, column, line) for cell, line in zip(cells, lines, strict=True)]
    whole, fraction = np.array(pairs).T  # Apart, since seconds since 1970 leave few digits.
    if any(map(_CLOCK.fullmatch, cells)) and (np.diff(whole[~np.isnan(whole)]) < -43_200).any():
        raise InputError(f"The clock in {column} passes midnight. Give the dates too, or seconds.")
    seconds = whole - np.nanmin(whole) + fraction
    return seconds - np.nanmin(seconds)


def _moment(cell: str, column: str, line: int) -> tuple[float, float]:
    if not cell:
        return np.nan, np.nan
    if clock := _CLOCK.fullmatch(cell):
        return 3600.0 * int(clock[1]) + 60 * int(clock[2]), float(clock[3].replace(",", "."))
    try:
        found = datetime.fromisoformat(re.sub(r"^(\d{4})/(\d\d)/", r"\1-\2-", cell))
    except ValueError:
        raise InputError(
            f"In row {line}, {column} is {cell[:40]!r}, which may be read in more than one way. "
            "Write it as in 2024-03-01 14:05:00, or as a number."
        ) from None
    found = found if found.tzinfo else found.replace(tzinfo=UTC)
    return found.replace(microsecond=0).timestamp(), found.microsecond / 1e6
