"""Rows of coordinates and values, in any order, put on their grid."""

from collections.abc import Mapping, Sequence
from math import prod

import numpy as np

from .._errors import InputError
from ..grids import Array
from ._request import Request

_SAME = 1e-9  # Coordinates this close, beside the axis's length, differ by rounding alone.
_FLAT = 1e-12  # An axis this short, beside the longest, is one coordinate with rounding.
_STRAIGHT = 1e-4  # Points this near a line, beside its length, are on it. Text has few digits.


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
        raise InputError(
            f"It has two different values at {place(cells[row])}. Remove one. If another column "
            "tells them apart, name it as an axis with --y-key or --z-key, or keep one run of it."
        )
    return axes, grid.reshape(*shape, *values.shape[1:])


def count_distinct(columns: Sequence[np.ndarray]) -> int:
    """How many different rows they have."""
    rows = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        levels, index = _levels("", column.real)
        rows = np.unique(rows * levels.size + index, return_inverse=True)[1]
    return int(rows.max()) + 1


def spanning_axes(
    points: Mapping[str, np.ndarray], keys: Mapping[str, str], request: Request
) -> dict[str, np.ndarray]:
    """Those along which a cut line or a cut plane runs. A slanted one needs them named."""
    extents = {name: np.ptp(x.real) for name, x in points.items()}
    kept = {name: x for name, x in points.items() if extents[name] > _FLAT * max(extents.values())}
    if not kept:
        raise InputError("All its values are at one point. Export a line, a plane or a volume.")
    scaled = np.stack([(x.real - x.real.mean()) / extents[name] for name, x in kept.items()])
    spreads = np.linalg.eigvalsh(scaled @ scaled.T)
    if (rank := int((spreads > _STRAIGHT**2 * spreads.max()).sum())) < len(kept):
        named = {name: x for name, x in kept.items() if name in request.keys}
        if len(named) != rank:
            flags = " ".join(f"--{name}-key {keys[name]}" for name in [*kept][:rank])
            raise InputError(
                f"Its nodes lie on one {'line' if rank == 1 else 'plane'}, which is slanted to the "
                f"axes. Export the distance along it, or read it by coordinate with {flags}."
            )
        kept = named
    if dropped := [keys[name] for name in points if name not in kept]:
        request.notes.append(f"It is a cut, and has no axis along {' or '.join(dropped)}.")
    return kept


def _levels(name: str, column: np.ndarray) -> tuple[Array, np.ndarray]:
    if np.iscomplexobj(column):
        raise InputError(f"Its axis {name} has complex values. Give real ones.")
    distinct, index = np.unique(column, return_inverse=True)
    is_new = np.diff(distinct, prepend=-np.inf) > _SAME * np.ptp(distinct)
    return distinct[is_new], (np.cumsum(is_new) - 1)[index]
