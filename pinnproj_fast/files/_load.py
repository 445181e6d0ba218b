"""``load_solution``: the file's contents decide which reader gets it, and not its name."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from .._errors import InputError, MissingLibrary, require_choice, require_count
from ..grids import Solution
from ._request import Request
from .arrays import is_binary, is_xarray, open_file, open_xarray, read_arrays
from .text import is_comsol, read_comsol, read_csv, read_lines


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
) -> Solution:
    """Reads MATLAB, NPZ, NPY, HDF5, NetCDF, COMSOL text, CSV or an xarray object.

    Keys and axis order are found from names, lengths and CF attributes, and
    ``notes`` on the result says how.

    Args:
        field: the key of the values; several keys; or names for them, as in ``{"h": "density"}``.
        t, x, y, z: an axis's key, or for NPY its file. For a binary file, its values will do too.
        axes: the order of the values' dimensions, as in ``"x,t"`` or ``"sample,t,x,field"``.
        sample: which of several solutions to read, counted from 0.
        grid: ``"cells"``, ``"nodes"``, ``"periodic"`` or ``"auto"``, as for ``Solution``.
        decimal: the decimal mark of a text file whose numbers leave it open.
    """
    if decimal is not None:
        require_choice("decimal mark", decimal, (".", ","))
    keys = {name: key for name, key in zip("txyz", (t, x, y, z), strict=True) if key is not None}
    sample = None if sample is None else require_count("sample", sample, 0, 2**62)
    request = Request(_wanted_fields(field), keys, _order(axes), sample, grid, decimal)
    with reading(path, "a solution file"):
        solution, kind = _read(path, request)
    solution.notes.insert(0, f"The format is {kind}.")
    return solution


@contextmanager
def reading(source: Any, wanted: str) -> Iterator[str]:
    """Gives the source's name, and puts that into each error."""
    name = f"the {type(source).__name__}" if is_xarray(source) else str(Path(source))
    if not is_xarray(source) and not Path(source).is_file():
        what = "is a folder" if Path(source).is_dir() else "does not exist"
        raise InputError(f"{name} {what}. Give the path of {wanted}.")
    try:
        yield name
    except InputError as error:
        raise InputError(f"Cannot read {name}. {error}") from None
    except MemoryError:
        raise InputError(f"{name} is too large for the memory. Save a smaller part.") from None
    except PermissionError:
        raise InputError(f"There is no permission to read {name}. Change that.") from None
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
    if is_comsol(lines := read_lines(path)):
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
