"""A solution as CSV: in long form, or else in wide form."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

from ..._errors import InputError
from ...grids import Solution
from .._columns import axes_in, read_columns, requested_keys, value_keys
from .._names import listed
from .._request import Request
from ._cells import is_number, read_numbers
from ._dates import is_date, seconds_of
from ._rows import MOST_COLUMNS, Header, find_header, first_row, is_moment, read_rows
from ._wide import is_wide_header, read_wide

Cells = Mapping[str, Sequence[str]]


def read_csv(lines: Sequence[str], request: Request) -> Solution:
    header = _long_header(lines, request, least_axes=2)
    if header is None and not (request.axes and len(request.axes) > 2):
        header, wide = _long_header(lines, request, least_axes=1), first_row(lines, is_wide_header)
        if wide and not (header and header.start < wide.start):
            return read_wide(lines, wide, request)
    if header is not None and request.axes:
        request.notes.append("--axes is not used: the header names the columns.")
    header = header or _given_header(lines, request)
    axes = axes_in(header.names, request)
    at_axes = [header.names.index(key) for key in axes.values()]

    def is_data(cells: Sequence[str]) -> bool:
        return any(is_number(cells[k]) or is_date(cells[k]) for k in at_axes if k < len(cells))

    numbers, rows = read_rows(lines, header, is_data, request.notes)
    cells = dict(zip(header.names, zip(*rows, strict=True), strict=True))
    return read_columns(_numbers(cells, numbers, axes, request), request, axes)


def _is_row(cells: list[str]) -> bool:
    return sum(map(is_moment, cells)) >= max(3, len([*filter(None, cells)]) / 2)


def _long_header(lines: Sequence[str], request: Request, least_axes: int) -> Header | None:
    def is_header(names: list[str]) -> bool:
        if (
            not 3 <= len(names) <= MOST_COLUMNS
            or any(map(is_number, names))
            or is_wide_header(names)
        ):
            return False
        axes = axes_in(names, request)
        return "t" in axes and len(axes) >= least_axes

    return find_header(lines, is_header, lambda cells, _: _is_row(cells))


def _given_header(lines: Sequence[str], request: Request) -> Header:
    names = [*(request.axes or ())]
    if first := first_row(lines, lambda cells: len(cells) == len(names) and _is_row(cells)):
        return Header(first.start - 1, first.separator, names)
    if lines[0].startswith("# Created by Octave"):
        raise InputError("It is in Octave's own text format. Save it again with save -v7.")
    raise InputError(
        "It has no header with columns for t, x and the values, as CSV in long form needs. Name "
        "other columns with --t-key and --x-key, or if there is no header with --axes t,x,u."
    )


def _numbers(
    cells: Cells, lines: Sequence[int], axes: Mapping[str, str], request: Request
) -> dict[str, np.ndarray]:
    """The columns that may be needed, in the file's order. Dates become seconds."""
    others = [key for key in cells if key and key not in axes.values()]
    keys = [key for key in value_keys(others, axes) if any(map(is_number, cells[key]))]
    keys = [key for key in keys if not any(map(is_date, cells[key][:9]))]
    if not request.fields and (unread := [key for key in others if key not in keys]):
        request.notes.append(f"These columns are not read: {listed(unread)}.")
    found = {}
    if any(map(is_date, times := cells[axes["t"]][:9])):
        request.notes.append(
            f"{axes['t']} holds dates such as {times[0]}, read in seconds from the first."
        )
        found[axes["t"]] = seconds_of(cells[axes["t"]], axes["t"], lines)
        for row in np.flatnonzero(np.isnan(found[axes["t"]])).tolist():
            raise InputError(f"On line {lines[row]}, the date is missing. Fill it in.")

    def read(wanted: Sequence[str]) -> dict[str, np.ndarray]:
        chosen = {key: cells[key] for key in (*axes.values(), *wanted) if key not in found}
        every = found | read_numbers(chosen, lines, request.decimal)
        return {key: every[key] for key in cells if key in every}

    needed = requested_keys(others, request) or keys
    if {*keys} - {*needed}:
        with suppress(InputError):  # The others may be axes, but need not be readable.
            return read([*keys, *needed])
    return read(needed)
