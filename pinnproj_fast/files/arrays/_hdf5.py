"""The arrays of an HDF5 file: plain, PDEBench's, NetCDF-4's or MATLAB v7.3's."""

from contextlib import ExitStack
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from ._arrays import choose_sample
from ._catalog import Catalog, Entry, Index, declared_axis, unpack
from ._request import Request, bare


def open_hdf5(path: Path, request: Request, stack: ExitStack) -> Catalog:
    with path.open("rb") as start:
        is_matlab = start.read(6) == b"MATLAB"
    root = file = stack.enter_context(h5py.File(path, "r", locking=False))
    samples = sorted((name for name in file if name.isdecimal()), key=int)
    if samples:
        root = file[samples[choose_sample(len(samples), request)]]
    entries = {}

    def add(name: str, item: h5py.HLObject) -> None:
        if not name.startswith("#") and _holds_numbers(item):
            shape = item.shape[::-1] if is_matlab else item.shape
            read = partial(_read, item, is_matlab)
            entries[name] = Entry(shape, read, _dimensions(item), declared_axis(item.attrs))

    root.visititems(add)  # It follows no links to other files.
    is_pdebench = any(name.endswith("-coordinate") or name == "grid/t" for name in entries)
    kind = "NetCDF-4" if "_NCProperties" in file.attrs else "HDF5"
    kind = "MATLAB v7.3" if is_matlab else "HDF5, PDEBench's layout" if is_pdebench else kind
    return Catalog(kind, entries, is_pdebench and not is_matlab, bool(samples))


def _holds_numbers(item: h5py.HLObject) -> bool:
    return (
        isinstance(item, h5py.Dataset)
        and bool(item.shape)
        and (item.dtype.kind in "fiuc" or item.dtype.names == ("real", "imag"))
        and not (item.external or item.is_virtual)
        and item.attrs.get("MATLAB_class") not in (b"char", b"logical")
        and "not a netCDF variable" not in str(item.attrs.get("NAME"))
    )


def _dimensions(item: h5py.Dataset) -> tuple[str, ...] | None:
    if item.is_scale:
        return (bare(item.name),)
    names = tuple(bare(axis[0].name) if len(axis) else axis.label for axis in item.dims)
    return names if all(names) else None


def _read(item: h5py.Dataset, is_matlab: bool, index: Index) -> np.ndarray:
    values = item[index[::-1]].T if is_matlab else item[index]
    if values.dtype.names:
        return values["real"] + 1j * values["imag"]
    return unpack(values, item.attrs)
