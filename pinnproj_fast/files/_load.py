"""``load_solution``: the file's contents decide which reader gets it, and not its name."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from .._errors import InputError, MissingLibrary, require_count
from ..grids import Solution
from ._request import Request
from .arrays import is_binary, is_xarray, open_file, open_xarray, read_arrays
from .text import Text, is_comsol, read_comsol, read_csv


def load_solution(
    path: str | os.PathLike[str] | Any,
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
    dates: str | None = None,
    clock: str | None = None,
    timezone: str | None = None,
    missing: Sequence[str | float] | str | float | None = None,
    sheet: str | None = None,
) -> Solution:
    """Reads MATLAB, NPZ, NPY, HDF5, NetCDF, COMSOL text, CSV, a workbook or an xarray object.

    Keys and axis order are found from names, lengths and CF attributes, and
    ``notes`` on the result says how.

    Args:
        field: the key of the values; several keys; or names for them, as in ``{"h": "density"}``.
        t, x, y, z: an axis's key, or for NPY its file. For a binary file, its values will do too.
        axes: the order of the values' dimensions, as in ``"x,t"`` or ``"sample,t,x,field"``.
        sample: which of several solutions to read, counted from 0.
        grid: ``"cells"``, ``"nodes"``, ``"periodic"`` or ``"auto"``, as for ``Solution``.
        decimal: the decimal mark of a text file whose numbers leave it open.
        dates: ``"day-first"``, ``"month-first"`` or ``"year-first"``, for dates such as 01/02/24.
        clock: ``"hh:mm"`` or ``"mm:ss"``, for times such as 05:10 that have no date.
        timezone: the zone of dates that have no offset, as in ``"Europe/Paris"``.
        missing: more words and numbers that stand for a missing value. An empty list says that
            no number does.
        sheet: the name of a workbook's sheet.
    """
    keys = {
        name: str(key) if isinstance(key, int) else key
        for name, key in zip("txyz", (t, x, y, z), strict=True)
        if key is not None
    }
    sample = None if sample is None else require_count("sample", sample, 0, 2**62)
    spelling: dict[str, Any] = {"decimal": decimal, "dates": dates, "clock": clock}
    spelling |= {"timezone": timezone, "missing": missing, "sheet": sheet}
    request = Request(_wanted_fields(field), keys, _order(axes), sample, grid, **spelling)
    with reading(path, "a solution file"):
        solution, kind = _read(path, request)
    solution.notes.insert(0, f"The format is {kind}.")
    return solution


@contextmanager
def reading(source: Any, wanted: str) -> Iterator[str]:
    """Gives the source's name, and puts that into each error."""
    name = f"the {type(source).__name__}" if is_xarray(source) else str(Path(source))
    try:
        if not is_xarray(source) and not Path(source).is_file():
            raise IsADirectoryError if Path(source).is_dir() else FileNotFoundError
        yield name
    except (IsADirectoryError, FileNotFoundError) as error:
        what = "is a folder" if isinstance(error, IsADirectoryError) else "does not exist"
        raise InputError(f"{name} {what}. Give the path of {wanted}.") from None
    except InputError as error:
        raise InputError(f"Cannot read {name}. {error}") from None
    except MemoryError:
        raise InputError(f"{name} is too large for the memory. Save a smaller part.") from None
    except OSError as error:
        raise InputError(
            f"Cannot read {name}: {error.strerror or error}. Check its path and permissions."
        ) from error
    except (Warning, MissingLibrary):
        raise
    except Exception as error:
        raise InputError(
            f"Cannot read {name}. The reader failed on it ({type(error).__name__}: {error}), and "
            "the fault may be the reader's own. If other programs open it, save its arrays with "
            "np.savez(file, t=t, x=x, u=u)."
        ) from error


def _read(source: Any, request: Request) -> tuple[Solution, str]:
    if is_xarray(source):
        return read_arrays(open_xarray(source), request), "xarray"
    if is_binary(path := Path(source)):
        with open_file(path, request) as catalog:
            return read_arrays(catalog, request), catalog.kind
    if not all(isinstance(key, str) for key in request.keys.values()):
        raise InputError("Text holds its own axes. Give their keys, not their values.")
    if is_comsol(text := Text(path, request.sheet)):
        return read_comsol(text, request), "COMSOL text"
    return read_csv(text, request), "CSV"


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
