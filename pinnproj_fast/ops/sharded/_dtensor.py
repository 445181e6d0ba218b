"""From DTensors to each rank's own shard, and back."""

import sys
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._errors import InputError
from .._arguments import as_bounds, as_cells, as_dims, as_segments, as_targets
from .._cells import Segments, check_segments, check_weight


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

    def index(self, index: Any, rows: Any, *targets: Any) -> tuple[Tensor | None, int | None]:
        """This rank's part of the index, and the number of rows. Call it before ``targets``."""
        found = as_segments(self._outline, self._dims, _whole(index), rows, *map(_whole, targets))
        if found is None:
            return None, None
        check_segments(found)
        self._segments, shape = (
            found,
            [-1 if a in self._dims else 1 for a in range(self.local.ndim)],
        )
        return self._own(found.numbers.reshape(shape)).flatten(), found.total

    def cells(self, weight: Any, mask: Any) -> tuple[Tensor, Tensor | None]:
        cells = as_cells(self._outline, self._dims, _whole(weight), _whole(mask))
        # A shard that holds only a pole could not tell that its weight is zero to rounding.
        check_weight(cells, waits=True)
        weight = cells.weight - cells.weight.detach().clamp(max=0)
        return self._own(weight), None if cells.mask is None else self._own(cells.mask)

    def bounds(self, lower: Any, upper: Any) -> list[Tensor | None]:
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

    def targets(self, linear: Any, quadratic: Any) -> list[Tensor | None]:
        cells = as_cells(self._outline, self._dims, 1.0, None)
        given = _whole(linear), _whole(quadratic)
        found: Any = as_targets(self._outline, cells, *given, self._segments)[:2]
        if self._segments is not None:
            found = tuple(x if x is None else x.movedim(0, self._dims[0]) for x in found)
        placements = self._by_row()
        return [
            x if x is None else self._replicated(x).redistribute(self._mesh, placements).to_local()
            for x in found
        ]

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
