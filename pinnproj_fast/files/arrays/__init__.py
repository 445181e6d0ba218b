"""Binary files and xarray's objects: each becomes a catalog of arrays, which one reader reads."""

from ._catalog import decoding
from ._formats import is_binary, is_workbook, open_file
from ._read import columns_of, read_arrays
from ._xarray import is_xarray, open_xarray

__all__ = [
    "columns_of",
    "decoding",
    "is_binary",
    "is_workbook",
    "is_xarray",
    "open_file",
    "open_xarray",
    "read_arrays",
]
