"""HDF5 as py-pde, Dedalus and The Well lay it out. Each gets names for its dimensions."""

import json
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import compress, product
from typing import Any

import numpy as np

from ..._errors import InputError
from ...grids import cell_centres
from .._request import Request
from ._catalog import COMPONENT, SAMPLE, Catalog, Entry, Index, as_text

Entries = dict[str, Entry]

_PY_PDE_RANKS = {"ScalarField": 0, "VectorField": 1, "Tensor2Field": 2}
# For each kind of grid: what its first axis is, and how many components a vector has.
_PY_PDE_GRIDS = {
    "PolarSymGrid": ("cylinder", 2),
    "CylindricalSymGrid": ("cylinder", 3),
    "SphericalSymGrid": ("sphere", 3),
}
# The names that Dedalus's curved coordinates usually have, in their fixed order.
_DEDALUS_GEOMETRIES = {
    ("phi", "r"): {"r": "polar"},
    ("z", "phi", "r"): {"r": "polar"},
    ("phi", "theta"): {"theta": "colatitude"},
    ("phi", "theta", "r"): {"theta": "colatitude", "r": "ball"},
}


def solver_layout(
    file: Any, entries: Entries, unreadable: dict[str, str], request: Request
) -> Catalog | None:
    if "field_attributes" in file.attrs and {"data", "times"} <= entries.keys():
        return Catalog("HDF5, py-pde's layout", _py_pde(file.attrs, entries))
    if "scales/sim_time" in entries:
        found = _dedalus(file, entries, unreadable)
        return Catalog("HDF5, Dedalus's layout", found, unreadable=unreadable)
    if "dimensions/time" in entries and "spatial_dims" in file["dimensions"].attrs:
        found = _the_well(file, entries, request)
        return Catalog("HDF5, The Well's layout", found, unreadable=unreadable)
    return None


def _axis(name: str, key: str, values: np.ndarray, edges: Any = None, **rest: Any) -> Entries:
    attributes = {"axis": name} | ({} if edges is None else {"bounds": f"{key}_bounds"})
    found = {key: Entry.of(values, key, attributes=attributes, **rest)}
    if edges is not None:
        found[f"{key}_bounds"] = Entry.of(np.column_stack([edges[:-1], edges[1:]]))
    return found


def _axis_names(keys: list[str]) -> list[str]:
    return keys if {*keys} <= {*"xyz"} else [*"xyz"][: len(keys)]


def _py_pde(attributes: Any, entries: Entries) -> Entries:
    """The grid is JSON within JSON. The data are times × components × cells."""
    described = json.loads(as_text(attributes["field_attributes"]))
    fields = json.loads(described["fields"]) if "fields" in described else [described]
    grid, data = json.loads(fields[0]["grid"]), entries["data"]
    shape, (geometry, size) = grid["shape"], _PY_PDE_GRIDS.get(grid["class"], (None, 0))
    if geometry is None:
        keys, spans = "xyz", grid.get("bounds") or [(0, count) for count in shape]
    else:
        radius = grid["radius"]
        keys, spans = "rz", [radius if np.ndim(radius) else (0, radius), grid.get("bounds_z")]
    if tuple(shape) != data.shape[-len(shape) :]:
        raise InputError(
            f"Its grid has the shape {shape}, and its data {data.shape}. Save it again."
        )
    count = min(int(attributes.get("data_length", data.shape[0])), data.shape[0])
    found = _axis("t", "times", entries["times"].whole()[:count])
    for k, (cells, span) in enumerate(zip(shape, spans, strict=False)):
        edges, own = np.linspace(span[0], span[1], cells + 1), None if k else geometry
        found |= _axis("xyz"[k], keys[k], cell_centres(span, cells), edges, geometry=own)
    dimensions = ("times", *keys[: len(shape)])
    for number, (name, part) in enumerate(_py_pde_parts(fields, size or len(shape))):
        read = partial(_frames, data, count, (number,) if "fields" in described else part)
        key = f"data/{name}"
        found[f"{key}_{number}" if key in found else key] = Entry((count, *shape), read, dimensions)
    return found


