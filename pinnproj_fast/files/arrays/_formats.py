"""Telling a binary file's format from its first bytes."""

import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from ..._errors import InputError, importing_for
from .._request import Request
from ._catalog import Catalog
from ._matlab import open_matlab
from ._netcdf import open_classic
from ._numpy import open_npy, open_npz

Opener = Callable[[Path, Request, ExitStack], Catalog]

_HDF5 = b"\x89HDF\r\n\x1a\n"
_WORKBOOK = re.compile(rb"(?s)\xd0\xcf\x11\xe0|PK.{28}(\[Content_|xl/|_rels/|docProps/|mimetype)")
_BY_START: dict[bytes, Opener] = {b"PK": open_npz, b"\x93NUMPY": open_npy, b"MATLAB": open_matlab}
_BY_START |= {b"CDF" + bytes([version]): open_classic for version in (1, 2, 5)}


def is_workbook(path: Path) -> bool:
    """Whether it is Excel's old format, or a zip archive that starts as an office document does."""
    with path.open("rb") as file:
        return _WORKBOOK.match(file.read(64)) is not None


def is_binary(path: Path) -> bool:
    return _opener(path) is not None


@contextmanager
def open_file(path: Path, request: Request) -> Iterator[Catalog]:
    opener = _opener(path)
    assert opener is not None
    with ExitStack() as stack:
        yield opener(path, request, stack)


def _opener(path: Path) -> Opener | None:
    with path.open("rb") as file:
        start = file.read(4096 + len(_HDF5))
    if any(start.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048, 4096)):
        with importing_for("Reading HDF5"):
            from ._hdf5 import open_hdf5

        return open_hdf5
    if re.match(rb"\x80[\x02-\x05]", start):
        raise InputError("It is pickled, and reading it could run code. Save it with np.savez.")
    if not start.strip():
        raise InputError("It is empty, with no header or data. Fetch or save it again.")
    # The title of a text may start as a format does.
    if (b"\0" not in start and len(start) >= 128) or _WORKBOOK.match(start):
        return None
    return next((opener for mark, opener in _BY_START.items() if start.startswith(mark)), None)
