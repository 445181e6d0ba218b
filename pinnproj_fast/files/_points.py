"""The points of a CSV file, at which a model is to be evaluated."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .._errors import InputError
from ..grids import Array
from ._load import reading
from ._names import axis_named, bare, match_columns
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
    return match_columns(axes, header, _resembling, lambda _: "Rename all but one.")


def _resembling(axis: str, keys: list[str]) -> list[str]:
    """A column T is a temperature, and never the time."""
    named = [key for key in keys if axis_named(key) == axis and bare(key) != "T"]
    return named or [key for key in keys if bare(key).lower() == axis.lower() != "t"]
