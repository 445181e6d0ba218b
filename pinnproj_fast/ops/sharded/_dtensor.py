"""From DTensors to each rank's own shard, and back."""

import sys
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._errors import InputError
from .._arguments import (
    as_along,
    as_basis,
    as_bounds,
    as_cells,
    as_dims,
    as_segments,
    as_targets,
    by_function,
)
from .._cells import Segments, check_segments, check_weight
from .._targets import Target, as_target


def is_dtensor(value: Any) -> bool:
    """Without loading DTensor's module, which takes a second."""
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(value, module.DTensor)


class Shards:
    """A DTensor field, and its other arguments, as this rank sees them.

    Attributes:
        local: this rank's part of the field.
        groups: one for each dimension of the mesh that splits a spatial axis.
    """

    def __init__(self, u: Any, dim: int | Sequence[int], group: object) -> None:
        from torch.distributed.tensor import Replicate, Shard

        if group is not None:
            raise InputError("A DTensor has its ranks in its mesh. Drop group=.")
        self._mesh, self._dims, self._whole = u.device_mesh, as_dims(u.shape, dim), u
        self._placements: list[Any] = [p if type(p) is Shard else Replicate() for p in u.placements]
        self._axes = [p.dim % u.ndim if isinstance(p, Shard) else None for p in self._placements]
        self.local = u.redistribute(self._mesh, self._placements).to_local()
        self.groups = [self._mesh.get_group(k) for k, a in enumerate(self._axes) if a in self._dims]
        # It has the whole field's shape and no memory, for checking the other arguments.
        self._outline = self.local.detach().new_empty(()).expand(u.shape)
        self._segments: Segments | None = None

    def arguments(self, given: dict[str, Any]) -> dict[str, Any]:
        """This rank's part of each argument of ``project`` or ``integrals``."""
        found = given | {"group": self.groups or None}
        found["weight"], found["mask"] = self._cells(given["weight"], given["mask"])
        found["along"], found["basis"] = self._functions(given.get("along"), given["basis"])
        found["lower"], found["upper"] = self._bounds(given.get("lower"), given.get("upper"))
        count = None if found["basis"] is None else len(found["basis"])

        def columns(name: str, values: Any) -> list[Any]:
            if name != "linear" or count is None:
                return [_whole(values)]
            return list(by_function(_whole(values), self._outline, count).unbind(-1))

        def own(name: str, values: Any) -> Tensor:
            parts = [self._target(name, x) for x in columns(name, values)]
            return torch.stack(parts, -1) if name == "linear" and count is not None else parts[0]

        names = [x for x in ("linear", "quadratic", "variance") if given.get(x) is not None]
        targets = {x: as_target(x, _whole(given[x]), self._outline) for x in names}
        firsts = [columns(name, target.value)[0] for name, target in targets.items()]
        found["index"], found["rows"] = self._index(given["index"], given["rows"], *firsts)
        for name, target in targets.items():
            found[name] = Target(*[x if x is None else own(name, x) for x in target])
        return found

    def _index(self, index: Any, rows: Any, *targets: Any) -> tuple[Tensor | None, int | None]:
        """This rank's part of the index, and the number of rows. Call it before ``_target``."""
        found = as_segments(self._outline, self._dims, _whole(index), rows, *targets)
        if found is None:
            return None, None
        check_segments(found)
        self._segments, shape = (
            found,
            [-1 if a in self._dims else 1 for a in range(self.local.ndim)],
        )
        return self._own(found.numbers.reshape(shape)).flatten(), found.total

    def _cells(self, weight: Any, mask: Any) -> tuple[Tensor, Tensor | None]:
        cells = as_cells(self._outline, self._dims, _whole(weight), _whole(mask))
        # A shard that holds only a pole could not tell that its weight is zero to rounding.
        check_weight(cells, waits=True)
        weight = cells.weight - cells.weight.detach().clamp(max=0)
        return self._own(weight), None if cells.mask is None else self._own(cells.mask)

    def _functions(self, along: Any, basis: Any) -> list[Tensor | None]:
        if is_dtensor(along) and along.shape == self._outline.shape:
            along = along.redistribute(self._mesh, self._placements).to_local()
        elif (along := as_along(self._outline, self._dims, _whole(along))) is not None:
            along = self._own(along)
        basis = as_basis(self._outline, self._dims, _whole(basis))
        return [along, None if basis is None else torch.stack([self._own(x) for x in basis])]

    def _bounds(self, lower: Any, upper: Any) -> list[Tensor | None]:
        given = [
            x.redistribute(self._mesh, self._placements).to_local()
            if is_dtensor(x) and x.shape == self._outline.shape
            else None
            for x in (lower, upper)
        ]
        rest = [
            _whole(x) if own is None else None for x, own in zip((lower, upper), given, strict=True)
        ]
        found = as_bounds(self._outline, self._dims, rest[0], rest[1])
        return [own if x is None else self._own(x) for own, x in zip(given, found, strict=True)]

    def _target(self, name: str, whole: Any) -> Tensor:
        cells, is_linear = as_cells(self._outline, self._dims, 1.0, None), name == "linear"
        linear, quadratic = (whole, None) if is_linear else (None, whole)
        found: Any = as_targets(self._outline, cells, linear, quadratic, self._segments)[
            not is_linear
        ]
        if self._segments is not None:
            found = found.movedim(0, self._dims[0])
        return self._replicated(found).redistribute(self._mesh, self._by_row()).to_local()

    def field(self, local: Tensor) -> Tensor:
        return self._joined(local, self._placements, self._outline.shape)

    def sums(self, local: Tensor) -> Tensor:
        sizes = enumerate(self._outline.shape)
        if self._segments is None:
            return self._joined(local, self._by_row(), [n for a, n in sizes if a not in self._dims])
        shape = [self._segments.total if a in self._dims else n for a, n in sizes]
        return self._joined(local, self._by_row(), shape)

    def _own(self, whole: Tensor) -> Tensor:
        """This rank's part of values that broadcast against the field."""
        from torch.distributed.tensor import Partial, Replicate

        placements, gradients = list(self._placements), list(self._placements)
        for k, axis in enumerate(self._axes):
            if axis is not None and (not whole.ndim or whole.shape[axis] == 1):
                placements[k], gradients[k] = Replicate(), Partial()
        split = self._replicated(whole).redistribute(self._mesh, placements)
        return split.to_local(grad_placements=gradients)

    def _by_row(self) -> list[Any]:
        from torch.distributed.tensor import Replicate, Shard

        return [
            Replicate()
            if a is None or a in self._dims
            else Shard(a - (self._segments is None) * sum(d < a for d in self._dims))
            for a in self._axes
        ]

    def _replicated(self, whole: Tensor) -> Any:
        from torch.distributed.tensor import DTensor

        return DTensor.from_local(whole, self._mesh, run_check=False)

    def _joined(self, local: Tensor, placements: Sequence[Any], shape: Sequence[int]) -> Tensor:
        from torch.distributed.tensor import DTensor

        outline = torch.empty(shape, device="meta")
        return DTensor.from_local(
            local.contiguous(), self._mesh, placements, shape=outline.shape, stride=outline.stride()
        )


def _whole(value: Any) -> Any:
    return value.full_tensor() if is_dtensor(value) else value
