"""MATLAB files before version 7.3, which SciPy reads one variable at a time."""

import io
import re
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ..._errors import InputError
from .._request import Request
from ._catalog import Catalog, Entry, decoding

_HEADER, _COMPRESSED = 128, 15
_CELL, _STRUCT, _NUMBERS, _OBJECT = 1, 2, range(6, 16), 17  # The format's classes of arrays.
_MAX_NESTED_BYTES = 64 << 20  # A struct or a cell array tells its size only once it is read.
_ENOUGH = 4096  # Bytes of a variable that hold its name and shape.


def open_matlab(path: Path, request: Request, stack: ExitStack) -> Catalog:
    """SciPy cannot list a file that holds a string, a table or a date, so it never sees those."""
    from scipy.io import loadmat, whosmat
    from scipy.io.matlab import MatReadError

    file = stack.enter_context(path.open("rb"))
    header = file.read(_HEADER)

    def alone(start: int, size: int) -> io.BytesIO:
        file.seek(start)
        return io.BytesIO(header + file.read(size))

    def load(name: str, start: int, size: int, **options: bool) -> Any:
        with decoding(MatReadError):
            return loadmat(alone(start, size), **options)[name]

    entries, unreadable = {}, {}
    for start, size, kind, words in list(_variables(file, header, path.stat().st_size)):
        if kind == _OBJECT and len(words) >= 3:  # Its name, its type system and its class.
            unreadable[words[0]] = (
                f"is a MATLAB {words[2]}, which only MATLAB opens. Save it as plain numbers, with "
                "table2array or seconds."
            )
        if kind not in (_CELL, _STRUCT, *_NUMBERS):
            continue
        with decoding(MatReadError):
            ((name, shape, label),) = whosmat(alone(start, min(size, _ENOUGH)))
        if kind in _NUMBERS:
            if label != "logical" and not name.startswith("__"):
                entries[name] = Entry.loaded_whole(shape, partial(load, name, start, size))
        elif size > _MAX_NESTED_BYTES:
            unreadable[name] = f"is a {label} of over 64 MB. Save its arrays as variables."
        else:
            entries |= dict(_members(name, load(name, start, size, simplify_cells=True)))
    return Catalog("MATLAB v5", entries, unreadable=unreadable)


def _variables(file: Any, header: bytes, length: int) -> Iterator[tuple[int, int, int, list[str]]]:
    """Where each starts, its bytes, its class, and the first words in it."""
    order: Literal["little", "big"] = "little" if header[126:] == b"IM" else "big"
    start = _HEADER
    while start != length:
        file.seek(start)
        first = file.read(_ENOUGH)
        size = 8 + int.from_bytes(first[4:8], order)
        if start + size > length:
            raise InputError("It is truncated. Fetch or save it again.")
        if int.from_bytes(first[:4], order) == _COMPRESSED:
            with decoding():
                first = zlib.decompressobj().decompress(first[8:size], 256)
        words = re.findall(r"[A-Za-z]\w*", first[24:256].decode("ascii", "replace"))
        yield start, size, int.from_bytes(first[16:20], order) & 0xFF, words
        start += size


def _members(name: str, value: Any) -> Iterator[tuple[str, Entry]]:
    if isinstance(value, dict):
        for key, member in value.items():
            yield from _members(f"{name}/{key}", member)
    elif type(value) is np.ndarray and value.dtype.kind in "fiuc":
        yield name, Entry.of(value)
    elif isinstance(value, list) or (type(value) is np.ndarray and value.dtype == object):
        for number, member in enumerate(value if isinstance(value, list) else value.flat, 1):
            yield from _members(f"{name}/{number}", member)
