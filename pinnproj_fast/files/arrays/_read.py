"""From a catalog to a solution: the axes that its arrays fit best, and the fields on them."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np

from ..._errors import InputError
from ...equations import AXIS_NAMES
from ...grids import Solution
from .._assembly import assemble
from .._columns import read_columns
from .._names import axis_named, bare, find_key, listed, several_could_be
from .._request import Request, require_room
from ._axes import GIVEN, LOOSE, Axis, Candidates, candidate_axes, counts, curved_meshes, keys_of
from ._catalog import Catalog, Entry
from ._cf import auxiliary_keys, coordinate_of, declared_axis, measures_of
from ._frames import stack_frames
from ._layouts import Layout, choose_layout, layouts_of, refuse_hidden_axes
from ._nodes import unfold_nodes


class Reading(NamedTuple):
    """One choice of axes, and the arrays that fit it with their possible layouts."""

    axes: dict[str, Axis]
    fitting: dict[str, list[Layout]]
    spare: int  # How many of the axes have an entry too many.

    @property
    def merit(self) -> tuple[object, ...]:
        sure = [self.axes[name].certainty if name in self.axes else -1 for name in AXIS_NAMES]
        return len(self.axes), sure, -self.spare


def read_arrays(catalog: Catalog, request: Request) -> Solution:
    at_hand = {None, *request.keys, *map(axis_named, catalog.entries)}
    for key, reason in catalog.unreadable.items():
        if axis_named(key) not in at_hand or bare(key) in map(bare, request.fields.values()):
            raise InputError(f"Its array {key!r} {reason}")
    if (columns := columns_of(catalog, request.notes)) is not None:
        return read_columns(columns, request)
    catalog, candidates, reading = _best_reading(catalog, request)
    entries, axes = catalog.entries, reading.axes
    for key, found in reading.fitting.items():
        refuse_hidden_axes(key, found[0], axes, catalog, request)
    layouts = {key: choose_layout(key, x, catalog, request) for key, x in reading.fitting.items()}
    lengths = [[*zip(layout, entries[key].shape, strict=True)] for key, layout in layouts.items()]
    count = sum(prod(n for role, n in own if role == "field") for own in lengths)
    require_room(count * prod(n for role, n in lengths[0] if role in axes), count)
    samples = [n for own in lengths for role, n in own if role == "sample"]
    sample = 0 if catalog.has_chosen_sample else request.choose_sample(min(samples, default=1))
    fields: dict[str, np.ndarray] = {}
    for key, layout in layouts.items():
        fields |= _read_field(key, layout, sample, catalog)
        order = ", ".join(axes[role].key if role in axes else role for role in layout if role)
        request.notes.append(f"{key} {entries[key].shape} is read as ({order}).")
    _note_unread(catalog, reading, request)
    for name, axis in axes.items():
        if axis.certainty == LOOSE and counts(axis.values):
            request.notes.append(
                f"{axis.key} only counts, but is taken for {name}. If another array holds the "
                f"places, name it with --{name}-key."
            )
    axes, fields = unfold_nodes(axes, candidates, fields, request)
    coordinates = {
        name: coordinate_of(name, axis.key, axis.values, entries, request.notes)
        for name, axis in axes.items()
    }
    volumes = _cell_volumes(next(iter(layouts)), axes, entries)
    if volumes is not None:
        coordinates = {
            k: x._replace(geometry=x.geometry or "stored") for k, x in coordinates.items()
        }
    return assemble(coordinates, fields, request, bare, volumes)


def columns_of(catalog: Catalog, notes: list[str]) -> dict[str, np.ndarray] | None:
    """Those of a file that holds no grid, but only rows of one length."""
    entries = {key: entry for key, entry in catalog.entries.items() if entry.rank}
    sizes = {prod(entry.shape) for entry in entries.values()}
    if len(entries) < 2 or len(sizes) > 1 or any(map(_may_be_field, entries.values())):
        return None
    size = sizes.pop()
    times = [key for key, x in entries.items() if (declared_axis(key, x) or axis_named(key)) == "t"]
    frames = [x.shape[0] for x in stack_frames(entries).values() if x.is_time_first]
    if size in frames or (frames and not times):  # The rows are frames.
        return None
    require_room(len(entries) * size)
    columns = {key: entry.whole().ravel() for key, entry in entries.items()}
    for key in times:
        columns[key] = coordinate_of("t", key, columns[key], entries, notes).values
    return columns


def _best_reading(catalog: Catalog, request: Request) -> tuple[Catalog, Candidates, Reading]:
    candidates = candidate_axes(catalog.entries, request)
    readings = list(_readings(catalog.entries, candidates, request))
    if not readings and (stacked := stack_frames(catalog.entries)).keys() != catalog.entries.keys():
        catalog = replace(catalog, entries=stacked)
        request.notes.append("Each frame is an array of its own. They are read by their numbers.")
        candidates = candidate_axes(stacked, request)
        readings = list(_readings(stacked, candidates, request))
    if not readings:
        raise _nothing_fits(catalog, candidates)
    best = max(readings, key=lambda reading: reading.merit)
    for other in (reading for reading in readings if reading.merit == best.merit):
        for name in (x for x in best.axes if best.axes[x].key != other.axes[x].key):
            raise several_could_be(name, [best.axes[name].key, other.axes[name].key])
    return catalog, candidates, best


def _readings(
    entries: Mapping[str, Entry], candidates: Candidates, request: Request
) -> Iterator[Reading]:
    """Axes in space may be left out, since a workspace can hold a stray y or z."""
    keys = _field_keys(entries, request)
    options = [
        [*found, *[None] * (name != "t" and not any(x.certainty == GIVEN for x in found))]
        for name, found in candidates.items()
    ]
    every = [axis for found in candidates.values() for axis in found]
    for chosen in product(*options):
        axes = {name: axis for name, axis in zip(candidates, chosen, strict=True) if axis}
        if len(axes) < 2:
            continue
        others = {x.dimension or "" for x in every} - {x.dimension for x in axes.values()}
        # A dimension that is left over could be the axis that is left out.
        leaves_out = any(
            axis.certainty > LOOSE and axis.dimension is None
            for name in candidates.keys() - axes.keys()
            for axis in candidates[name]
        )
        taken = keys_of(axes)
        by_grid: dict[tuple[int, ...], dict[str, list[Layout]]] = {}
        for key in (key for key in keys if key not in taken):
            found = layouts_of(entries[key], axes, others, request)
            if leaves_out and not request.axes:
                found = [x for x in found if "sample" not in x and "field" not in x]
            if found:
                grid = tuple(entries[key].shape[found[0].index(name)] for name in axes)
                by_grid.setdefault(grid, {})[key] = found
        for grid, fitting in by_grid.items():
            yield Reading(axes, fitting, sum(x.values.size for x in axes.values()) - sum(grid))


def _may_be_field(entry: Entry) -> bool:
    return entry.rank > 1 or len(entry.dimensions or ()) > 1


def _field_keys(entries: Mapping[str, Entry], request: Request) -> list[str]:
    keys = [key for key, x in entries.items() if _may_be_field(x)]
    parts = [x if x in map(bare, keys) else x.partition(":")[0] for x in request.fields.values()]
    known = {bare(key).lower() for key in keys}
    if parts and all(bare(part).lower() in known for part in parts):  # Read no more than those.
        return list(dict.fromkeys(find_key(part, keys) for part in parts))
    auxiliary = auxiliary_keys(entries)
    return [key for key in keys if key not in auxiliary]


def _described(key: str, entry: Entry) -> str:
    names = entry.dimensions or ()
    along = f" along ({', '.join(names)})" * (len(names) > 1)
    return f"{key} {entry.shape}{along}"


def _nothing_fits(catalog: Catalog, candidates: Candidates) -> InputError:
    for key, reason in catalog.unreadable.items():
        if not any(map(_may_be_field, catalog.entries.values())):
            return InputError(f"Its array {key!r} {reason}")
    for key, entry in catalog.entries.items():
        if 0 in entry.shape and axis_named(key) == "t" and not candidates["t"]:
            return InputError(f"It has no frames: {key} is empty. Save it again, with some.")
    arrays = listed([_described(key, entry) for key, entry in catalog.entries.items()])
    if any(entry.is_time_first for entry in catalog.entries.values()):
        arrays += ". Each frame is an array of its own, and those are stacked here"
    for key in curved_meshes(catalog.entries, ["x"]) if candidates["t"] else ():
        return InputError(
            f"Its {key} varies along several dimensions, as on a mesh that is curved or moves. "
            "Interpolate the values onto a fixed grid, or name another axis with --x-key. It has: "
            f"{arrays}."
        )
    if not candidates["t"] or not any(candidates[name] for name in AXIS_NAMES[1:]):
        name = "x" if candidates["t"] else "t"
        return InputError(
            f"It has no array that is named like the axis {name}. Name one with --{name}-key, "
            f"which for NPY is a file. It has: {arrays}."
        )
    axes = [axis for found in candidates.values() for axis in found]
    lengths = ", ".join(f"{axis.key} has {axis.values.size}" for axis in axes)
    return InputError(
        f"No array fits its axes: {lengths}, and the arrays are {arrays}. Name the axes with "
        "--t-key, --x-key and --y-key, and the order with --axes."
    )


def _note_unread(catalog: Catalog, reading: Reading, request: Request) -> None:
    taken = {*keys_of(reading.axes), *reading.fitting}
    keys = [x for x in _field_keys(catalog.entries, request) if x not in taken]
    unread = listed([_described(key, catalog.entries[key]) for key in keys])
    if keys and request.fields and {bare(x) for x in keys} & {*map(bare, request.fields.values())}:
        raise InputError(
            f"{unread} is not on the grid of {listed([*reading.fitting])}. Read each by itself, "
            "or interpolate them onto one grid."
        )
    if keys and not request.fields:
        request.notes.append(
            f"These arrays are not on that grid, and are not read: {unread}. Choose with --field."
        )
    for key, reason in catalog.unreadable.items():
        request.notes.append(f"The array {key!r} is not read: it {reason}")


def _read_field(key: str, layout: Layout, sample: int, catalog: Catalog) -> dict[str, np.ndarray]:
    """Each of its components, with time first."""
    entry = catalog.entries[key]
    index = tuple(0 if r is None else sample if r == "sample" else slice(None) for r in layout)
    kept = [role for role in layout if role is not None and role != "sample"]
    order = sorted(range(len(kept)), key=lambda k: ("field", *AXIS_NAMES).index(kept[k]))
    values, parts = entry.read(index).transpose(order), kept.count("field")
    if values.dtype.kind in "Mm":
        raise InputError(f"{key} holds dates. Leave it out with --field.")
    along = entry.dimensions[layout.index("field")] if entry.dimensions and parts == 1 else ""
    if len({*(labels := catalog.labels.get(along, []))}) == len(values):
        return {f"{key}:/{label}": part for label, part in zip(labels, values, strict=True)}
    return {
        ":".join([key, *map(str, part)]): values[part] for part in np.ndindex(values.shape[:parts])
    }


def _cell_volumes(
    key: str, axes: Mapping[str, Axis], entries: Mapping[str, Entry]
) -> np.ndarray | None:
    space = [axis.dimension or "" for name, axis in axes.items() if name != "t"]
    measures = (entries[name] for name in measures_of(key, entries[key]) if name in entries)
    measure = next((x for x in measures if sorted(x.dimensions or ()) == sorted(space)), None)
    if measure is None or measure.dimensions is None:
        return None
    volumes = measure.whole().transpose([measure.dimensions.index(name) for name in space])
    return volumes if np.isfinite(volumes).all() and volumes.min() >= 0 < volumes.max() else None
