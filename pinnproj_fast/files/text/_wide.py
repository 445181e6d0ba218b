"""CSV in wide form: a row for each time and a column for each place, or the other way round."""

import re
from collections.abc import Sequence

import numpy as np

from ..._errors import InputError
from ...grids import Solution
from .._assembly import assemble
from .._geometry import Coordinate
from .._names import axis_loosely_named, axis_named, is_time, unit_in
from .._request import Request, require_room
from ._cells import is_number, read_numbers
from ._dates import is_date, seconds_of
from ._rows import Header, is_moment, read_rows

_LEAST_COLUMNS = 3
# As in "x=0.25", "u(t=0.5)" and "T (K) at x = 0.1 m".
_LABELLED = re.compile(r"(.*?)(?<![^\W_])([^\W\d_]+) ?= ?([-+]?[\d.,]*\d(?:[eE][-+]?\d+)?)(\D*)")


def is_wide_header(cells: list[str]) -> bool:
    """A name or nothing, and then only coordinates."""
    cells = cells[_has_index(cells) :]
    corner, *rest = [*cells[:1], *filter(None, cells[1:])] or [""]
    is_named = not corner or _axis_of(re.split(r"[\\/]", corner)[0]) or len(corner.split()) == 1
    return (
        len(rest) >= _LEAST_COLUMNS
        and bool(is_named)
        and not (is_moment(corner) or corner.startswith(("#", "%")) or "=" in corner)
        and (sum(map(is_moment, rest)) > 0.7 * len(rest) or all(map(_label, rest)))
    )


def read_wide(lines: Sequence[str], header: Header, request: Request) -> Solution:
    request.choose_sample(1)
    numbers, rows = read_rows(lines, header, lambda cells: is_moment(cells[0]), request.notes)
    if _has_index(header.names):
        header, rows = header._replace(names=header.names[1:]), [row[1:] for row in rows]
    require_room(len(rows) * len(header.names))
    columns = {key: cells for key, *cells in zip(header.names, *rows, strict=True) if key}
    corner, first = header.names[0], [row[0] for row in rows]
    names = [key for key in header.names[1:] if key]
    for k in (k for k, key in enumerate(header.names) if k and not key and rows[0][k]):
        raise InputError(f"Its column {k + 1} has values, but no coordinate above them. Add it.")
    labels = [found for name in names if (found := _label(name))]
    if len({(found[1], found[2], found[4]) for found in labels}) > 1:
        raise InputError(
            "It is in wide form, with several fields. Save each by itself, or in long form."
        )
    along = [found[3] for found in labels] or names
    across = labels[0][2] if labels else "".join(re.split(r"[\\/]", corner)[1:2])
    down = corner if labels or unit_in(corner) else re.split(r"[\\/]", corner)[0]
    time_is_down = _time_is_down(down, across, first, along, request)
    texts = {
        "the first column": (first, numbers),
        "the header": (along, [header.start] * len(along)),
    }
    dated = "the first column" if time_is_down else "the header"
    body = {name: columns[name] for name in names}
    values = np.stack([*read_numbers(body, numbers, request.decimal).values()], axis=-1)
    coordinates = {}
    for (place, (cells, at)), key in zip(texts.items(), (down, across), strict=True):
        name = "t" if place == dated else "x"
        if name == "t" and is_date(cells[0]):
            request.notes.append(f"The dates in {place} are read in seconds from the first.")
            x = seconds_of(cells, place, at)
        else:
            x = read_numbers({place: cells}, at, request.decimal)[place]
        coordinates[name] = Coordinate(key or name, x, unit_in(key))
        request.notes.append(
            f"In this wide form, {place} gives {name}, from {x[0]:g} to {x[-1]:g}."
        )
    field = labels[0][1].strip(" (_[@").removesuffix(" at") if labels else ""
    key = field or next(iter(request.fields.values()), "u")
    fields = {key: values if time_is_down else values.T}
    return assemble({name: coordinates[name] for name in "tx"}, fields, request)


def _has_index(names: list[str]) -> bool:
    """Whether pandas has put its row numbers before the first axis."""
    return len(names) > 1 and not names[0] and "=" not in names[1] and bool(_axis_of(names[1]))


def _label(cell: str) -> re.Match[str] | None:
    found = _LABELLED.fullmatch(cell) if len(cell) < 200 else None
    return found if found and _axis_of(found[2]) and is_number(found[3]) else None


def _axis_of(name: str) -> str | None:
    return "t" if is_time(name) else axis_named(name) or axis_loosely_named(name)


def _time_is_down(
    down: str, across: str, first: Sequence[str], along: Sequence[str], request: Request
) -> bool:
    if request.axes:
        return request.axes[0] == "t"
    for name in (name for name, key in request.keys.items() if key in (down, across)):
        return (name == "t") == (request.keys[name] == down)
    if is_date(first[0]) or is_date(along[0]):
        return is_date(first[0])
    if _axis_of(across) or _axis_of(down):
        return _axis_of(across) != "t" if _axis_of(across) else _axis_of(down) == "t"
    raise InputError(
        "It is in wide form, but does not say which way time runs. Give --axes t,x if each row is "
        "a time, or --axes x,t if each row is a place."
    )
