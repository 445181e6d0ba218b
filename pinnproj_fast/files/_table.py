"""Measurements as named columns, from a file, a DataFrame, a mapping or a sample of a solution."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._disk import check_archive
from .._errors import InputError, require_choice, require_count
from ..equations import AXIS_NAMES, MAX_FIELDS
from ..grids import Solution
from ._comsol import is_comsol
from ._csv import LONGEST_HEADER, MOST_COLUMNS, MOST_TITLE_LINES, read_rows
from ._dates import is_date, seconds_of
from ._load import is_binary, load_solution
from ._request import axis_named, bare, find_key
from ._text import SEPARATORS, is_number, is_spreadsheet_error, read_lines, read_numbers, split

MAX_OBSERVATIONS = 1_000_000
USUAL_SAMPLE = 5000

_MISSING = {"", "-", "--", "nan", "na", "n/a", "#n/a", "<na>", "nat", "null", "none"}
_CLOCKS = ("timestamp", "datetime", "date", "date time", "elapsed", "elapsed time")


@dataclass(frozen=True, eq=False)
class Table:
    """What ``load_observations`` returns. A problem says which of its columns mean what.

    Attributes:
        columns: numbers, or text that is read only if it is needed.
        rows: each row's number, for messages.
        source: its name in messages.
        keys: the column of an axis or a field, where the user has named it.
        solution: the one that it is a sample of, if any.
    """

    columns: Mapping[str, Any]
    rows: np.ndarray
    source: str = "the observations"
    row_word: str = "row"
    keys: Mapping[str, str] = field(default_factory=dict)
    decimal: str | None = None
    solution: Solution | None = None
    notes: tuple[str, ...] = ()

    def has_numbers(self, key: str) -> bool:
        cells = self.columns[key]
        return not _is_text(cells) or any(is_number(str(cell)) for cell in cells)

    def has_dates(self, key: str) -> bool:
        cells = self.columns[key]
        return (
            any(is_date(str(x)) for x in cells[:9]) if _is_text(cells) else cells.dtype.kind in "Mm"
        )

    def numbers(self, keys: Sequence[str]) -> dict[str, np.ndarray]:
        """NaN stands for an empty cell. Dates become seconds since the earliest."""
        found, texts, lines = {}, {}, self.rows.tolist()
        for key in keys:
            cells = self.columns[key]
            if self.has_dates(key):
                found[key] = seconds_of(_texts(cells) if _is_text(cells) else cells, key, lines)
            elif _is_text(cells):
                texts[key] = _texts(cells)
            else:
                found[key] = cells.astype(complex if cells.dtype.kind == "c" else float)
        filled = {key: [cell or "0" for cell in cells] for key, cells in texts.items()}
        for key, values in read_numbers(filled, lines, self.decimal, self.row_word).items():
            found[key] = np.where([bool(cell) for cell in texts[key]], values, np.nan)
        return found

    def __repr__(self) -> str:
        return f"Table({self.rows.size:,} rows of {', '.join(self.columns)})"


def load_observations(
    source: Any,
    *,
    columns: Mapping[str, str] | None = None,
    count: int | None = None,
    seed: int = 0,
    decimal: str | None = None,
    **layout: Any,
) -> Table:
    """For ``Problem(observations=…)``, which takes the source itself if that needs no options.

    Args:
        source: a CSV file, a solution file, a ``Solution``, a DataFrame or a mapping of columns.
        columns: the column of an axis or a field, as in ``{"t": "Zeit", "u": "Temperatur"}``.
        count: take so many rows at random. Of a solution, the default is 5,000 points.
        seed: for that choice.
        decimal: the decimal mark of a text file whose numbers leave it open.
        layout: for a solution file, the arguments of ``load_solution``.
    """
    count = None if count is None else require_count("count", count, 1, MAX_OBSERVATIONS)
    keys, seed = dict(columns or {}), require_count("seed", seed, 0, 2**63 - 1)
    if decimal is not None:
        require_choice("decimal mark", decimal, (".", ","))
    if isinstance(source, str | os.PathLike):
        source = _read_file(Path(source), keys, decimal, layout)
    elif layout:
        raise TypeError(f"{', '.join(layout)} is an argument for solution files alone. Drop it.")
    if isinstance(source, Solution):
        sample = source.sample(
            min(count or USUAL_SAMPLE, source.u.size // len(source.fields)), seed
        )
        table = _of_columns(sample)
        note = f"{table.rows.size:,} points of the solution are taken at random."
        return replace(table, solution=source, notes=(note,))
    table = source if isinstance(source, Table) else _of_columns(source)
    table = replace(table, keys={**table.keys, **keys}, decimal=decimal or table.decimal)
    if count is None or count >= table.rows.size:
        return table
    chosen = np.sort(np.random.default_rng(seed).choice(table.rows.size, count, replace=False))
    some = {key: cells[chosen] for key, cells in table.columns.items()}
    return replace(table, columns=some, rows=table.rows[chosen])


def is_time(key: str) -> bool:
    return axis_named(key) == "t" or bare(key).lower() in _CLOCKS


def _read_file(
    path: Path, keys: Mapping[str, str], decimal: str | None, layout: Mapping[str, Any]
) -> Table | Solution:
    if not path.is_file():
        what = "is a folder" if path.is_dir() else "does not exist"
        raise InputError(f"{path} {what}. Give the path of a file with the observations.")
    try:
        if not (layout or is_binary(path) or is_comsol(lines := read_lines(path))):
            return replace(_of_text(lines, keys), source=str(path))
    except InputError as error:
        raise InputError(f"Cannot read {path}. {error}") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from None
    if not layout and (scattered := _npz_columns(path)) is not None:
        return replace(_of_columns(scattered), source=str(path))
    of_axes = {name: key for name, key in keys.items() if name in AXIS_NAMES}
    of_fields = {name: key for name, key in keys.items() if name not in of_axes}
    return load_solution(path, decimal=decimal, **{"field": of_fields, **of_axes, **layout})


def _npz_columns(path: Path) -> dict[str, np.ndarray] | None:
    """Those of an NPZ file that holds no grid, but only columns of one length."""
    with suppress(Exception):  # Whatever else it is, the reader of solutions says what is wrong.
        check_archive(path, 64 * MAX_OBSERVATIONS * MAX_FIELDS)
        with np.load(path, allow_pickle=False) as arrays:
            found = {name: np.squeeze(arrays[name]) for name in arrays}
        if len({x.shape for x in found.values()}) == 1 and all(x.ndim == 1 for x in found.values()):
            return found
    return None


def _of_text(lines: Sequence[str], keys: Mapping[str, str]) -> Table:
    start, separator, header, times = _find_header(lines, keys.get("t"))

    def is_data(cells: Sequence[str]) -> bool:
        when = [cells[k] for k in times if k < len(cells) and cells[k]]
        return any(map(_is_moment, when)) if when else any(map(is_number, cells))

    notes: list[str] = []
    numbers, rows = read_rows(lines, start, separator, header, is_data, notes)
    cells = np.array(rows, dtype=object)
    columns = {key: cells[:, k] for k, key in enumerate(header) if key}
    return Table(columns, np.array(numbers), row_word="line", notes=tuple(notes))


def _find_header(lines: Sequence[str], time: str | None) -> tuple[int, str, list[str], list[int]]:
    """The first line of data, its separator, the columns' names, and those that may be times."""
    found = None
    for index, line in enumerate(lines[:MOST_TITLE_LINES]):
        for separator in SEPARATORS if len(line) <= LONGEST_HEADER else ():
            cells = split(line, separator)
            if found and len(cells) >= len(found[2]) - 1 > 0 and _is_moment(cells[found[3][0]]):
                return found
            header = split(line.lstrip("#% "), separator)
            times = _times_in(header, time) if 2 <= len(header) <= MOST_COLUMNS else []
            if times and (separator != " " or not any(x in line for x in SEPARATORS[:-1])):
                found = index + 1, separator, header, times  # A later line beats a title.
                break
    if found:
        return found
    raise InputError(
        "It has no header with a column for the time. Put the columns' names on its first line, as "
        "in t,x,u, or name that column with --t-key (columns= in load_observations)."
    )


