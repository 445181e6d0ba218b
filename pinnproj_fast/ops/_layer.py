"""The projection as a module."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeGuard

import numpy as np
import torch
from torch import Tensor

from .._errors import require_choice
from . import _modes
from ._arguments import CORRECTIONS, Values, from_numpy
from ._functions import project
from .kernels import BACKENDS

_CONSTANTS = ("lower", "upper", "weight", "mask")


class Projection(torch.nn.Module):
    """``project`` as a layer: ``layer(u, linear=..., quadratic=...)``.

    The weight, mask and bounds follow the module from device to device, and no cast rounds them.
    They are not buffers, because ``DistributedDataParallel`` replaces buffers by those of rank 0,
    and FSDP casts them. They are in the state dict, unless the layer has a ``group``: they then
    describe one rank's shard, which no other rank must load. One that is a ``Parameter`` is trained
    like any other.

    Args:
        dim, weight, mask, backend, lower, upper, group, correction, dtype: as for ``project``.
    """

    weight: Tensor | float
    mask: Tensor | None
    lower: Tensor | float | None
    upper: Tensor | float | None

    def __init__(
        self,
        dim: int | Sequence[int] = -1,
        weight: Values = 1.0,
        mask: Values | None = None,
        backend: str = "auto",
        *,
        lower: Values | None = None,
        upper: Values | None = None,
        group: Any = None,
        correction: str = "shift",
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        require_choice("back end", backend, BACKENDS)
        require_choice("correction", correction, CORRECTIONS)
        self.dim = dim
        self.backend = backend
        self.group = group
        self.correction = correction
        self.result_dtype = dtype
        for name, given in zip(_CONSTANTS, (lower, upper, weight, mask), strict=True):
            setattr(self, name, _owned(name, given))

    def forward(
        self,
        u: Tensor,
        linear: Values | None = None,
        quadratic: Values | None = None,
        *,
        weight: Values | None = None,
        mask: Values | None = None,
        index: Values | None = None,
        rows: int | None = None,
    ) -> Tensor:
        """``u`` projected onto these targets, which have one value a row or broadcast to that.

        A ``weight`` or ``mask`` given here replaces the layer's own for this call.
        """
        return project(
            u,
            linear,
            quadratic,
            dim=self.dim,
            weight=self._beside(u, "weight") if weight is None else weight,
            mask=self._beside(u, "mask") if mask is None else mask,
            lower=self._beside(u, "lower"),
            upper=self._beside(u, "upper"),
            group=self.group,
            backend=self.backend,
            correction=self.correction,
            index=index,
            rows=rows,
            dtype=self.result_dtype,
        )

    def _beside(self, u: Any, name: str) -> Any:
        """A constant on the field's device. FSDP and ``DataParallel`` move only what they know."""
        value = getattr(self, name)
        if _is_constant(value) and isinstance(u, Tensor) and value.device != u.device:
            if not _modes.is_eager() or u.is_meta or torch.is_inference_mode_enabled():
                return value.to(u.device)
            setattr(self, name, value := value.to(u.device))
        return value

    def _constants(self) -> dict[str, Tensor]:
        return {name: x for name in _CONSTANTS if _is_constant(x := vars(self).get(name))}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Projection":
        for name, before in self._constants().items():
            after = fn(before)
            setattr(
                self, name, after.to(before.dtype) if before.is_meta else before.to(after.device)
            )
        return super()._apply(fn, recurse)

    @contextmanager
    def _as_buffers(self, names: Collection[str]) -> Iterator[None]:
        """Lends these constants to torch's own code for state dicts."""
        self._buffers.update({name: vars(self).pop(name) for name in names})
        try:
            yield
        finally:
            vars(self).update({name: self._buffers.pop(name) for name in names})

    def _save_to_state_dict(self, *arguments: Any) -> None:
        with self._as_buffers(self._constants() if self.group is None else ()):
            super()._save_to_state_dict(*arguments)

    def _load_from_state_dict(self, state: Any, prefix: str, *arguments: Any) -> None:
        names = [x for x in self._constants() if self.group is None or prefix + x in state]
        with self._as_buffers(names):
            super()._load_from_state_dict(state, prefix, *arguments)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Migrates layers that were pickled with fewer settings, and their constants as buffers."""
        later = dict.fromkeys(("lower", "upper", "group", "result_dtype")) | {"correction": "shift"}
        later = {name: x for name, x in later.items() if name not in state["_parameters"]}
        buffers = dict(state["_buffers"])
        constants = {name: buffers.pop(name) for name in _CONSTANTS if name in buffers}
        super().__setstate__(later | state | constants | {"_buffers": buffers})

    def extra_repr(self) -> str:
        return f"dim={self.dim}, backend={self.backend!r}"


def _is_constant(value: Any) -> TypeGuard[Tensor]:
    return isinstance(value, Tensor) and not isinstance(value, torch.nn.Parameter)


def _owned(name: str, given: Values | None) -> Any:
    if isinstance(given, torch.nn.Parameter | float | int | None):
        return given
    return (given if isinstance(given, Tensor) else from_numpy(name, np.asanyarray(given))).clone()
