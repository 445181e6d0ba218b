"""The points of a CSV file, at which a model is to be evaluated."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .._errors import InputError
from ..grids import Array
from ._load import reading
from ._names import axis_named, bare, listed
from .arrays import is_binary
from .text import MOST_COLUMNS, find_header, is_number, read_lines, read_numbers, read_rows


def load_points(path: Path, axes: Sequence[str], decimal: str | None) -> dict[str, Array]:
    """A column for each axis in space, and for t if the file has one. Others are passed over."""

    def is_header(names: list[str]) -> bool:
        return len(names) <= MOST_COLUMNS and {*axes[1:]} <= _columns_for(axes, names).keys()

    notes: list[str] = []
    with reading(path, "a CSV file with the points"):
        lines = [] if is_binary(path) else read_lines(path)
        header = find_header(lines, is_header, lambda cells, _: any(map(is_number, cells)))
        if header is None:
            raise InputError(
                f"It has no header with the columns {', '.join(axes[1:])}. Give CSV whose first "
                f"line is, for example, {','.join(axes)}."
            )
        # Every row counts, so that the result lines up with the file.
        numbers, rows = read_rows(lines, header, lambda cells: any(map(is_number, cells)), notes)
        keys = _columns_for(axes, header.names)
        cells = {name: [row[header.names.index(key)] for row in rows] for name, key in keys.items()}
        columns = read_numbers(cells, numbers, decimal)
        if any(map(np.iscomplexobj, columns.values())):
            raise InputError("It has a complex coordinate. Give real ones.")
    for note in notes:
        warnings.warn(f"{path}: {note}", RuntimeWarning, stacklevel=2)
    return columns


def _columns_for(axes: Sequence[str], header: Sequence[str]) -> dict[str, str]:
    found: dict[str, str] = {}
    tests = (
        lambda name, key: bare(key) == name,
        lambda name, key: axis_named(key) == name and bare(key) != "T",
        lambda name, key: bare(key).lower() == name.lower() != "t",
    )
    for matches in tests:
        for name in (name for name in axes if name not in found):
            keys = [key for key in header if matches(name, key) and key not in found.values()]
            if len(keys) > 1:
                raise InputError(f"Any of {listed(keys)} could be {name}. Rename all but one.")
            found |= dict.fromkeys([name] * len(keys), "".join(keys))
    return {name: found[name] for name in axes if name in found}
