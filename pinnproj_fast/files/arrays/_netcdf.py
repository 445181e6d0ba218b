"""NetCDF of any kind. Its own library decodes packing and missing values."""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import InputError, importing_for
from .._request import Request
from ._catalog import Catalog, Entry, Index, as_text, decoding

_MOST_LABELS = 1000


def open_classic(path: Path, request: Request, stack: ExitStack) -> Catalog:
    """From a path the library gives zeros for what is cut off, but from memory it fails."""
    try:
        catalog = open_netcdf(path, "NetCDF classic", stack, np.memmap(path, mode="r"))
        for entry in (x for x in catalog.entries.values() if 0 not in x.shape):
            entry.read((-1,) * len(entry.shape))
    except InputError:
        raise InputError("It is truncated or damaged. Fetch or save it again.") from None
    return catalog


def open_netcdf(path: Path, kind: str, stack: ExitStack, memory: Any = None) -> Catalog:
    with importing_for("Reading NetCDF"):
        import netCDF4

    entries, labels = {}, {}
    with decoding(AttributeError, PermissionError):
        # The library takes a relative path that starts like an address for one.
        root = stack.enter_context(
            netCDF4.Dataset(path.resolve(), memory=memory, auto_complex=True)
        )
        variables = [(key, v, dict(v.__dict__)) for key, v in _variables(root, "")]
    for key, variable, attributes in variables:
        dimensions, shape = variable.dimensions, variable.shape
        if variable.dtype is str or variable.dtype.kind == "S":
            is_label = len(shape) == 1 + (variable.dtype is not str) and key == dimensions[0]
            if is_label and prod(shape) <= 100 * _MOST_LABELS:
                with decoding():
                    texts = variable[:]
                texts = netCDF4.chartostring(texts) if texts.ndim == 2 else texts
                labels[key] = [as_text(text) for text in texts]
        elif variable.dtype.kind in "fiuc" and not isinstance(variable.datatype, netCDF4.VLType):
            entries[key] = Entry(shape, partial(_read, variable), dimensions, attributes)
    return Catalog(kind, entries, labels=labels)


def _variables(group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    yield from ((prefix + name, variable) for name, variable in group.variables.items())
    for name, inner in group.groups.items():
        yield from _variables(inner, f"{prefix}{name}/")


def _read(variable: Any, index: Index) -> np.ndarray:
    with decoding():
        values = variable[index]
    return np.ma.filled(values * 1.0, np.nan) if np.ma.is_masked(values) else np.asarray(values)