def _times_in(header: list[str], time: str | None) -> list[int]:
    if time is None:
        return [k for k, key in enumerate(header) if is_time(key)]
    try:
        return [header.index(find_key(time, header))]
    except InputError:
        return []


def _is_moment(cell: str) -> bool:
    return is_number(cell) or is_date(cell) or is_spreadsheet_error(cell)


def _of_columns(given: Any) -> Table:
    if getattr(getattr(given, "dtype", None), "names", None):
        given = {name: given[name] for name in given.dtype.names}
    elif hasattr(given, "columns") and not isinstance(given, Mapping):  # A DataFrame.
        if any(getattr(getattr(given, "index", None), "names", ())) or _has_dated_index(given):
            given = given.reset_index(names=None if any(given.index.names) else "time")
        if len({*given.columns}) < len(given.columns):
            raise InputError("Two columns of the observations have the same name. Rename one.")
        given = {name: given[name] for name in given.columns}
    if not isinstance(given, Mapping) or not 0 < len(given) <= MOST_COLUMNS:
        raise InputError(
            f"The observations are of type {type(given).__name__}. Give a file, a DataFrame, or up "
            f"to {MOST_COLUMNS:,} columns by name, as in {{'t': …, 'x': …, 'u': …}}."
        )
    arrays = {str(name): _array(values) for name, values in given.items()}
    shapes = {x.shape for x in arrays.values() if x.size != 1}
    if len(shapes) > 1:
        listing = ", ".join(f"{name} {x.shape}" for name, x in arrays.items())
        raise InputError(f"The observations have the shapes {listing}. Give columns of one length.")
    shape = shapes.pop() if shapes else (1,)
    columns = {
        name: np.broadcast_to(x.reshape(()) if x.size == 1 else x, shape).ravel()
        for name, x in arrays.items()
    }
    return Table(columns, np.arange(np.prod(shape)))


def _has_dated_index(frame: Any) -> bool:
    return getattr(getattr(getattr(frame, "index", None), "dtype", None), "kind", "") in ("M", "m")


def _array(values: Any) -> np.ndarray:
    if np.ma.isMaskedArray(values):
        return (values * 1.0).filled(np.nan)
    return np.asarray(values.detach().cpu() if hasattr(values, "detach") else values)


def _is_text(cells: np.ndarray) -> bool:
    return cells.dtype.kind in "OUS"


def _texts(cells: np.ndarray) -> list[str]:
    texts = (str(cell).strip() for cell in cells)
    return ["" if text.lower() in _MISSING else text for text in texts]
