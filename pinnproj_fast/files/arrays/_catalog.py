"""The arrays of a binary file, listed without being read."""

import os
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from math import prod
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from .._errors import InputError
from ._request import Request, axis_named, require_room

Index = tuple[int | slice, ...]

_MAT_NUMBERS = ("double", "single", "int", "uint")
_MAX_STRUCT_BYTES = 64 << 20  # A MATLAB struct tells its size only once it is read.
_NETCDF_UNWRITTEN = 9.969209968386869e36


@dataclass(frozen=True)
class Entry:
    shape: tuple[int, ...]
    read: Callable[[Index], np.ndarray]
    dimensions: tuple[str, ...] | None = None  # If the file names them.
    axis: str | None = None  # If the file says which axis this is.


@dataclass(frozen=True)
class Catalog:
    kind: str
    entries: dict[str, Entry]
    is_time_first: bool = False  # The layout fixes the order (sample, t, x, y, z, field).
    has_chosen_sample: bool = False


def open_npz(path: Path, request: Request, stack: ExitStack) -> Catalog:
    archive = stack.enter_context(zipfile.ZipFile(path))

    def load(member: str) -> np.ndarray:
        with archive.open(member) as file:
            return npy.read_array(file, allow_pickle=False)

    entries, pickled = {}, []
    members = [member for member in archive.namelist() if member.endswith(".npy")]
    if not members:
        raise InputError("It is a zip archive with no arrays. Save a spreadsheet as CSV.")
    for member in members:
        with archive.open(member) as file:
            shape, dtype = _npy_header(file)
        if dtype.hasobject:
            pickled.append(member[:-4])
        elif dtype.kind in "fiuc":
            entries[member[:-4]] = _read_whole(shape, partial(load, member))
    for name in pickled:
        if axis_named(name) or not any(sum(n > 1 for n in e.shape) > 1 for e in entries.values()):
            raise _pickled(f"Its array {name!r}")
        request.notes.append(f"The pickled array {name!r} is not read.")
    if "fields.npy" in members and "format_version" in entries and "u" in entries:
        whole = entries.pop("u")  # A system's prediction.npz.
        require_room(prod(whole.shape))
        for k, name in enumerate(load("fields.npy")):
            entries[str(name)] = Entry(whole.shape[:-1], partial(_component, whole, k))
    if "format_version" in entries:
        entries.pop("weight", None)
        # A prediction.npz has x, y and z once more, under the problem's own names for them.
        for name in map(str, load("axes.npy")) if "axes.npy" in members else ():
            if name not in ("x", "y", "z") and len(entries.get(name, entries["x"]).shape) == 1:
                entries.pop(name, None)
    return Catalog("NPZ", entries, is_time_first="format_version" in entries)


def open_npy(path: Path, request: Request, stack: ExitStack) -> Catalog:
    """The values, and the coordinate files beside them or named by the keys."""
    entries = {path.stem: _mapped(path)}
    if axis_named(path.stem) and len(entries[path.stem].shape) < 2:
        raise InputError("It holds coordinates. Give the file of values that lies beside it.")
    beside = {file.stem: file for file in sorted(path.parent.glob("*.npy")) if file != path}
    prefix = path.stem.rpartition("_")[0]  # run1_u.npy goes with run1_x.npy.
    for start in (f"{path.stem}_", f"{prefix}_", ""):
        own = {name.removeprefix(start): f for name, f in beside.items() if name.startswith(start)}
        if found := {name: _mapped(file) for name, file in own.items() if axis_named(name)}:
            entries = found | entries
            break
    for key in request.keys.values():
        if isinstance(key, str):
            places = (Path(key), path.parent / key, path.parent / f"{key}.npy")
            for file in filter(Path.is_file, places):
                entries[key] = _mapped(file)
    return Catalog("NPY", entries)


