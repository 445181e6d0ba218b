"""Which of a file's arrays are the axes and the fields, and in what order their axes run."""

from collections.abc import Iterator, Mapping
from itertools import permutations, product
from math import prod
from typing import NamedTuple

import numpy as np

from .._errors import InputError
from ..equations import AXIS_NAMES
from ..grids import Solution
from ._assembly import assemble
from ._catalog import Catalog, Entry
from ._request import Request, axis_named, bare, find_key, listed, require_room

_MOST_COMPONENTS = 16

# What each dimension of an array is: an axis, "sample", "field", or None if its length is one.
Layout = tuple[str | None, ...]


class Axis(NamedTuple):
    key: str
    values: np.ndarray
    dimension: str | None = None
    mesh: tuple[tuple[int, ...], int] | None = None  # A mesh's shape, and along which it varies.


def read_arrays(catalog: Catalog, request: Request) -> Solution:
    entries = catalog.entries
    axes, taken = _find_axes(entries, request)
    keys = [key for key, entry in entries.items() if key not in taken and _rank(entry) > 1]
    parts = [key.partition(":")[0] for key in request.fields.values()]
    known = {bare(key).lower() for key in keys}
    if parts and all(bare(part).lower() in known for part in parts):  # Read no more than those.
        keys = list(dict.fromkeys(find_key(part, keys) for part in parts))
    layouts = {key: list(_layouts(entries[key], axes, request)) for key in keys}
    fitting = {
        key: _choose(key, found, catalog, request) for key, found in layouts.items() if found
    }
    if not fitting:
        lengths = ", ".join(f"{axis.key} has {axis.values.size}" for axis in axes.values())
        shapes = listed([f"{key} {entries[key].shape}" for key in keys])
        raise InputError(
            f"No array fits its axes: {lengths}, and the arrays are {shapes}. Name the axes with "
            "--t-key and --x-key, and the order with --axes."
        )
    # Of fields on different grids, take those with the most axes.
    grids = {key: _grid_of(entries[key], layout) for key, layout in fitting.items()}
    grid = max(grids.values(), key=len)
    fitting = {key: layout for key, layout in fitting.items() if grids[key] == grid}
    sizes = [dict(zip(layout, entries[key].shape, strict=True)) for key, layout in fitting.items()]
    count = sum(size.get("field", 1) for size in sizes)
    require_room(count * prod(grid.values()), count)
    sample = 0
    if not catalog.has_chosen_sample:
        sample = choose_sample(min(size.get("sample", 1) for size in sizes), request)
    fields: dict[str, np.ndarray] = {}
    for key, layout in fitting.items():
        fields |= _read_field(key, entries[key], layout, sample)
        order = ", ".join(axes[role].key if role in axes else role for role in layout if role)
        request.notes.append(f"{key} {entries[key].shape} is read as ({order}).")
    return assemble({name: axes[name].values for name in grid}, fields, request)


def choose_sample(count: int, request: Request) -> int:
    if request.sample is None and count > 1:
        request.notes.append(f"This is sample 0 of {count}. Choose another with --sample.")
    if (request.sample or 0) >= count:
        raise InputError(f"It has no sample {request.sample}. Give --sample from 0 to {count - 1}.")
    return request.sample or 0


def _rank(entry: Entry) -> int:
    return sum(length > 1 for length in entry.shape)


def _find_axes(entries: Mapping[str, Entry], request: Request) -> tuple[dict[str, Axis], set[str]]:
    axes, taken = {}, {key for key in entries if key.endswith(("_bnds", "_bounds"))}
    given = {a: find_key(k, list(entries)) for a, k in request.keys.items() if isinstance(k, str)}
    for name in AXIS_NAMES:
        if name in request.keys and name not in given:
            axes[name] = Axis(name, np.ravel(request.keys[name]))
            continue
        named = [key for key, entry in entries.items() if (entry.axis or axis_named(key)) == name]
        keys = [given[name]] if name in given else [k for k in named if k not in given.values()]
        found = [axis for key in keys if (axis := _as_axis(key, entries[key]))]
        taken |= {axis.key for axis in found}
        if len(found) > 1 and not all(np.array_equal(a.values, found[0].values) for a in found):
            found = [axis for axis in found if axis.key == name] or found
            if len(found) > 1:
                keys = [axis.key for axis in found]
                raise InputError(
                    f"Any of {listed(keys)} could be {name}. Choose with --{name}-key."
                )
        if found:
            axes[name] = max(found, key=lambda axis: axis.mesh is not None)
        elif name in given:
            raise InputError(f"{given[name]} is not a row of coordinates. Change --{name}-key.")
    for name in ["t"] * ("t" not in axes) + ["x"] * (not axes.keys() - {"t"}):
        shapes = listed([f"{key} {entry.shape}" for key, entry in entries.items()])
        raise InputError(
            f"It has no array that is named like the axis {name}. Name one with --{name}-key, "
            f"which for NPY is a file. It has: {shapes}."
        )
    return axes, taken


