"""In what order an array's dimensions run, from their names or else from their lengths."""

from collections.abc import Collection, Iterator, Mapping
from itertools import permutations, product
from math import prod

import numpy as np

from ..._errors import InputError
from ...equations import AXIS_NAMES
from ...grids import MAX_VALUES
from .._names import axis_loosely_named, axis_named, bare
from .._request import Request
from ._axes import LOOSE, Axis, as_axis, counts, curved_meshes, keys_of, role_named
from ._catalog import Catalog, Entry

_MOST_COMPONENTS = 16

# What each dimension of an array is: an axis, "sample", "field", or None if its length is one.
Layout = tuple[str | None, ...]


def layouts_of(
    entry: Entry, axes: Mapping[str, Axis], others: Collection[str], request: Request
) -> list[Layout]:
    """Those that use all the axes, and leave the fewest of these with an entry too many.

    ``others`` are the dimensions of the axes that the file has besides.
    """
    found = {}
    for layout in _orders(entry, axes, others, request):
        lengths = [(role, n) for role, n in zip(layout, entry.shape, strict=True) if role]
        spare = [axes[role].values.size - n for role, n in lengths if role in axes]
        if (
            len(spare) == len(axes)
            and {*spare} <= {0, 1}
            and layout.count("sample") <= 1
            and all(role != "field" or n <= _MOST_COMPONENTS for role, n in lengths)
            and (layout[0] == "t" or not entry.is_time_first)
            and (request.axes or _follows_meshes(entry.shape, layout, axes))
        ):
            found[layout] = sum(spare)
    return [layout for layout, spare in found.items() if spare == min(found.values())]


def _orders(
    entry: Entry, axes: Mapping[str, Axis], others: Collection[str], request: Request
) -> Iterator[Layout]:
    """Candidates, with (sample, t, x, y, z, field) first."""
    long = [k for k, length in enumerate(entry.shape) if length > 1]

    def spread(roles: Collection[str]) -> Layout:
        return tuple(map(dict(zip(long, roles, strict=True)).get, range(len(entry.shape))))

    names = entry.dimensions or ()
    by_dimension = {axis.dimension or bare(axis.key): name for name, axis in axes.items()}
    if request.axes:
        parts = ["field" for name in names if role_named(name) == "field"]
        for roles in ([*request.axes], [*request.axes, *parts]):
            if {*roles} <= {*axes, "sample", "field"} and len(roles) in (
                len(long),
                len(entry.shape),
            ):
                yield spread(roles) if len(roles) == len(long) else tuple(roles)
                return
    elif (by_dimension.keys() | {*others}) & {*names}:
        if not any(names[k] in others for k in long):
            last = max((k for k, name in enumerate(names) if name in by_dimension), default=0)
            yield tuple(
                by_dimension.get(name)
                or (None if n == 1 else role_named(name) or ("field" if k > last else "sample"))
                for k, (name, n) in enumerate(zip(names, entry.shape, strict=True))
            )
    else:
        for lead, trail in product(((), ("sample",)), ((), ("field",))):
            if len(lead + trail) + len(axes) == len(long):
                yield from (spread((*lead, *order, *trail)) for order in permutations(axes))


def _follows_meshes(shape: tuple[int, ...], layout: Layout, axes: Mapping[str, Axis]) -> bool:
    """A mesh over space, or over space and time, shows where its own axis lies."""
    for name, axis in axes.items():
        if axis.mesh is None:
            continue
        lengths, along = [n for n in axis.mesh[0] if n > 1], axis.mesh[1]
        along -= axis.mesh[0][:along].count(1)
        for covered in (axes.keys(), axes.keys() - {"t"}):
            places = [k for k, role in enumerate(layout) if role in covered]
            if [shape[k] for k in places] == lengths and layout[places[along]] != name:
                return False
    return True


def choose_layout(key: str, layouts: list[Layout], catalog: Catalog, request: Request) -> Layout:
    orders = [",".join(filter(None, layout)) for layout in layouts]
    roles = [role for role in layouts[0] if role in AXIS_NAMES]
    is_natural = roles == sorted(roles)
    if len(layouts) == 1 or (catalog.has_fixed_order and is_natural):
        return layouts[0]
    if (catalog.kind, key) == ("NPZ", "u") and is_natural and {x[0] for x in layouts} == {"t"}:
        request.notes.append(
            f"The lengths leave the order in space open. It is taken to be {orders[0]}, as in the "
            "files that pinnproj writes. Otherwise give --axes."
        )
        return layouts[0]
    raise InputError(
        f"The order of the axes of {key} {catalog.entries[key].shape} is ambiguous, since lengths "
        f"agree. Say which with --axes {' or --axes '.join(orders[:6])} (axes= in Python)."
    )


def refuse_hidden_axes(
    key: str, layout: Layout, axes: Mapping[str, Axis], catalog: Catalog, request: Request
) -> None:
    """Stops where a dimension that would be taken for samples or fields may be one in space."""
    entry = catalog.entries[key]
    free = next((name for name in AXIS_NAMES if name not in axes), None)
    if request.axes or catalog.has_fixed_order or free is None:
        return
    for k, (role, length) in enumerate(zip(layout, entry.shape, strict=True)):
        name = entry.dimensions[k] if entry.dimensions else ""
        if role not in ("sample", "field") or role_named(name) or name in catalog.labels:
            continue
        if role == "sample" and request.sample is not None:
            continue
        # A mesh has fewer dimensions than the field, which runs over time too.
        along = {
            other: x
            for other, x in catalog.entries.items()
            if name in (x.dimensions or ()) and len(x.shape) < len(entry.shape)
        }
        for mesh in curved_meshes(along, AXIS_NAMES[1:]):
            raise InputError(
                f"Its coordinate {mesh} varies along several dimensions, so the mesh is curved. "
                f"Interpolate the values onto a grid. If {name} runs over {role}s, give --axes "
                f"{','.join(filter(None, layout))}."
            )
        source = _coordinates_for(name, length, axes, catalog.entries)
        if source or axis_named(name) or axis_loosely_named(name):
            remedy = f"give --{free}-key {source}" if source else f"add its coordinates ({free}=)"
            raise InputError(
                f"The dimension {name or k} of {key} {entry.shape} may be a {free} axis that is "
                f"missing. If it is, {remedy}. If it runs over {role}s, give --axes "
                f"{','.join(filter(None, layout))}."
            )


def _coordinates_for(
    dimension: str, length: int, axes: Mapping[str, Axis], entries: Mapping[str, Entry]
) -> str | None:
    """The key of an array that could hold those of a dimension."""
    used = keys_of(axes)
    for key, entry in entries.items():
        fits = dimension in (entry.dimensions or ()) if dimension else length in entry.shape
        is_sample = role_named(key) or entry.text("standard_name") == "realization"
        if not fits or length < 3 or key in used or is_sample or prod(entry.shape) > MAX_VALUES:
            continue
        axis = as_axis(key, entry, LOOSE, False)
        if axis is None or axis.values.size != length or axis.values.dtype.kind not in "fiu":
            continue
        steps = np.diff(axis.values.astype(float))
        is_index = counts(axis.values) and not entry.text("units")
        is_along = (axis.dimension or "") == dimension
        if is_along and ((steps > 0).all() or (steps < 0).all()) and not is_index:
            return key
    twins = [x.key for name, x in axes.items() if name != "t" and x.values.size == length]
    return twins[0] if twins and not dimension else None