def open_mat(path: Path, request: Request, stack: ExitStack) -> Catalog:
    from scipy.io import loadmat, whosmat

    def load(name: str, **options: bool) -> Any:
        return loadmat(path, appendmat=False, variable_names=[name], **options)[name]

    _require_whole_mat(path)
    entries = {}
    for name, shape, kind in whosmat(path, appendmat=False):
        if kind.startswith(_MAT_NUMBERS):
            entries[name] = _read_whole(shape, partial(load, name))
        elif kind == "struct" and path.stat().st_size <= _MAX_STRUCT_BYTES:
            entries |= dict(_struct_members(name, load(name, simplify_cells=True)))
    return Catalog("MATLAB v5", entries)


def open_netcdf(path: Path, request: Request, stack: ExitStack) -> Catalog:
    from scipy.io import netcdf_file

    with path.open("rb") as start:
        if start.read(4) == b"CDF\x05":
            raise InputError("It is in NetCDF's CDF-5 form. Convert it with `nccopy -k nc4`.")
    file = stack.enter_context(netcdf_file(stack.enter_context(path.open("rb")), mmap=True))

    def read(name: str, index: Index) -> np.ndarray:
        return unpack(np.array(file.variables[name].data[index]), _attributes(file.variables[name]))

    entries = {
        name: Entry(v.shape, partial(read, name), v.dimensions, declared_axis(_attributes(v)))
        for name, v in file.variables.items()
        if v.data.dtype.kind in "fiu"
    }
    return Catalog("NetCDF classic", entries)


def unpack(values: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    """NetCDF's conventions for missing and packed values."""
    missing = values == np.array(_NETCDF_UNWRITTEN, np.float32)
    for name in ("_FillValue", "missing_value"):
        if name in attributes:
            missing |= np.isin(values, np.asarray(attributes[name]).astype(values.dtype))
    scale, offset = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)
    return np.where(missing, np.nan, values * np.float64(np.ravel(scale)[0]) + np.ravel(offset)[0])


def declared_axis(attributes: Mapping[str, Any]) -> str | None:
    given = attributes.get("axis", attributes.get("standard_name", ""))
    return axis_named(given.decode(errors="replace") if isinstance(given, bytes) else str(given))


def _read_whole(shape: tuple[int, ...], load: Callable[[], np.ndarray]) -> Entry:
    def read(index: Index) -> np.ndarray:
        require_room(prod(shape))
        return load()[index]

    return Entry(shape, read)


def _component(whole: Entry, k: int, index: Index) -> np.ndarray:
    return whole.read((*index, k))


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    is_old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0)(file)
    return shape, dtype


def _mapped(path: Path) -> Entry:
    with path.open("rb") as file:
        shape, dtype = _npy_header(file)
        needed = file.tell() + prod(shape) * dtype.itemsize
    if dtype.hasobject:
        raise _pickled(path.name)
    if dtype.kind not in "fiuc":
        raise InputError(f"{path.name} holds values of type {dtype}. Save plain numbers.")
    if path.stat().st_size < needed:
        raise InputError(
            f"{path.name} is truncated: its shape needs {needed:,} bytes. Fetch it again."
        )
    return Entry(shape, lambda index: np.array(np.load(path, mmap_mode="r")[index]))


def _pickled(what: str) -> InputError:
    return InputError(
        f"{what} holds pickled objects, and reading those could run code. Save plain numeric "
        "arrays, as in np.savez(file, t=t, x=x, u=u)."
    )


def _require_whole_mat(path: Path) -> None:
    """SciPy would list the variables before a cut, and say nothing of the rest."""
    with path.open("rb") as file:
        order: Any = "little" if file.read(128)[126:] == b"IM" else "big"
        while tag := file.read(8):
            if file.seek(int.from_bytes(tag[4:], order), os.SEEK_CUR) > path.stat().st_size:
                raise InputError("It is truncated. Fetch or save it again.")


def _struct_members(name: str, value: Any) -> Iterator[tuple[str, Entry]]:
    if isinstance(value, dict):
        for key, member in value.items():
            yield from _struct_members(f"{name}/{key}", member)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "fiuc":
        yield name, Entry(value.shape, value.__getitem__)


def _attributes(variable: Any) -> dict[str, Any]:
    """SciPy has no public way to list those of a NetCDF variable."""
    return vars(variable)["_attributes"]
