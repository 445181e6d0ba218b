"""CSV in wide form: a row for each time and a column for each place, or the other way round."""

import re
from collections.abc import Sequence

import numpy as np

from ..._errors import Faults, InputError
from ...grids import Solution
from .._assembly import assemble
from .._geometry import Coordinate
from .._names import axis_loosely_named, axis_named, is_time, unit_in
from .._numbers import is_number
from .._request import Request, require_room
from .._table import END, Table
from ..times import is_stamp, read_values
from ._header import Header, is_moment
from ._rows import read_table
from ._source import Text

_LEAST_COLUMNS = 3
# As in "x=0.25", "u(t=0.5)" and "T (K) at x = 0.1 m".
_LABELLED = re.compile(r"(.*?)(?<![^\W_])([^\W\d_]+) ?= ?([-+]?[\d.,]*\d(?:[eE][-+]?\d+)?)(\D*)")


def is_wide_header(cells: Sequence[str]) -> bool:
    """A name or nothing, and then only coordinates."""
    cells = cells[_has_index(cells) :]
    corner, *rest = [*cells[:1], *filter(None, cells[1:])] or [""]
    is_named = not corner or _axis_of(re.split(r"[\\/]", corner)[0]) or len(corner.split()) == 1
    return (
        len(rest) >= _LEAST_COLUMNS
        and bool(is_named)
        and not (is_moment(corner) or corner.startswith(("#", "%")) or "=" in corner)
        and (
            sum(is_number(x) or is_stamp(x) for x in rest) > 0.7 * len(rest)
            or all(map(_label, rest))
        )
    )


def read_wide(text: Text, header: Header, request: Request) -> Solution:
    request.choose_sample(1)
    start = int(_has_index(header.names))
    table = read_table(text, header._replace(keys=(start,)), request)
    request.notes.extend(table.notes)
    require_room(table.rows.size * len(header.names))
    (corner, first_key), *rest = [*zip(header.names, table.columns, strict=True)][start:]
    first, names = table.cells(first_key), [name for name, _ in rest if name]
    faults = Faults(table.faults)
    for k, (name, key) in enumerate(rest, start + 2):
        if not name and table.cells(key, 1):
            faults.append(f"Its column {k} has values, but no coordinate above them. Add it.")
    with faults.collected():
        body = table.numbers([key for name, key in rest if name], measured=None)
    faults.raise_all()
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
        "the first column": (first, table.rows),
        "the header": (along, np.full(len(along), header.start)),
    }
    dated = "the first column" if time_is_down else "the header"
    values = np.stack([*body.values()], axis=-1)
    coordinates = {}
    for (place, (cells, at)), key in zip(texts.items(), (down, across), strict=True):
        name = "t" if place == dated else "x"
        axis = Table({place: END.join(cells)}, at, row_word="line", **request.options())
        kind = "stamp" if name == "t" and is_stamp(cells[0]) else "number"
        x = read_values(axis, {kind: place}, [], request.notes)[0]
        coordinates[name] = Coordinate(key or name, x, unit_in(key))
        request.notes.append(
            f"In this wide form, {place} gives {name}, from {x[0]:g} to {x[-1]:g}."
        )
    field = labels[0][1].strip(" (_[@").removesuffix(" at") if labels else ""
    key = field or next(iter(request.fields.values()), "u")
    fields = {key: values if time_is_down else values.T}
    return assemble({name: coordinates[name] for name in "tx"}, fields, request)


def _has_index(names: Sequence[str]) -> bool:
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
    if is_stamp(first[0]) or is_stamp(along[0]):
        return is_stamp(first[0])
    if _axis_of(across) or _axis_of(down):
        return _axis_of(across) != "t" if _axis_of(across) else _axis_of(down) == "t"
    raise InputError(
        "It is in wide form, but does not say which way time runs. Give --axes t,x if each row is "
        "a time, or --axes x,t if each row is a place."
    )
