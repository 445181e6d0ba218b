"""``load_observations``: a table from a file, a DataFrame, a mapping or a sample of a solution."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError, require_count
from ..equations import AXIS_NAMES
from ..grids import Solution
from ._load import load_solution, reading
from ._names import distinct_names, find_key, is_time, may_be_time
from ._request import MAX_OBSERVATIONS, Request, Spelling, require_columns, require_readings
from ._table import Table
from .arrays import columns_of, is_binary, is_xarray, open_file, open_xarray
from .text import Text, find_header, is_comsol, read_table, without_header

USUAL_SAMPLE = 5000


def load_observations(
    source: Any,
    *,
    columns: Mapping[str, str | int] | None = None,
    count: int | None = None,
    seed: int = 0,
    decimal: str | None = None,
    **layout: Any,
) -> Table:
    """For ``Problem(observations=…)``, which takes the source itself if that needs no options.

    Args:
        source: a CSV file, a workbook, a solution file, a ``Solution``, a DataFrame, an xarray
            object or a mapping of columns.
        columns: the name or position of an axis's or a field's column, as in ``{"t": 2}``.
        count: take so many rows at random. Of a solution, the default is 5,000 points.
        seed: for that choice.
        decimal: the decimal mark of a text file whose numbers leave it open.
        layout: the other arguments of ``load_solution``. A log takes ``dates``, ``clock``,
            ``timezone``, ``missing`` and ``sheet``.
    """
    count = None if count is None else require_count("count", count, 1, MAX_OBSERVATIONS)
    keys = {name: str(key) for name, key in (columns or {}).items()}
    seed = require_count("seed", seed, 0, 2**63 - 1)
    spelling = Spelling(
        decimal=decimal, **{x: layout.pop(x) for x in Spelling.__dataclass_fields__ if x in layout}
    )
    if isinstance(source, str | os.PathLike) or is_xarray(source):
        source = _read(source, keys, count, spelling, layout)
    elif layout:
        raise TypeError(f"{', '.join(layout)} is an argument for solution files alone. Drop it.")
    if isinstance(source, Solution):
        size = min(count or USUAL_SAMPLE, source.u.size // len(source.fields))
        notes = (*source.notes[1:], f"{size:,} points of the solution are taken at random.")
        table = _of_columns(source.sample(size, seed))
        return replace(table, solution=source, notes=notes, missing=())
    table = source if isinstance(source, Table) else _of_columns(source)
    table = replace(table, keys={**table.keys, **keys}, **spelling.options())
    rows = np.arange(table.rows.size) if table.chosen is None else table.chosen
    if count is None or count >= rows.size:
        return table
    return replace(table, chosen=np.sort(np.random.default_rng(seed).choice(rows, count, False)))


def _read(
    source: Any, keys: dict[str, str], count: int | None, spelling: Spelling, layout: dict[str, Any]
) -> Table | Solution:
    notes: list[str] = []
    with reading(source, "a file with the observations") as name:
        if layout:
            columns = None
        elif is_xarray(source):
            columns = columns_of(open_xarray(source), notes)
        elif is_binary(path := Path(source)):
            with open_file(path, Request()) as catalog:
                columns = columns_of(catalog, notes)
        elif not is_comsol(text := Text(path, spelling.sheet)):
            require_readings(0 if count else text.count_rows(), "rows")
            return replace(_of_text(text, keys.get("t"), spelling), source=name)
        else:
            columns = None
    if columns is not None:
        return replace(_of_columns(columns), source=name, notes=tuple(notes))
    of_axes = {name: key for name, key in keys.items() if name in AXIS_NAMES}
    of_fields = {name: key for name, key in keys.items() if name not in of_axes}
    return load_solution(source, **{"field": of_fields, **of_axes, **layout, **spelling.options()})


def _of_text(text: Text, time: str | None, spelling: Spelling) -> Table:
    def times_in(names: Sequence[str]) -> list[int] | None:
        with suppress(InputError):
            if time is not None and not time.isdecimal() and len(names) > 1:
                return [names.index(find_key(time, names))]
        named = [k for k, name in enumerate(names) if is_time(name) and name not in ("T", "TS")]
        # A row of units may say "sec" too, so such a name counts only where nothing else does.
        named = named or [k for k, name in enumerate(names) if may_be_time(name, is_sure=True)]
        return named if len(names) > 1 else None

    header = find_header(text, times_in)
    if header is None and time is not None and time.isdecimal():
        header = without_header(text)
    if header is None:
        raise InputError(
            "It has no header. Put the columns' names on its first line, as in t,x,u, or choose "
            "the columns by position, as in --t-key 1 --sensor 2=0.1 (columns= and sensors=)."
        )
    require_columns(len(header.names))
    if time is not None and time.isdecimal() and time not in header.names:
        header = header._replace(keys=(min(max(int(time), 1), len(header.names)) - 1,))
    return read_table(text, header, spelling)


def _of_columns(given: Any) -> Table:
    if getattr(getattr(given, "dtype", None), "names", None):
        given = {name: given[name] for name in given.dtype.names}
    elif hasattr(given, "reset_index") and hasattr(given, "columns"):  # A DataFrame of pandas.
        if any(given.index.names) or given.index.dtype.kind in "Mm":
            given = given.reset_index(names=None if any(given.index.names) else "time")
    elif hasattr(given, "columns") and not isinstance(given, Mapping):
        given = {name: given[name] for name in given.columns}
    if not (isinstance(given, Mapping) or hasattr(given, "columns")) or not [*given]:
        raise InputError(
            f"The observations are of type {type(given).__name__}. Give a file, a DataFrame, or "
            "columns by name, as in {'t': …, 'x': …, 'u': …}."
        )
    require_columns(len(names := distinct_names([str(name) for name in given])))
    arrays = {name: _array(x) for name, (_, x) in zip(names, given.items(), strict=True)}
    shapes = {x.shape for x in arrays.values() if x.size != 1} or {(1,)}
    if len(shapes) > 1:
        listing = ", ".join(f"{name} {x.shape}" for name, x in arrays.items())
        raise InputError(f"The observations have the shapes {listing}. Give columns of one length.")
    size = int(np.prod(shapes.pop()))
    columns = {name: np.broadcast_to(x.ravel(), size) for name, x in arrays.items()}
    return Table(columns, np.arange(size))


def _array(values: Any) -> np.ndarray:
    if np.ma.isMaskedArray(values):
        return (values * 1.0).filled(np.nan)
    return np.asarray(values.detach().cpu() if hasattr(values, "detach") else values)
