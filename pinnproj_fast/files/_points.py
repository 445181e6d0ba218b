"""The points of a CSV file, at which a model is to be evaluated."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .._errors import Faults, InputError, warn
from ..grids import Array
from ._load import reading
from ._names import axis_named, bare, distinct_names, match_columns
from ._request import Spelling
from .arrays import is_binary
from .text import Text, find_header, read_table


def load_points(path: Path, axes: Sequence[str], decimal: str | None) -> dict[str, Array]:
    """A column for each axis in space, and for t if the file has one. Others are passed over."""

    def positions(names: Sequence[str]) -> dict[str, int]:
        names = distinct_names(names)
        keys = match_columns(axes, names, _resembling, lambda _: "Rename all but one.")
        return {x: names.index(key) for x, key in keys.items() if {*axes[1:]} <= keys.keys()}

    with reading(path, "a CSV file with the points"):
        text = None if is_binary(path) else Text(path)
        if not (text and (header := find_header(text, lambda x: [*positions(x).values()] or None))):
            raise InputError(
                f"It has no header with the columns {', '.join(axes[1:])}. Give CSV whose first "
                f"line is, for example, {','.join(axes)}."
            )
        table = read_table(text, header, Spelling(decimal=decimal))
        keys = {axis: [*table.columns][k] for axis, k in positions(header.names).items()}
        notes, faults = [*table.notes], Faults(table.faults)
        with faults.collected():
            columns = table.numbers([*keys.values()], notes, None)
            faults += ["It has a complex coordinate. Give real ones."] * any(
                map(np.iscomplexobj, columns.values())
            )
        faults.raise_all()
    for note in notes:
        warn(f"{path}: {note}")
    return {axis: columns[key] for axis, key in keys.items()}


def _resembling(axis: str, keys: list[str]) -> list[str]:
    """A column T is a temperature, and never the time."""
    named = [key for key in keys if axis_named(key) == axis and bare(key) != "T"]
    return named or [key for key in keys if bare(key).lower() == axis.lower() != "t"]