def _as_axis(key: str, entry: Entry) -> Axis | None:
    """A row of coordinates, or a mesh that varies along one dimension."""
    if not _rank(entry):
        return None
    require_room(prod(entry.shape))
    values = entry.read((slice(None),) * len(entry.shape))
    if _rank(entry) == 1:
        along = int(np.argmax(entry.shape))
        return Axis(key, values.ravel(), entry.dimensions[along] if entry.dimensions else None)
    varying = [k for k in range(values.ndim) if np.diff(values, axis=k).any()]
    if len(varying) != 1:
        return None
    row = np.moveaxis(values, varying[0], 0).reshape(entry.shape[varying[0]], -1)[:, 0]
    return Axis(key, row, mesh=(entry.shape, varying[0]))


def _layouts(entry: Entry, axes: Mapping[str, Axis], request: Request) -> Iterator[Layout]:
    """Those that fit the lengths, with the fewest axes that have an entry too many."""
    long = [k for k, length in enumerate(entry.shape) if length > 1]
    found: dict[Layout, int] = {}
    for roles in _orders(entry, long, axes, request):
        at = dict(zip(long if len(roles) == len(long) else range(len(roles)), roles, strict=True))
        spare = [axes[role].values.size - entry.shape[k] for k, role in at.items() if role in axes]
        fits = {*spare} <= {0, 1} and len(spare) > 1 and "t" in roles
        for k, role in at.items():
            if role in axes and (mesh := axes[role].mesh) and not request.axes:
                lead = len(entry.shape) - len(mesh[0])  # A mesh may cover space alone.
                fits &= entry.shape[lead:] != mesh[0] or k == lead + mesh[1]
            fits &= role != "field" or entry.shape[k] <= _MOST_COMPONENTS
        if fits:
            found[tuple(at.get(k) for k in range(len(entry.shape)))] = sum(spare)
    return (layout for layout, spare in found.items() if spare == min(found.values()))


def _orders(
    entry: Entry, long: list[int], axes: Mapping[str, Axis], request: Request
) -> Iterator[tuple[str, ...]]:
    """Candidates, with (sample, t, x, y, z, field) first."""
    by_dimension = {axis.dimension or axis.key: name for name, axis in axes.items()}
    if request.axes:
        roles = {*axes, "sample", "field"}
        if len(request.axes) in (len(long), len(entry.shape)) and {*request.axes} <= roles:
            yield tuple(request.axes)
    elif entry.dimensions and by_dimension.keys() & entry.dimensions:
        named = [by_dimension.get(entry.dimensions[k]) for k in long]
        others = ["sample"] * (named[0] is None) + ["field"] * (named[-1] is None)
        if named.count(None) == len(others):
            yield tuple(name or others.pop(0) for name in named)
    else:
        for lead, trail in product(((), ("sample",)), ((), ("field",))):
            if len(lead + trail) + len(axes) == len(long):
                yield from ((*lead, *order, *trail) for order in permutations(axes))


def _choose(key: str, layouts: list[Layout], catalog: Catalog, request: Request) -> Layout:
    orders = [",".join(filter(None, layout)) for layout in layouts]
    is_natural = [role for role in layouts[0] if role in AXIS_NAMES] == sorted(
        role for role in layouts[0] if role in AXIS_NAMES
    )
    if len(layouts) == 1 or (catalog.is_time_first and is_natural):
        return layouts[0]
    if (catalog.kind, key) == ("NPZ", "u") and is_natural and {x[0] for x in layouts} == {"t"}:
        request.notes.append(
            f"The lengths leave the order in space open. It is taken to be {orders[0]}, as in the "
            "files that pinnproj writes. Otherwise give --axes."
        )
        return layouts[0]
    raise InputError(
        f"The order of the axes of {key} {catalog.entries[key].shape} is ambiguous, since lengths "
        f"agree. Say which with --axes {' or --axes '.join(orders[:4])} (axes= in Python)."
    )


def _grid_of(entry: Entry, layout: Layout) -> dict[str, int]:
    return {name: entry.shape[layout.index(name)] for name in AXIS_NAMES if name in layout}


def _read_field(key: str, entry: Entry, layout: Layout, sample: int) -> dict[str, np.ndarray]:
    index = tuple(0 if r is None else sample if r == "sample" else slice(None) for r in layout)
    kept = [role for role in layout if role not in (None, "sample")]
    order = [kept.index(role) for role in (*AXIS_NAMES, "field") if role in kept]
    values = entry.read(index).transpose(order)
    if "field" not in kept:
        return {key: values}
    return {f"{key}:{k}": values[..., k] for k in range(values.shape[-1])}
