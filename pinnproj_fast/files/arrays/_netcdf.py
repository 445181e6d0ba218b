"""NetCDF of any kind. Its own library decodes packing and missing values."""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from math import prod
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..._errors import InputError, importing_for
from .._request import Request
from ._catalog import Catalog, Entry, Index, as_text, decoding

_TYPE_BYTES = (0, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8)  # By the classic format's numbers for types.
_MOST_LABELS = 1000


def open_classic(path: Path, request: Request, stack: ExitStack) -> Catalog:
    with path.open("rb") as file, decoding(IndexError):
        needed = _classic_length(file, path.stat().st_size)
    if path.stat().st_size < needed:  # The library would give zeros for what is cut off.
        raise InputError(f"It is truncated: its header needs {needed:,} bytes. Fetch it again.")
    return open_netcdf(path, "NetCDF classic", stack)


def open_netcdf(path: Path, kind: str, stack: ExitStack) -> Catalog:
    with importing_for("Reading NetCDF"):
        import netCDF4

    entries, labels = {}, {}
    with decoding(AttributeError):
        # The library takes a relative path that starts like an address for one.
        root = stack.enter_context(netCDF4.Dataset(path.resolve(), auto_complex=True))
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


def _classic_length(file: IO[bytes], limit: int) -> int:
    """Where the last value ends, by the header of the classic format's versions 1, 2 and 5."""
    version = file.read(4)[3]
    wide = 8 if version == 5 else 4

    def number(size: int = wide) -> int:
        if len(found := file.read(size)) < size:
            raise EOFError("the header is cut off")
        return int.from_bytes(found, "big")

    def skip(size: int) -> None:
        file.seek(min(size + -size % 4, limit), 1)

    def each() -> Iterator[None]:
        """Goes through a list, past each item's name."""
        number(4)
        for _ in range(number()):
            skip(number())
            yield

    def skip_attributes() -> None:
        for _ in each():
            skip(_TYPE_BYTES[number(4)] * number())

    records, lengths = number(), [number() for _ in each()]
    skip_attributes()
    fixed, in_records = [0], []
    for _ in each():
        shape = [lengths[number()] for _ in range(number())]
        skip_attributes()
        size = _TYPE_BYTES[number(4)] * prod(filter(None, shape))
        number()
        start = number(4 if version == 1 else 8)
        in_records.append((start, size)) if 0 in shape else fixed.append(start + size)
    padded = [size + -size % 4 * (len(in_records) > 1) for _, size in in_records]
    ends = [start + (records - 1) * sum(padded) + size for start, size in in_records if records]
    return max(fixed + ends)
