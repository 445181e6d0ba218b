"""A model's values, as they go into a file."""

import zipfile
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._disk import replacing
from ..equations import AXIS_NAMES
from ._fields import INTEGRAL_NAMES
from ._grid import Array, Grid

FORMAT_VERSION = 1
_RESERVED = (*AXIS_NAMES, *INTEGRAL_NAMES, "u", "weight", "format_version", "fields", "axes")


class Prediction(NamedTuple):
    """On a grid, the fields run over the axes in their order. At points, all are columns."""

    axes: dict[str, Array]  # By the problem's names for them, time first.
    fields: dict[str, np.ndarray]
    grid: Grid | None = None
    edges: tuple[Array, ...] = ()
    errors: Mapping[str, np.ndarray] = {}  # Shaped as the fields, under names such as u_error.


def write_arrays(
    path: Path, t: Array, coords: Sequence[Array], u: np.ndarray, /, **more: np.ndarray
) -> None:
    """Writes an NPZ file of t, x[, y, z], u and whatever else is given."""
    axes = dict(zip(AXIS_NAMES, (t, *coords), strict=False))
    write_npz(path, {**axes, "u": u, **more})


def write_npz(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    """With the format's version. np.savez would take an array named "file" for its argument."""
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, values in {"format_version": np.array(FORMAT_VERSION), **arrays}.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, values, allow_pickle=False)


def naming_arrays(
    fields: Sequence[str], grid: Grid, taken: Collection[str]
) -> dict[str, np.ndarray]:
    """Those that give a system's fields, and axes other than x, y and z, their names."""
    arrays = {"fields": np.array(fields)} if len(fields) > 1 else {}
    if grid.axes != AXIS_NAMES[1 : len(grid.axes) + 1]:
        named = zip(grid.axes, grid.coords, strict=True)
        arrays["axes"] = np.array(grid.axes)
        arrays |= {name: x for name, x in named if name not in (*_RESERVED, *taken)}
    return arrays
