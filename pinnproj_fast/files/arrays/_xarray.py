"""An xarray ``Dataset`` or ``DataArray``. The package itself is never imported."""

from functools import partial
from typing import Any

import numpy as np

from ._catalog import Catalog, Entry, Index, as_text
from ._cf import unpack

_LIMITS = ("valid_range", "valid_min", "valid_max")


def is_xarray(source: Any) -> bool:
    return all(hasattr(source, name) for name in ("coords", "dims", "attrs", "isel"))


def open_xarray(source: Any) -> Catalog:
    if not hasattr(source, "data_vars"):
        source = source.to_dataset(name="u" if source.name is None else str(source.name))
    entries, labels = {}, {}
    coordinates = {"coordinates": " ".join(map(str, source.coords))}
    for name, variable in source.variables.items():
        key, dimensions = str(name), tuple(map(str, variable.dims))
        links = {k: x for k, x in variable.encoding.items() if k in ("bounds", "cell_measures")}
        attributes = {**links, **variable.attrs, **coordinates}
        if variable.dtype.kind in "fiucMm":
            attributes |= (
                {"axis": "T"} if variable.dtype.kind == "M" and dimensions == (key,) else {}
            )
            entries[key] = Entry(variable.shape, partial(_read, variable), dimensions, attributes)
        elif variable.ndim == 1 and variable.size and hasattr(variable.values[0], "calendar"):
            first = min(variable.values)  # Dates of a model's own calendar.
            seconds = np.array([(date - first).total_seconds() for date in variable.values])
            entries[key] = Entry.of(seconds, *dimensions, attributes={"units": f"s since {first}"})
        elif dimensions == (key,):
            labels[key] = [as_text(text) for text in variable.values]
    return Catalog("xarray", entries, labels=labels)


def _read(variable: Any, index: Index) -> np.ndarray:
    """Whatever xarray has not decoded is still among the attributes."""
    attributes, encoding = dict(variable.attrs), variable.encoding
    if encoding.keys() & {"scale_factor", "add_offset"}:  # The limits are of the packed values.
        scale, offset = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)
        limits = {name: attributes.pop(name) for name in _LIMITS if name in attributes}
        values = np.asarray(variable[index].values)
        return np.where(
            np.isnan(unpack(np.round((values - offset) / scale), limits)), np.nan, values
        )
    return unpack(np.asarray(variable[index].values), attributes)
