"""NPZ, the package's own included, and NPY with its coordinate files."""

import re
import zipfile
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from math import prod
from pathlib import Path
from tokenize import TokenError
from typing import IO

import numpy as np
from numpy.lib import format as npy

from ..._errors import InputError
from ...equations import AXIS_NAMES
from .._names import axis_loosely_named, axis_named
from .._request import Request, require_room
from ._catalog import Catalog, Entry, Index, decoding

_PICKLED = (
    "holds pickled objects, and reading those could run code. Save plain numeric arrays, as in "
    "np.savez(file, t=t, x=x, u=u)."
)
_MOST_NAMES = 4096  # Bytes in an array of the names of fields or axes.


def open_npz(path: Path, request: Request, stack: ExitStack) -> Catalog:
    with decoding():
        archive = stack.enter_context(zipfile.ZipFile(path))

    def load(name: str) -> np.ndarray:
        with decoding(), archive.open(f"{name}.npy") as file:
            values = npy.read_array(file, allow_pickle=False)
            file.read(1)  # Only the end of the member makes zipfile check its sum.
            return values

    entries, names, unreadable = {}, {}, {}
    members = [member[:-4] for member in archive.namelist() if member.endswith(".npy")]
    if not members:
        raise InputError("It is a zip archive with no arrays. Unpack it.")
    for name in members:
        with decoding(), archive.open(f"{name}.npy") as file:
            shape, dtype = _header(file)
        if dtype.hasobject:
            unreadable[name] = _PICKLED
        elif dtype.kind in "fiucMm":
            entries[name] = Entry.loaded_whole(shape, partial(load, name))
        elif name in ("fields", "axes") and prod(shape) * dtype.itemsize <= _MOST_NAMES:
            names[name] = [str(each) for each in load(name).ravel()]
    if (
        "format_version" in entries
        and {"t", "x", "u"} <= entries.keys()
        and len(entries["u"].shape) > 1
    ):
        return _own_layout(entries, names)
    return Catalog("NPZ", entries, unreadable=unreadable)


def _own_layout(stored: dict[str, Entry], names: dict[str, list[str]]) -> Catalog:
    """That of prediction.npz, which also has x, y and z under the problem's names for them."""
    whole, fields = stored["u"], names.get("fields")
    axes = AXIS_NAMES[: len(whole.shape) - bool(fields)]
    entries = {
        name: replace(stored[name], dimensions=(name,), geometry="stored")
        for name in axes
        if name in stored
    }
    measures = {}
    if "weight" in stored:
        entries["cell volumes"] = replace(stored["weight"], dimensions=axes[1:])
        measures = {"cell_measures": "volume: cell volumes"}
    if not fields:
        return Catalog("NPZ", entries | {"u": replace(whole, dimensions=axes, attributes=measures)})
    require_room(prod(whole.shape))
    for k, name in enumerate(fields[: whole.shape[-1]]):
        read = partial(_component, whole, k)
        entries[f"fields/{name}"] = Entry(whole.shape[:-1], read, axes, measures)
    return Catalog("NPZ", entries)


def open_npy(path: Path, request: Request, stack: ExitStack) -> Catalog:
    """The values, and the coordinate files beside them or named by the keys."""
    values = _mapped(path)
    if axis_named(path.stem) and len(values.shape) < 2:
        raise InputError("It holds coordinates. Give the file of values that lies beside it.")
    beside = [file for file in sorted(path.parent.glob("*.npy")) if file != path]
    matches = {file: match for file in beside if (match := _as_axis_of(file.stem, path.stem))}
    entries = {}
    for file, (shared, axis) in matches.items():
        if shared == max(count for count, other in matches.values() if other == axis):
            declared = {"axis": axis} if shared else {}
            entries[file.stem] = replace(_mapped(file), attributes=declared)
    for key in request.keys.values():
        if isinstance(key, str):
            places = (Path(key), path.parent / key, path.parent / f"{key}.npy")
            for file in filter(Path.is_file, places):
                entries[key] = _mapped(file)
    # Whatever else lies in the folder is no field of this solution.
    fields = {"coordinates": " ".join(entries)}
    return Catalog("NPY", entries | {path.stem: replace(values, attributes=fields)})


def _as_axis_of(name: str, values: str) -> tuple[int, str] | None:
    """How much the name shares with that of the values, and which axis the rest of it names.

    >>> _as_axis_of("x_long", "u_long"), _as_axis_of("run1_t", "run1_u"), _as_axis_of("x2", "u")
    ((5, 'x'), (5, 't'), None)
    """
    prefix = _shared_start(name, f"{values}_")
    suffix = _shared_start(name[::-1], values[::-1])
    starts = [0, *(mark.end() for mark in re.finditer(r"[\W_]", name[:prefix]))]
    ends = [k for k in range(len(name) - suffix, len(name)) if not name[k].islower()]
    found = [
        (start + len(name) - end, axis)
        for start in starts
        for end in (*ends, len(name))
        if (axis := axis_named(name[start:end]))
    ]
    loose = axis_loosely_named(name) if "_" not in name else None
    return max(found, default=(0, loose) if loose else None)


def _shared_start(first: str, second: str) -> int:
    pairs = enumerate(zip(first, second, strict=False))
    return next((k for k, (a, b) in pairs if a != b), min(len(first), len(second)))


def _component(whole: Entry, k: int, index: Index) -> np.ndarray:
    return whole.read((*index, k))


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    with decoding(SyntaxError, TokenError):
        is_old = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0)(file)
    return shape, dtype


def _mapped(path: Path) -> Entry:
    with path.open("rb") as file:
        shape, dtype = _header(file)
        needed = file.tell() + prod(shape) * dtype.itemsize
    if dtype.hasobject:
        raise InputError(f"{path.name} {_PICKLED}")
    if dtype.kind not in "fiucMm":
        raise InputError(f"{path.name} holds values of type {dtype}. Save plain numbers.")
    if path.stat().st_size < needed:
        raise InputError(
            f"{path.name} is truncated: its shape needs {needed:,} bytes. Fetch it again."
        )
    return Entry(shape, lambda index: np.array(np.load(path, mmap_mode="r")[index]))
