"""``block=``: a view of the field in which each block is a row."""

import operator
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .._errors import InputError
from ._arguments import (
    along_cells,
    as_basis,
    as_bounds,
    as_dims,
    as_field,
    as_functions,
    as_tensor,
    broadcasts,
)


class Blocks:
    """Each axis of the cells becomes two: the number of the block, and the place within it."""

    def __init__(self, u: Any, dim: Any, block: Any, index: Any) -> None:
        self._field = as_field(u)
        self._dims = as_dims(u.shape, dim)
        named = list(dim) if isinstance(dim, Sequence) else [dim]
        try:
            given = list(block) if isinstance(block, Sequence) else [block] * len(named)
            sizes = [operator.index(size) for size in given]
        except TypeError:
            raise TypeError(f"block is {block!r}. Give an integer, or a tuple of them.") from None
        if index is not None:
            raise InputError("block= and index= both say what the rows are. Give one of them.")
        if len(sizes) != len(named):
            raise InputError(
                f"block is {block!r}, and dim is {dim!r}. Give one size for each axis of dim, as "
                "in dim=(-2, -1), block=(4, 4)."
            )
        self._sizes = {named[k] % u.ndim: sizes[k] for k in range(len(sizes))}
        for axis, size in self._sizes.items():
            if size < 1 or u.shape[axis] % size:
                raise InputError(
                    f"block is {block!r}, and axis {axis} of u has {u.shape[axis]} cells. Give a "
                    "size that divides them, or pad the field and mask the padding."
                )

    def split(self, values: Tensor) -> Tensor:
        """A view of values that have the field's axes last."""
        ndim = self._field.ndim
        shape = list(values.shape[:-ndim])
        for axis in range(ndim):
            length = values.shape[axis - ndim]
            size = self._sizes.get(axis)
            shape += [length] if size is None else [1, 1] if length == 1 else [length // size, size]
        return values.reshape(shape)

    def cells(self, given: dict[str, Any]) -> dict[str, Any]:
        """The arguments about the cells, for the view. A rank's blocks are its own rows."""
        u, dims = self._field, self._dims
        found = {
            **given,
            "dim": tuple([axis + k + 1 for k, axis in enumerate(dims)]),
            "group": None,
        }
        for name in ("weight", "mask", "along", "lower", "upper"):
            if given.get(name) is None or isinstance(given[name], (int, float)):
                continue
            if name in ("lower", "upper"):
                own: Any = as_bounds(u, dims, given.get("lower"), given.get("upper"))[
                    name == "upper"
                ]
            else:
                own = as_tensor(name, given[name], u)
                own = along_cells(name, own, u, dims) if own.ndim else own
            found[name] = self.split(own) if own.ndim else own
        if given["basis"] is not None:
            found["basis"] = self._basis(as_functions(u, given["basis"]))
        return found

    def check_targets(self, given: dict[str, Any]) -> None:
        """Refuses a wrong shape in the caller's own terms, and not in those of the view."""
        coarse = [n // self._sizes.get(axis, 1) for axis, n in enumerate(self._field.shape)]
        for name in ("linear", "quadratic", "variance"):
            shape = tuple(getattr(given[name], "shape", ()))
            has_functions = name == "linear" and given["basis"] is not None
            if not broadcasts(shape[:-1] if has_functions else shape, coarse):
                raise InputError(
                    f"{name} has shape {shape}, which does not broadcast to the coarse grid's, "
                    f"{tuple(coarse)}. Give one target for each block."
                )

    def _basis(self, basis: Tensor) -> Tensor:
        """The functions are given on one block, or on the whole grid."""
        if list(basis.shape[1:]) == [self._sizes[axis] for axis in self._dims]:
            return basis
        aligned = as_basis(self._field, self._dims, basis)
        assert aligned is not None
        return self.split(aligned)
