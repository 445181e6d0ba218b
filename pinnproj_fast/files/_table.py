"""Measurements as named columns, from a file, a DataFrame, a mapping or a sample of a solution."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError, require_choice, require_count
from ..equations import AXIS_NAMES
from ..grids import Solution
from ._load import load_solution, reading
from ._names import find_key, is_time
from ._request import Request
from .arrays import columns_of, is_binary, is_xarray, open_file, open_xarray
from .text import (
    MOST_COLUMNS,
    Header,
    find_header,
    is_comsol,
    is_date,
    is_moment,
    is_number,
    read_lines,
    read_numbers,
    read_rows,
    seconds_of,
)

MAX_OBSERVATIONS = 1_000_000
USUAL_SAMPLE = 5000

_MISSING = {"", "-", "--", "nan", "na", "n/a", "#n/a", "<na>", "nat", "null", "none"}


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
        source: a CSV file, a solution file, a ``Solution``, a DataFrame, an xarray object or a
            mapping of columns.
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
    if isinstance(source, str | os.PathLike) or is_xarray(source):
        source = _read(source, keys, decimal, layout)
    elif layout:
        raise TypeError(f"{', '.join(layout)} is an argument for solution files alone. Drop it.")
    if isinstance(source, Solution):
        sample = source.sample(
            min(count or USUAL_SAMPLE, source.u.size // len(source.fields)), seed
        )
        table = _of_columns(sample)
        note = f"{table.rows.size:,} points of the solution are taken at random."
        return replace(table, solution=source, notes=(*source.notes[1:], note))
    table = source if isinstance(source, Table) else _of_columns(source)
    table = replace(table, keys={**table.keys, **keys}, decimal=decimal or table.decimal)
    if count is None or count >= table.rows.size:
        return table
    chosen = np.sort(np.random.default_rng(seed).choice(table.rows.size, count, replace=False))
    some = {key: cells[chosen] for key, cells in table.columns.items()}
    return replace(table, columns=some, rows=table.rows[chosen])


def _read(
    source: Any, keys: Mapping[str, str], decimal: str | None, layout: Mapping[str, Any]
) -> Table | Solution:
    with reading(source, "a file with the observations") as name:
        if not layout and (table := _as_table(source, keys)) is not None:
            return replace(table, source=name)
    of_axes = {name: key for name, key in keys.items() if name in AXIS_NAMES}
    of_fields = {name: key for name, key in keys.items() if name not in of_axes}
    return load_solution(source, decimal=decimal, **{"field": of_fields, **of_axes, **layout})


def _as_table(source: Any, keys: Mapping[str, str]) -> Table | None:
    """None if it holds a grid."""
    notes: list[str] = []
    if is_xarray(source):
        columns = columns_of(open_xarray(source), notes)
    elif is_binary(path := Path(source)):
        with open_file(path, Request()) as catalog:
            columns = columns_of(catalog, notes)
    else:
        return None if is_comsol(lines := read_lines(path)) else _of_text(lines, keys.get("t"))
    return None if columns is None else replace(_of_columns(columns), notes=tuple(notes))


def _of_text(lines: Sequence[str], time: str | None) -> Table:
    def starts_data(cells: list[str], header: Header) -> bool:
        first = _times_in(header.names, time)[0]
        return len(cells) >= max(len(header.names) - 1, first + 1) and is_moment(cells[first])

    def is_data(cells: Sequence[str]) -> bool:
        when = [cells[k] for k in times if k < len(cells) and cells[k]]
        return any(map(is_moment, when)) if when else any(map(is_number, cells))

    header = find_header(
        lines, lambda x: 2 <= len(x) <= MOST_COLUMNS and bool(_times_in(x, time)), starts_data
    )
    if header is None:
        raise InputError(
            "It has no header with a column for the time. Put the columns' names on its first "
            "line, as in t,x,u, or name that column with --t-key (columns= in load_observations)."
        )
    times, notes = _times_in(header.names, time), list[str]()
    numbers, rows = read_rows(lines, header, is_data, notes)
    cells = np.array(rows, dtype=object)
    columns = {key: cells[:, k] for k, key in enumerate(header.names) if key}
    return Table(columns, np.array(numbers), row_word="line", notes=tuple(notes))


def _times_in(header: list[str], time: str | None) -> list[int]:
    if time is None:
        return [k for k, key in enumerate(header) if is_time(key)]
    try:
        return [header.index(find_key(time, header))]
    except InputError:
        return []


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
