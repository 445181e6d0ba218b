"""Rows of coordinates and values, in any order, put on their grid."""

from collections.abc import Mapping
from math import prod

import numpy as np

from .._errors import InputError
from ..grids import Array

_SAME = 1e-9  # Coordinates this close, beside the axis's length, differ by rounding alone.


class NotAGrid(InputError):
    pass


def onto_grid(
    points: Mapping[str, np.ndarray], values: np.ndarray
) -> tuple[dict[str, Array], np.ndarray]:
    """The axes, and ``values`` with its first axis unfolded along them."""
    found = {name: _levels(name, column) for name, column in points.items()}
    axes = {name: levels for name, (levels, _) in found.items()}
    shape = tuple(axis.size for axis in axes.values())
    lengths = " × ".join(f"{axis.size} {name}" for name, axis in axes.items())
    if prod(shape) > 2 * len(values):
        raise NotAGrid(
            f"Its {len(values):,} rows do not fill a grid of {lengths}. Give one that does."
        )
    cells = np.ravel_multi_index([index for _, index in found.values()], shape)

    def place(cell: np.intp) -> str:
        pairs = zip(axes.items(), np.unravel_index(cell, shape), strict=True)
        return ", ".join(f"{name} = {axis[i]:g}" for (name, axis), i in pairs)

    for empty in np.flatnonzero(np.bincount(cells, minlength=prod(shape)) == 0):
        raise NotAGrid(
            f"The value at {place(empty)} is missing from its grid of {lengths}. The file may be "
            "truncated. Give a row for every point at every time."
        )
    grid = np.empty((prod(shape), *values.shape[1:]), values.dtype)
    grid[cells] = values
    gaps = np.abs(grid[cells] - values).reshape(len(values), -1).max(axis=1)
    for row in np.flatnonzero(gaps > _SAME * np.abs(values).max()):
        raise InputError(f"It has two different values at {place(cells[row])}. Remove one.")
    return axes, grid.reshape(*shape, *values.shape[1:])


def _levels(name: str, column: np.ndarray) -> tuple[Array, np.ndarray]:
    if np.iscomplexobj(column):
        raise InputError(f"Its axis {name} has complex values. Give real ones.")
    distinct, index = np.unique(column, return_inverse=True)
    is_new = np.diff(distinct, prepend=-np.inf) > _SAME * np.ptp(distinct)
    return distinct[is_new], (np.cumsum(is_new) - 1)[index]
