"""A table's times and numbers, with the faults of both in one error."""

from collections.abc import Collection, Sequence
from itertools import accumulate

import numpy as np

from ..._errors import Faults, InputError
from .._names import may_be_time, unit_in
from .._table import Table, factorise
from ._columns import DATE_IN_DIGITS, clock_in_digits
from ._jumps import DAY, HOUR, Refuse, to_utc
from ._stamps import Stamps, seconds_of

_SECONDS = {"day": DAY, "hour": HOUR, "minute": 60, "second": 1, "millisecond": 1e-3}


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
    _require_all_parts(table, times, t, series)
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
    series, refuse = _series(table, keys), _refusal(table, times)
    if table.has_dates(key):
        return _of_numpy_dates(table.columns[key], series, table, refuse)
    return seconds_of(_stamps(table, times, bool(series.any())), series, table, refuse)


def _series(table: Table, keys: Sequence[str]) -> np.ndarray:
    """A number for each row, which is the same for the rows of one sensor."""
    series = np.zeros(table.rows.size, np.int64)
    for labels, index in (factorise(table.cells(x)) for x in keys):
        series = series * len(labels) + index
    return series * (2 * np.unique(series).size <= series.size)  # Scattered points form one series.


def _require_all_parts(
    table: Table, times: dict[str, str], t: np.ndarray, keys: Sequence[str]
) -> None:
    """A part of the time that was not understood would leave many readings at one time."""
    others = [x for x in table.columns if x not in (*times.values(), *keys) and may_be_time(x)]
    if not others or 3 * (np.diff(t) == 0).sum() < t.size:
        return
    repeats = np.flatnonzero((np.diff(t) == 0) & (np.diff(_series(table, keys)) == 0)) + 1
    for other in others:
        index = factorise(table.cells(other))[1]
        _refusal(table, times)(
            repeats[index[repeats] != index[repeats - 1]],
            f"as in the row above, and {other} cannot be joined to it. Write the time as in "
            "2024-03-01 14:05:00.25, in one column.",
        )


def _of_numpy_dates(
    dates: np.ndarray, series: np.ndarray, table: Table, refuse: Refuse
) -> np.ndarray:
    refuse(np.flatnonzero(np.isnat(dates)), "a missing time. Fill it in, or remove the row.")
    if dates.dtype.kind == "m":
        return dates / np.timedelta64(1, "s")
    local = dates.astype("M8[s]").astype(float)
    shift = to_utc(local, series, table.timezone, refuse) - local
    seconds = (dates - dates.min()) / np.timedelta64(1, "s") + (shift - shift[0])
    return seconds - seconds.min()


def _stamps(table: Table, times: dict[str, str], repeats: bool) -> Stamps:
    """The columns of text are joined, and those that count days, hours and so on are added."""
    counted = {x: times[x] for x in _SECONDS if x in times and (x != "day" or "month" not in times)}
    cells = {part: table.cells(key) for part, key in times.items() if part not in counted}
    for part in (
        x for x in ("stamp", "date") if x in cells and DATE_IN_DIGITS.fullmatch(cells[x][0])
    ):
        cells[part] = [_spelled_out(cell, part == "stamp") for cell in cells[part]]
    if "date" in cells:  # People write the date only in each day's first row.
        dates = cells["date"]
        cells["date"] = [*accumulate(dates, lambda above, cell: cell or above, initial="")][1:]
    if "clock" in cells and ":" not in cells["clock"][0]:
        zeros = 6 * any(len(cell) > 4 and cell.isdecimal() for cell in cells["clock"])
        cells["clock"] = [clock_in_digits(cell.zfill(zeros)) or cell for cell in cells["clock"]]
    forms = {"year": "{}-" if "month" in cells else "{}-01-01 ", "month": "{}-"}
    form = "".join(forms.get(part, "{} ") for part in cells).strip()
    columns = [[cell or "?" for cell in column] for column in cells.values()]
    columns = columns or [["0:00:00"] * table.rows.size]
    texts = columns[0] if form in ("", "{}") else [*map(form.format, *columns)]
    numbers = table.numbers([*counted.values()], measured=None)
    counts = {part: numbers[key] for part, key in counted.items()}
    counts |= {"hour": counts["hour"] % 12} if "hour" in counts and "half" in cells else {}
    counts |= {"day": counts["day"] - 1} if "day" in counts else {}
    stamps = Stamps.of(texts, repeats)
    return stamps.later_by(sum(_SECONDS[x] * counts[x] for x in counts)) if counts else stamps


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
    steps = np.diff(values)
    if values.min() > 1e5 and values.size > 20 and np.isin(values % 100, range(60)).all():
        _refusal(table, times)(
            np.flatnonzero((np.diff(values % 100) < 0) & (steps > 39 + np.median(steps))) + 1,
            "where it jumps as the digits of a date do. Write it as in 2024-03-01 14:05:00. If it "
            f"is a number, put its unit into the name, as in {key} (s).",
        )
    # A spreadsheet counts days since 1900, and MATLAB since the year 0. Whole seconds give it away.
    seconds = DAY * values
    is_serial = values.min() > 2e4 and np.abs(seconds - seconds.round()).max() < 0.05
    if is_serial and (values.round(3) != values).any():
        notes.append(f"{key} is a date in days, and is read in seconds from the earliest.")
        return seconds.round() - seconds.round().min()
    return values
