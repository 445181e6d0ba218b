"""A solution in long form: a column for each axis and each field, and a row for each point."""

import re
from collections.abc import Mapping, Sequence
from math import prod

import numpy as np

from .._errors import InputError
from ..equations import AXIS_NAMES
from ..grids import Solution
from ._assembly import assemble
from ._geometry import Coordinate
from ._names import (
    axis_loosely_named,
    axis_named,
    bare,
    find_key,
    is_time,
    listed,
    may_be_time,
    several_could_be,
    unit_in,
    without_unit,
)
from ._request import Request, require_room
from ._scattered import NotAGrid, count_distinct, onto_grid, spanning_axes

Columns = Mapping[str, np.ndarray]

_COUNTERS = re.compile(
    r"\[column \d+\]|index|id|row|unnamed: 0|time_? ?step|step|iter(ation)?|frame"
    r"|(point|node|cell)_? ?(id|number)|vtk\w+|arc_length"
)
# These stay fields even where they are uniform, as the velocity of a fluid at rest.
_USUAL_FIELDS = re.compile(r"[uvwhp]|.*:\d")


def axes_in(header: Sequence[str], request: Request) -> dict[str, str]:
    """The column of each axis that has one. Empty if one that the user has named is missing."""
    axes = {}
    for name, key in request.keys.items():
        try:
            axes[name] = find_key(key, header, by_position=True)
        except InputError:
            return {}
    for name in (name for name in AXIS_NAMES if name not in axes):
        free = [key for key in header if key not in (*axes.values(), *request.fields.values())]
        named = [key for key in free if axis_named(key) == name]
        if name == "t":  # Beside another time, T is a temperature.
            clocks = [key for key in free if is_time(key) and not _may_be_temperature(key)]
            named = [key for key in named if key in clocks] or clocks or named
            named = named or [key for key in free if may_be_time(key, is_sure=True)][:1]
        named = [key for key in named if bare(key).lower() == name] or named
        if len(named := [key for key in named if bare(key) == name] or named) > 1:
            raise several_could_be(name, named)
        if named:
            axes[name] = named[0]
    radii = [key for key in header if bare(key).lower() == "r" and key not in axes.values()]
    if radii and axes.keys() == {"t", "z"}:
        axes["x"] = radii[0]
    loose = [key for key in header if axis_loosely_named(key) and key not in axes.values()]
    if len(loose) == 1 and axes.keys() == {"t"}:
        axes["x"] = loose[0]
    return {name: axes[name] for name in AXIS_NAMES if name in axes}


def _may_be_temperature(key: str) -> bool:
    return bare(key) == "T" or unit_in(key).lower() in ("k", "°c", "degc", "°f", "degf")


def value_keys(header: Sequence[str], axes: Mapping[str, str]) -> list[str]:
    return [
        key for key in header if key not in axes.values() and not _COUNTERS.fullmatch(key.lower())
    ]


def requested_keys(header: Sequence[str], request: Request) -> list[str]:
    """The columns of the fields that the user has named, if each has one."""
    try:
        return [find_key(key, header, by_position=True) for key in request.fields.values()]
    except InputError:  # A complex field or a vector has no column of its own name.
        return []


def read_columns(
    columns: Columns, request: Request, axes: Mapping[str, str] | None = None
) -> Solution:
    if not all(isinstance(key, str) for key in request.keys.values()):
        raise InputError("Its columns hold its own axes. Give their keys, not their values.")
    request.choose_sample(1)
    axes = dict(axes or axes_in(list(columns), request))
    if "t" not in axes:
        raise InputError(f"It has no time among {listed([*columns])}. Name it with --t-key.")
    if "t" not in request.keys and _may_be_temperature(axes["t"]):
        _require_frames(columns, axes)
    axes = _without_values(columns, _with_unnamed(columns, axes, request), request)
    points = {name: columns[key] for name, key in axes.items()}
    space = spanning_axes({k: x for k, x in points.items() if k != "t"}, axes, request)
    keys = requested_keys([*columns], request) or value_keys([*columns], axes)
    if not keys:
        raise InputError(
            f"It has no column of numbers besides the axes: {listed([*columns])}. Add one."
        )
    require_room(len(points["t"]) * len(keys))
    stacked = np.stack([columns[key] for key in keys], axis=-1)
    try:
        coords, values = onto_grid({"t": points["t"], **space}, stacked)
    except NotAGrid as error:
        taken = listed([*axes.values()])
        raise InputError(f"{error} If {taken} are not its axes, give --t-key or --x-key.") from None
    fields = {key: values[..., k] for k, key in enumerate(keys)}
    if not request.fields:
        fields = {key: u for key, u in fields.items() if _is_field(key, u)} or fields
        if unread := [key for key in columns if key and key not in (*fields, *axes.values())]:
            request.notes.append(
                f"These columns are taken for parameters or counters, and are not read: "
                f"{listed(unread)}. To read one, name it with --field."
            )
    require_room(0, len(fields))
    request.notes.append(
        f"The columns {listed([*(axes[name] for name in coords), *fields])} are read."
    )
    coordinates = {
        name: Coordinate(axes[name], x, unit_in(axes[name])) for name, x in coords.items()
    }
    return assemble(coordinates, fields, request, without_unit)


