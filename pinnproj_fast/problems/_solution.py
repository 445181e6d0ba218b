"""A solution known on a grid."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from .._files import replacing
from ._grid import AXIS_NAMES, Array

FORMAT_VERSION = 1


class Solution:
    """Values ``u``, time first, at the times ``t`` and the cell centres ``coords``.

    ``coords`` holds one increasing axis for each of the one to three space dimensions.
    """

    def __init__(self, t: ArrayLike, coords: Sequence[ArrayLike], u: ArrayLike) -> None:
        if not 1 <= len(coords) <= 3:
            raise InputError(
                f"coords has {len(coords)} entries. Give a tuple of one to three axes, as in (x,)."
            )
        self.t = _axis("t", t)
        self.coords = tuple(map(_axis, AXIS_NAMES[1:], coords))
        self.u = _real("u", u)
        shape = (self.t.size, *(axis.size for axis in self.coords))
        if self.u.shape != shape:
            raise InputError(
                f"u has shape {self.u.shape}, but its axes have lengths {shape}. Put time first."
            )


def write_arrays(
    path: Path, t: Array, coords: Sequence[Array], u: np.ndarray, **more: np.ndarray
) -> None:
    """Writes an NPZ file of t, x[, y, z], u and whatever else is given."""
    axes = dict(zip(AXIS_NAMES, (t, *coords), strict=False))
    arrays: dict[str, Any] = {"format_version": FORMAT_VERSION, **axes, "u": u, **more}
    with replacing(path) as file:
        np.savez(file, **arrays)


def _real(name: str, given: ArrayLike) -> Array:
    values = np.asarray(given)
    if values.dtype.kind not in "fiu":
        raise InputError(f"{name} holds values of type {values.dtype}. Give real numbers.")
    if np.ma.is_masked(given) or not np.isfinite(values).all():
        raise InputError(f"{name} has missing or infinite values. Fill them in or cut them off.")
    return values.astype(np.float64)


def _axis(name: str, given: ArrayLike) -> Array:
    values = _real(name, given)
    if values.ndim != 1 or values.size < 3:
        raise InputError(f"{name} has shape {values.shape}. Give one row of three or more values.")
    if (np.diff(values) <= 0).any():
        raise InputError(f"{name} does not increase throughout. Sort it, and u with it.")
    return values