def _py_pde_parts(fields: list[Any], size: int) -> Iterator[tuple[str, tuple[int, ...]]]:
    for number, field in enumerate(fields):
        name = json.loads(field.get("label", "null")) or f"field{number}" * (len(fields) > 1) or "u"
        for part in product(range(size), repeat=_PY_PDE_RANKS[json.loads(field["class"])]):
            yield ":".join([name, *map(str, part)]), part


def _frames(data: Entry, count: int, part: tuple[int, ...], index: Index) -> np.ndarray:
    return data.read((slice(count), *part))[index]


def _dedalus(file: Any, entries: Entries, unreadable: dict[str, str]) -> Entries:
    """Each task is times × components × points, with a scale on each dimension in space."""
    found = _axis("t", "sim_time", entries["scales/sim_time"].whole())
    scales: dict[str, str] = {}
    for key, entry in entries.items():
        if not key.startswith("tasks/") or not entry.shape:
            continue
        if not np.all(entry.attributes.get("grid_space", True)):
            unreadable[key] = "holds spectral coefficients. Save the task with layout='g'."
            continue
        dimensions, axes = ["sim_time"], list(file[key].dims)[1:]
        labels = [axis.label for axis in axes if len(axis) and axis.label not in ("", "constant")]
        names = dict(zip(labels, _axis_names(labels), strict=False))
        geometries = _DEDALUS_GEOMETRIES.get(tuple(labels), {})
        for axis in axes:
            if axis.label not in names:
                dimensions.append(COMPONENT)
                continue
            path = axis[0].name.lstrip("/")
            if path not in scales:  # Tasks of several resolutions have a scale each.
                scales[path] = path.replace("/", "_") if axis.label in found else axis.label
                points = entries[path].whole().ravel()
                found |= _axis(
                    names[axis.label],
                    scales[path],
                    points,
                    _chebyshev_edges(points),
                    geometry=geometries.get(axis.label),
                    is_periodic=bool(geometries) and axis.label == "phi",
                )
            dimensions.append(scales[path])
        found[key] = replace(entry, dimensions=tuple(dimensions))
    return found


def _chebyshev_edges(points: np.ndarray) -> np.ndarray | None:
    """Gauss's points stop short of the walls, which follow from them."""
    if (count := points.size) < 4:
        return None
    unit = -np.cos(np.pi * np.arange(2 * count + 1) / (2 * count))
    places = (points[0] + points[-1]) / 2 + unit * (points[-1] - points[0]) / (2 * unit[-2])
    return places[::2] if np.allclose(places[1::2], points, 0, 1e-9 * np.ptp(points)) else None


def _the_well(file: Any, entries: Entries, request: Request) -> Entries:
    """Fields are samples × times × cells × components, without the first two where constant."""
    keys = [as_text(key) for key in file["dimensions"].attrs["spatial_dims"]]
    conditions = [each.attrs for each in file.get("boundary_conditions", {}).values()]
    periodic = {
        as_text(key)
        for condition in conditions
        if as_text(condition.get("bc_type", "")).lower() == "periodic"
        for key in condition.get("associated_dims", ())
    }
    if (kind := as_text(file.attrs.get("grid_type", "cartesian"))) != "cartesian":
        request.weight_doubts.append(
            f"Its grid is {kind}. To train, give its element as --weight (weight= in Python)."
        )
    found: Entries = {}
    for name, key in zip(["t", *_axis_names(keys)], ["time", *keys], strict=False):
        values = entries[f"dimensions/{key}"].whole()
        values = values[min(request.sample or 0, len(values) - 1)] if values.ndim == 2 else values
        found |= _axis(name, key, values, is_periodic=key in periodic)
    for key, entry in entries.items():
        if key.startswith(("t0_fields/", "t1_fields/", "t2_fields/")):
            varying = {SAMPLE: "sample_varying", "time": "time_varying"}
            leading = [name for name, flag in varying.items() if entry.attributes.get(flag, True)]
            space, parts = keys, [COMPONENT] * int(key[1])
            if len(entry.shape) < len(leading + keys + parts):
                space = [*compress(keys, entry.attributes.get("dim_varying", ()))]
            dimensions = (*leading, *space, *parts)
            is_known = len(dimensions) == len(entry.shape)
            found[key] = replace(entry, dimensions=dimensions if is_known else None)
    return found
