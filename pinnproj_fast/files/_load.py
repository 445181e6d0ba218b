"""``load_solution``: the file's contents decide which reader gets it, and not its name."""

import os
import re
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

from numpy.typing import ArrayLike

from .._errors import InputError, require_choice, require_count
from ..grids import Solution
from ._arrays import read_arrays
from ._catalog import open_mat, open_netcdf, open_npy, open_npz
from ._comsol import is_comsol, read_comsol
from ._csv import read_csv
from ._request import Request
from ._text import read_lines

_HDF5 = b"\x89HDF\r\n\x1a\n"
_BY_START = {b"PK": open_npz, b"\x93NUMPY": open_npy, b"MATLAB": open_mat}
_BY_START |= {b"CDF" + bytes([version]): open_netcdf for version in (1, 2, 5)}


def load_solution(
    path: str | os.PathLike[str],
    *,
    field: str | Sequence[str] | Mapping[str, str] | None = None,
    t: str | ArrayLike | None = None,
    x: str | ArrayLike | None = None,
    y: str | ArrayLike | None = None,
    z: str | ArrayLike | None = None,
    axes: str | Sequence[str] | None = None,
    sample: int | None = None,
    grid: str | Sequence[str] = "auto",
    decimal: str | None = None,
) -> Solution:
    """Reads MATLAB, NPZ, NPY, HDF5, NetCDF, COMSOL text or long-form CSV.

    Keys and axis order are found from names and lengths, and ``notes`` on the result says how.

    Args:
        field: the key of the values; several keys; or names for them, as in ``{"h": "density"}``.
        t, x, y, z: an axis's key, or for NPY its file. For a binary file, its values will do too.
        axes: the order of the values' dimensions, as in ``"x,t"`` or ``"sample,t,x,field"``.
        sample: which of several solutions to read. The default is the first.
        grid: ``"cells"``, ``"nodes"``, ``"periodic"`` or ``"auto"``, as for ``Solution``.
        decimal: the decimal mark of a text file whose numbers leave it open.
    """
    file = Path(path)
    if not file.is_file():
        what = "is a folder" if file.is_dir() else "does not exist"
        raise InputError(f"{file} {what}. Give the path of a solution file.")
    if decimal is not None:
        require_choice("decimal mark", decimal, (".", ","))
    keys = {name: key for name, key in zip("txyz", (t, x, y, z), strict=True) if key is not None}
    sample = None if sample is None else require_count("sample", sample, 0, 2**62)
    request = Request(_wanted_fields(field), keys, _order(axes), sample, grid, decimal)
    try:
        solution, kind = _read(file, request)
    except InputError as error:
        raise InputError(f"Cannot read {file}. {error}") from None
    except MemoryError:
        raise InputError(f"{file} is too large for the memory. Save a smaller part.") from None
    except PermissionError:
        raise InputError(f"There is no permission to read {file}. Change that.") from None
    except Warning:
        raise
    except Exception as error:  # Each library has errors of its own for bytes that it cannot read.
        cause = f"{type(error).__name__}: {error}"
    else:
        solution.notes.insert(0, f"The format is {kind}.")
        return solution
    raise InputError(f"{file} is truncated or damaged ({cause}). Fetch or save it again.")


def is_binary(file: Path) -> bool:
    with file.open("rb") as opened:
        start = opened.read(4096 + len(_HDF5))
    return _HDF5 in start or (b"\0" in start and start.startswith((*_BY_START, b"\x80")))


def _read(file: Path, request: Request) -> tuple[Solution, str]:
    with file.open("rb") as opened:
        start = opened.read(4096 + len(_HDF5))
    opener = next((open_ for mark, open_ in _BY_START.items() if start.startswith(mark)), None)
    if any(start.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048, 4096)):
        from ._hdf5 import open_hdf5 as opener  # h5py is loaded only for its own files.
    elif re.match(rb"\x80[\x02-\x05]", start):
        raise InputError("It is pickled, and reading it could run code. Save it with np.savez.")
    elif not start.strip():
        raise InputError("It is empty. Fetch or save it again.")
    if opener is not None and (b"\0" in start or len(start) < 128):  # A title may start alike.
        with ExitStack() as stack:
            catalog = opener(file, request, stack)
            return read_arrays(catalog, request), catalog.kind
    if request.sample or not all(isinstance(key, str) for key in request.keys.values()):
        raise InputError("Text holds one sample, and its own axes. Drop those arguments.")
    lines = read_lines(file)
    if is_comsol(lines):
        return read_comsol(lines, request), "COMSOL text"
    return read_csv(lines, request), "CSV"


def _wanted_fields(field: str | Sequence[str] | Mapping[str, str] | None) -> dict[str, str]:
    if isinstance(field, Mapping):
        return dict(field)
    keys = [field] if isinstance(field, str) else list(field or ())
    return {"u": keys[0]} if len(keys) == 1 else {key: key for key in keys}


def _order(axes: str | Sequence[str] | None) -> list[str] | None:
    if not axes:
        return None
    if isinstance(axes, str):
        axes = list(axes) if re.fullmatch("[txyz]+", axes) else re.findall(r"[^\s,]+", axes)
    if len({*axes}) < len(axes) or "t" not in axes:
        raise InputError(f"The axes are {', '.join(axes)}. Name each once, with t, as in 'x,t'.")
    return list(axes)