def _require_frames(columns: Columns, axes: Mapping[str, str]) -> None:
    """A time comes again at each place, which a temperature does not."""
    times, *places = (count_distinct([columns[key]]) for key in axes.values())
    fewest = min((count for count in places if count > 1), default=1)  # A y may hold values.
    if times * fewest > 2 * len(columns[axes["t"]]):
        raise InputError(
            f"It has no time, since {axes['t']} does not come in frames. Add a column of times, or "
            "name it with --t-key."
        )


def _with_unnamed(columns: Columns, axes: dict[str, str], request: Request) -> dict[str, str]:
    """The columns after t are axes, whatever their names, if the rows count through their grid."""
    keys, rows = list(columns), len(columns[axes["t"]])
    named = [columns[key] for key in axes.values()]
    is_whole = len(axes) > 1 and prod(count_distinct([column]) for column in named) == rows
    if count_distinct(named[:1]) == 1:  # In one frame any column tells the rows apart, so names do.
        is_whole &= "x" in axes and not any(map(axis_loosely_named, keys[1:2]))
    for count in range(2, min(len(keys), len(AXIS_NAMES) + 1)) if not is_whole else ():
        leading = [columns[key] for key in keys[:count]]
        sizes = [count_distinct([column]) for column in leading]
        agrees = all(
            axes[name] == keys[AXIS_NAMES.index(name) % count] for name in ("t", *request.keys)
        )
        agrees &= {*keys[:count]} != {*axes.values()}
        is_grid = agrees and min(sizes[1:]) > 2 and prod(sizes) == rows == count_distinct(leading)
        if is_grid and (np.diff(np.lexsort(leading[::-1])) == 1).all():
            request.notes.append(f"The rows run through a grid of {listed(keys[:count])}.")
            return dict(zip(AXIS_NAMES, keys[:count], strict=False))
    if len(axes) == 1:
        raise InputError(
            f"It has no x among {listed(keys)}. Name it with --x-key. If it is in wide form, head "
            "each column with its place, as in x=0.25."
        )
    return axes


def _without_values(columns: Columns, axes: dict[str, str], request: Request) -> dict[str, str]:
    """A column named y or z holds values if the other axes already tell the rows apart."""
    open_ = [name for name in reversed(axes) if name not in ("t", *request.keys)]
    for name in sorted(open_, key=lambda name: -count_distinct([columns[axes[name]]])):
        others = {other: columns[key] for other, key in axes.items() if other != name}
        own, space = columns[axes[name]], [x for other, x in others.items() if other != "t"]
        if not space or count_distinct([*others.values()]) < count_distinct(
            [*others.values(), own]
        ):
            continue
        moves = count_distinct([*space, own]) > count_distinct(space)
        if moves or not value_keys(list(columns), axes):
            request.notes.append(f"{axes.pop(name)} holds values, and is no axis.")
    return axes


def _is_field(key: str, values: np.ndarray) -> bool:
    """One that is the same all over space is a parameter, and one that counts cells an index."""
    if _USUAL_FIELDS.fullmatch(bare(key)):
        return True
    frames = values.reshape(len(values), -1)
    levels = np.unique(frames[0])
    counts = levels[0] in (0, 1) and levels.size > 2 and (np.diff(levels) == 1).all()
    return not ((frames == frames[:, :1]).all() or (counts and (frames == frames[0]).all()))
