"""The projection as a module."""

from collections.abc import Callable, Sequence
from typing import Any, TypeGuard

import numpy as np
import torch
from torch import Tensor

from .._errors import require_choice
from ..migrations import upgrade_pickled_layer
from . import _modes
from ._arguments import CORRECTIONS, GRADIENTS, INFEASIBLE, Values, from_numpy
from ._functions import project
from ._targets import Between
from .kernels import BACKENDS

_CONSTANTS = ("lower", "upper", "weight", "mask", "along", "basis")


class Projection(torch.nn.Module):
    """``project`` as a layer: ``layer(u, linear=..., quadratic=...)``.

    A weight, mask, bound, direction or basis that is a tensor is a buffer, which no cast of the
    module rounds. One that is a ``Parameter`` is trained and cast like any other.

    With a ``group`` such tensors describe one rank's shard. They still follow the module between
    devices, but are neither buffers nor in the state dict, which other ranks would copy.

    The arguments are those of ``project``.
    """

    weight: Tensor | float
    mask: Tensor | None
    lower: Tensor | float | None
    upper: Tensor | float | None
    along: Tensor | float | None
    basis: Tensor | None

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
        block: int | Sequence[int] | None = None,
        along: Values | None = None,
        basis: Values | None = None,
        gradient: str = "exact",
        infeasible: str = "raise",
    ) -> None:
        super().__init__()
        require_choice("back end", backend, BACKENDS)
        require_choice("correction", correction, CORRECTIONS)
        require_choice("gradient", gradient, GRADIENTS)
        require_choice("infeasible", infeasible, INFEASIBLE)
        self.dim = dim
        self.block = block
        self.gradient = gradient
        self.infeasible = infeasible
        self.backend = backend
        self.group = group
        self.correction = correction
        self.result_dtype = dtype
        for name, given in zip(_CONSTANTS, (lower, upper, weight, mask, along, basis), strict=True):
            value = _owned(name, given)
            if group is None and (_is_constant(value) or name == "mask"):
                self.register_buffer(name, value)
            else:
                setattr(self, name, value)
        self._remember_buffers()

    def forward(
        self,
        u: Tensor,
        linear: Values | Between | None = None,
        quadratic: Values | Between | None = None,
        *,
        variance: Values | Between | None = None,
        weight: Values | None = None,
        mask: Values | None = None,
        along: Values | None = None,
        lower: Values | None = None,
        upper: Values | None = None,
        index: Values | None = None,
        rows: int | None = None,
    ) -> Tensor:
        """``u`` projected onto these targets, which have one value a row or broadcast to that.

        A weight, mask, direction or bound given here replaces the layer's own for this call.
        """
        return project(
            u,
            linear,
            quadratic,
            variance=variance,
            basis=self._constant_for(u, "basis"),
            infeasible=self.infeasible,
            dim=self.dim,
            block=self.block,
            weight=self._constant_for(u, "weight") if weight is None else weight,
            mask=self._constant_for(u, "mask") if mask is None else mask,
            along=self._constant_for(u, "along") if along is None else along,
            correction=self.correction,
            index=index,
            rows=rows,
            group=self.group,
            lower=self._constant_for(u, "lower") if lower is None else lower,
            upper=self._constant_for(u, "upper") if upper is None else upper,
            gradient=self.gradient,
            dtype=self.result_dtype,
            backend=self.backend,
        )

    def _constant_for(self, u: Any, name: str) -> Any:
        """A shard is moved to the field's device here, since FSDP moves only buffers."""
        value = self._unrounded(name)
        if self.group is not None and _is_constant(value) and isinstance(u, Tensor):
            with torch.inference_mode(False):
                value = value.to(u.device)
            vars(self)[name] = value
        return value

    def _remember_buffers(self) -> None:
        """Each buffer, and an alias that keeps its memory if its ``data`` is replaced."""
        self._aliases = {
            name: (x, x.detach()) for name, x in self._buffers.items() if x is not None
        }

    def _unrounded(self, name: str) -> Any:
        """The attribute, less any cast that FSDP's ``buffer_dtype`` made of its ``data``."""
        value = getattr(self, name)
        if name not in self._aliases:
            return value
        buffer, exact = self._aliases[name]
        if value is not buffer or value.dtype == exact.dtype or exact.is_meta:
            return value
        exact = exact.to(value.device)
        exact = torch.where(exact.to(value.dtype) == value, exact, value.to(exact.dtype))
        if _modes.is_eager() and not torch.is_inference_mode_enabled():
            value.data = exact
        return exact

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Projection":
        constants = {name: x for name in _CONSTANTS if _is_constant(x := self._unrounded(name))}
        super()._apply(fn, recurse)
        for name, before in constants.items():
            after = fn(before)
            setattr(
                self, name, after.to(before.dtype) if before.is_meta else before.to(after.device)
            )
        self._remember_buffers()
        return self

    def _load_from_state_dict(self, state: Any, prefix: str, *arguments: Any) -> None:
        """A shard is loaded only from a state dict that has it, as older ones do."""
        names = [x for x in _CONSTANTS if _is_constant(self._unrounded(x)) and prefix + x in state]
        shards = [name for name in names if name not in self._buffers]
        self._buffers.update({name: vars(self).pop(name) for name in shards})
        super()._load_from_state_dict(state, prefix, *arguments)
        vars(self).update({name: self._buffers.pop(name) for name in shards})
        self._remember_buffers()

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in super().__getstate__().items() if name != "_aliases"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(upgrade_pickled_layer(state))
        self._remember_buffers()

    def extra_repr(self) -> str:
        return f"dim={self.dim}, backend={self.backend!r}"


def _is_constant(value: Any) -> TypeGuard[Tensor]:
    return isinstance(value, Tensor) and not isinstance(value, torch.nn.Parameter)


def _owned(name: str, given: Values | None) -> Any:
    if isinstance(given, torch.nn.Parameter | float | int | None):
        return given
    if isinstance(given, list | tuple) and any(isinstance(x, Tensor) for x in given):
        return torch.stack(torch.broadcast_tensors(*map(torch.as_tensor, given))).detach()
    return (given if isinstance(given, Tensor) else from_numpy(name, np.asanyarray(given))).clone()
