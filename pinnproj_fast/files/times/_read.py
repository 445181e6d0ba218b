"""A table's times and numbers, with the faults of both in one error."""

from collections.abc import Collection, Sequence
from itertools import accumulate

import numpy as np

from ..._errors import Faults, InputError
from .._names import unit_in
from .._table import Table, factorise
from ._columns import DATE_IN_DIGITS, clock_in_digits
from ._jumps import DAY, Refuse, to_utc
from ._stamps import Stamps, seconds_of

_FORMS = {"year": "{}-", "month": "{}-", "day": "{} ", "date": "{} ", "half": " {}", "zone": " {}"}
_FORMS |= {"hour": "{}:", "minute": "{:0>2}", "second": ":{:0>2}"}


def read_values(
    table: Table,
    times: dict[str, str],
    keys: Sequence[str],
    notes: list[str],
    series: Sequence[str] = (),
    measured: Collection[str] | None = None,
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The times in the columns of ``time_columns``, and the numbers of ``Table.numbers``.

    The columns in ``series`` tell the rows of each sensor apart.
    """
    faults, key, t = Faults(table.faults), times.get("number"), np.empty(0)
    with faults.collected():
        t = t if key else _stamped(table, times, series, notes)
    with faults.collected():
        numbers = table.numbers([key, *keys] if key else keys, notes, measured)
        t = _counted(table, times, numbers[key], notes) if key else t
    faults.raise_all()
    return t, numbers


def _refusal(table: Table, times: dict[str, str]) -> Refuse:
    def refuse(rows: Sequence[int] | np.ndarray, cause: str) -> None:
        for row in rows[:1]:
            name = " and ".join(times.values())
            cells = " ".join(table.cells(key)[row] for key in times.values())
            raise InputError(
                f"In {table.row_word} {table.rows[row]}, {name} is {cells[:40]!r}, {cause}"
            )

    return refuse


def _stamped(
    table: Table, times: dict[str, str], keys: Sequence[str], notes: list[str]
) -> np.ndarray:
    name, (key, *_) = " and ".join(times.values()), times.values()
    notes.append(f"The times in {name} are read in seconds, and dates count from the earliest.")
    series = np.zeros(table.rows.size, np.int64)
    for labels, index in (factorise(table.cells(x)) for x in keys):
        series = series * len(labels) + index
    series *= 2 * np.unique(series).size <= series.size  # Scattered points form one series.
    refuse, dates = _refusal(table, times), table.columns[key]
    if not table.has_dates(key):
        return seconds_of(
            Stamps.of(_joined(table, times), bool(series.any())), series, table, refuse
        )
    refuse(np.flatnonzero(np.isnat(dates)), "a missing time. Fill it in, or remove the row.")
    if dates.dtype.kind == "m":
        return dates / np.timedelta64(1, "s")
    local = dates.astype("M8[s]").astype(float)
    shift = to_utc(local, series, table.timezone, refuse) - local
    seconds = (dates - dates.min()) / np.timedelta64(1, "s") + (shift - shift[0])
    return seconds - seconds.min()


def _joined(table: Table, times: dict[str, str]) -> list[str]:
    """Each row's date and clock as one text, with their usual marks."""
    cells = {part: table.cells(key) for part, key in times.items()}
    for part in (
        x for x in ("stamp", "date") if x in cells and DATE_IN_DIGITS.fullmatch(cells[x][0])
    ):
        cells[part] = [_spelled_out(cell, part == "stamp") for cell in cells[part]]
    if "date" in cells:  # People write the date only in each day's first row.
        dates = cells["date"]
        cells["date"] = [*accumulate(dates, lambda above, cell: cell or above, initial="")][1:]
    if "clock" in cells and ":" not in cells["clock"][0]:
        width = max(map(len, cells["clock"]))
        cells["clock"] = [clock_in_digits(cell.zfill(width)) or cell for cell in cells["clock"]]
    if "day of year" in cells:
        years = np.array(cells.pop("year", "2000"), "M8[Y]")
        days = years + (np.array(cells.pop("day of year"), float) - 1).astype("m8[D]")
        cells = {"date": days.astype(str).tolist()} | cells
    if len(cells) == 1:
        return cells.popitem()[1]
    forms = _FORMS | ({} if "minute" in cells else {"hour": "{}:00"})
    form = "".join(forms.get(part, "{}") for part in cells) + ":00" * ([*cells][-1] == "minute")
    return [*map(form.format, *([cell or "?" for cell in column] for column in cells.values()))]


def _spelled_out(digits: str, has_clock: bool) -> str:
    if not (found := DATE_IN_DIGITS.fullmatch(digits)):
        return digits
    year, month, day, hour, minute, second, fraction, zone = found.groups("00")
    clock = f" {hour}:{minute}:{second}.{fraction}0{zone}" * has_clock
    return f"{'20' * (len(year) == 2)}{year}-{month}-{day}{clock}"


def _counted(
    table: Table, times: dict[str, str], values: np.ndarray, notes: list[str]
) -> np.ndarray:
    """Times that are numbers stay as they are, unless they are dates in another unit."""
    key = times["number"]
    if "date" in times and "t" not in table.keys:
        is_new_day = np.diff(factorise(table.cells(times["date"]))[1]) == 1
        _refusal(table, {"number": key})(
            np.flatnonzero((np.diff(values) < 0) & is_new_day) + 1,
            "where it starts again on a new date. If it is the time of day, write it as in "
            f"14:05:00. If each date is a run of its own, give --t-key {key} (columns= in Python).",
        )
    if unit_in(key) or np.iscomplexobj(values) or not np.ptp(values) < 0.1 * values.min():
        return values
    for scale in (x for x in (1e3, 1e6, 1e9) if 1e9 < values.min() / x < 2.5e9):
        notes.append(f"{key} counts since 1970, and is read in seconds from the earliest.")
        return (values - values.min()) / scale
    # A spreadsheet counts days since 1900, and MATLAB since the year 0. Whole seconds give it away.
    seconds = DAY * values
    is_serial = values.min() > 2e4 and np.abs(seconds - seconds.round()).max() < 0.05
    if is_serial and (values.round(3) != values).any():
        notes.append(f"{key} is a date in days, and is read in seconds from the earliest.")
        return seconds.round() - seconds.round().min()
    return values
