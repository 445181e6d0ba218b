"""A solution as CSV: in long form, or else in wide form."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ..._errors import InputError
from ...grids import Solution
from .._columns import axes_in, read_columns, requested_keys, value_keys
from .._names import distinct_names, listed
from .._numbers import is_number
from .._request import Request, require_columns
from .._table import Table
from ..times import is_stamp, read_values, time_columns
from ._header import Header, find_header, first_row, without_header
from ._rows import read_table
from ._source import Text
from ._wide import is_wide_header, read_wide


def read_csv(text: Text, request: Request) -> Solution:
    header = _long_header(text, request, least_axes=2)
    if header is None and not (request.axes and len(request.axes) > 2):
        header, wide = _long_header(text, request, least_axes=1), first_row(text, is_wide_header)
        if wide and not (header and header.start < wide.start):
            return read_wide(text, wide, request)
    if header is not None and request.axes:
        request.notes.append("--axes is not used: the header names the columns.")
    if header is None and text.top[0].startswith("# Created by Octave"):
        raise InputError("It is in Octave's own text format. Save it again with save -v7.")
    if not (header := header or (without_header(text, request.axes) if request.axes else None)):
        raise InputError(
            "It has no header with columns for t, x and the values, as long form needs. Name "
            "other columns with --t-key and --x-key, or if there is no header with --axes t,x,u."
        )
    require_columns(len(header.names))
    axes = axes_in(distinct_names(header.names), request)
    return read_columns(_numbers(read_table(text, header, request), axes, request), request, axes)


def _long_header(text: Text, request: Request, least_axes: int) -> Header | None:
    def axes_among(names: Sequence[str]) -> list[int] | None:
        if len(names) < 3 or any(map(is_number, names)) or is_wide_header(names):
            return None
        axes = axes_in(names := distinct_names(names), request)
        is_header = "t" in axes and len(axes) >= least_axes
        return [names.index(key) for key in axes.values()] if is_header else None

    return find_header(text, axes_among)


def _numbers(table: Table, axes: dict[str, str], request: Request) -> dict[str, np.ndarray]:
    """The columns that may be needed, in the file's order. Dates become seconds."""
    others = [key for key in table.columns if key not in axes.values()]
    times = time_columns(table, others, axes["t"])
    others = [key for key in others if key not in times.values()]
    keys = [key for key in value_keys(others, axes) if table.has_numbers(key)]
    keys = [key for key in keys if not any(map(is_stamp, table.cells(key, 9)))]
    request.notes.extend(table.notes)
    unread = [key for key in others if key not in keys and not key.startswith("[column")]
    if unread and not request.fields:
        request.notes.append(f"These columns are not read: {listed(unread)}.")
    space = [key for name, key in axes.items() if name != "t"]
    needed = [*space, *(requested_keys(others, request) or keys)]
    t, found = read_values(table, times, needed, request.notes, space)
    found[axes["t"]] = t
    with suppress(InputError):  # The other columns may be axes, but need not be readable.
        found |= table.numbers([key for key in keys if key not in found], measured=None)
    return {key: found[key] for key in table.columns if key in found}
