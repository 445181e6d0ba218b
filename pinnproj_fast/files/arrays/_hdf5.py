"""The arrays of an HDF5 file: plain, PDEBench's or MATLAB v7.3's. Other layouts are passed on."""

from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..._errors import InputError
from .._names import axis_named, bare
from .._request import Request
from ._catalog import Catalog, Entry, Index, decoding
from ._cf import unpack
from ._netcdf import open_netcdf
from ._solvers import solver_layout

_MATLAB_NUMBERS = (b"double", b"single", b"int", b"uint")
_BOOKKEEPING = ("DIMENSION_LIST", "REFERENCE_LIST")


def open_hdf5(path: Path, request: Request, stack: ExitStack) -> Catalog:
    with path.open("rb") as start:
        is_matlab = start.read(6) == b"MATLAB"
    with decoding(KeyError):
        file = _already_open(path) or stack.enter_context(h5py.File(path, "r", locking=False))
        numbered = sorted((name for name in file if name.isdecimal()), key=int)
        samples = numbered if numbered and _are_samples(file, numbered) else []
        chosen = file[samples[request.choose_sample(len(samples))]] if samples else None
        items = _datasets(file) if chosen is None else _beside(file) | _datasets(chosen)
        is_netcdf = "_NCProperties" in file.attrs or any(
            "_Netcdf4Dimid" in x.attrs for x in items.values()
        )
        unreadable = {name: why for name, item in items.items() if (why := _obstacle(item))}
        if is_netcdf and not (samples or unreadable or _links_out(file)):
            with suppress(InputError):  # Some writers go beyond what the library reads.
                return open_netcdf(path, "NetCDF-4", stack)
        entries = {
            name: _entry(item, is_matlab)
            for name, item in items.items()
            if name not in unreadable and _holds_numbers(name, item)
        }
    if (catalog := solver_layout(file, entries, dict(unreadable), request)) is not None:
        return catalog
    is_pdebench = any(name.endswith("-coordinate") or name == "grid/t" for name in entries)
    kind = "HDF5, PDEBench's layout" if is_pdebench else "HDF5"
    kind = "MATLAB v7.3" if is_matlab else "NetCDF-4" if is_netcdf else kind
    return Catalog(
        kind, entries, is_pdebench and not is_matlab, bool(samples), unreadable=unreadable
    )


def _already_open(path: Path) -> h5py.File | None:
    """HDF5 refuses a second handle with other flags, so the caller's own is used and left open."""
    files = map(h5py.File, h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_FILE))
    return next((x for x in files if Path(x.filename).resolve() == path.resolve()), None)


def _are_samples(file: h5py.File, numbered: list[str]) -> bool:
    """Numbered groups are samples, unless each is one frame."""
    if not isinstance(file.get(numbered[0], getlink=True), h5py.HardLink):
        return False
    if not isinstance(first := file[numbered[0]], h5py.Group):
        return False
    own, shared = (
        [
            x.size
            for name, x in items.items()
            if axis_named(name) == "t" and max(x.shape or [1]) == x.size
        ]
        for items in (_datasets(first), _beside(file))
    )
    if own:
        return max(own) > 1
    return len(numbered) not in shared and not any(axis_named(name) == "t" for name in first.attrs)


def _datasets(group: h5py.Group) -> dict[str, h5py.Dataset]:
    """It follows no links to other files."""
    found: dict[str, Any] = {}
    group.visititems(found.__setitem__)
    return {name: item for name, item in found.items() if isinstance(item, h5py.Dataset)}


def _beside(file: h5py.File) -> dict[str, h5py.Dataset]:
    """The axes that numbered groups share."""
    names = [name for name in file if axis_named(name)]
    items = {x: file[x] for x in names if isinstance(file.get(x, getlink=True), h5py.HardLink)}
    return {name: item for name, item in items.items() if isinstance(item, h5py.Dataset)}


def _links_out(file: h5py.File) -> bool:
    return bool(file.visititems_links(lambda _, link: isinstance(link, h5py.ExternalLink) or None))


def _obstacle(item: h5py.Dataset) -> str | None:
    if item.external or item.is_virtual:
        return "is stored in other files, which are not opened. Merge them into one."
    properties = item.id.get_create_plist()
    for code, *_, name in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            label = name.decode(errors="replace")[:40] or code
            return (
                f"is compressed with the filter {label}, which is not installed. Import hdf5plugin "
                "first, or convert it with h5repack -f GZIP=4."
            )
    return None


def _holds_numbers(name: str, item: h5py.Dataset) -> bool:
    matlab_class = item.attrs.get("MATLAB_class", b"double")
    return (
        not name.startswith("#")
        and item.shape is not None
        and (item.dtype.kind in "fiuc" or item.dtype.names == ("real", "imag"))
        and np.bytes_(matlab_class).startswith(_MATLAB_NUMBERS)
        and "MATLAB_empty" not in item.attrs
        and "not a netCDF variable" not in str(item.attrs.get("NAME"))
    )


def _entry(item: h5py.Dataset, is_matlab: bool) -> Entry:
    # The time of a frame may be an attribute of its group.
    inherited = [(item.parent, name) for name in item.parent.attrs if axis_named(name) == "t"]
    attributes = {}
    for owner, name in (*inherited, *((item, x) for x in item.attrs if x not in _BOOKKEEPING)):
        with suppress(OSError, TypeError):  # h5py cannot read every type of attribute.
            attributes[name] = owner.attrs[name]
    shape = item.shape[::-1] if is_matlab else item.shape
    return Entry(shape, partial(_read, item, attributes, is_matlab), _dimensions(item), attributes)


def _dimensions(item: h5py.Dataset) -> tuple[str, ...] | None:
    if item.is_scale:
        return (bare(item.name),) if item.ndim == 1 else None
    names = tuple(bare(axis[0].name) if len(axis) else axis.label for axis in item.dims)
    return names if names and all(names) else None


def _read(
    item: h5py.Dataset, attributes: dict[str, Any], is_matlab: bool, index: Index
) -> np.ndarray:
    with decoding():
        values = np.asarray(item[index[::-1]].T if is_matlab else item[index])
    if values.dtype.names:
        return values["real"] + 1j * values["imag"]
    return unpack(values, attributes)
