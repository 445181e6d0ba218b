"""The projection as a module."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from .._errors import require_choice
from ._arguments import CORRECTIONS, Values, from_numpy
from ._functions import project
from .kernels import BACKENDS


class Projection(torch.nn.Module):
    """``project`` as a layer: ``layer(u, linear=..., quadratic=...)``.

    The weight, mask and bounds follow the module from device to device, and are in its state dict.
    The weight keeps its precision under ``.half()``, since rounding it would change the integrals.
    One that is a ``Parameter`` is trained like any other.

    Args:
        dim, weight, mask, backend, lower, upper, group, correction: as for ``project``.
    """

    weight: Tensor | float
    mask: Tensor | None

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
    ) -> None:
        super().__init__()
        require_choice("back end", backend, BACKENDS)
        require_choice("correction", correction, CORRECTIONS)
        self.dim, self.backend, self.group, self.correction = dim, backend, group, correction
        for name, bound in (("lower", lower), ("upper", upper)):
            if isinstance(bound, torch.nn.Parameter | float | int | None):
                setattr(self, name, bound)
            else:
                self.register_buffer(name, _owned(name, bound))
        if isinstance(weight, torch.nn.Parameter | float | int):
            self.weight = weight
        else:
            self.register_buffer("weight", _owned("weight", weight))
        self.register_buffer("mask", None if mask is None else _owned("mask", mask))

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
        # A module that an earlier release pickled whole lacks the later attributes.
        return project(
            u,
            linear,
            quadratic,
            dim=self.dim,
            weight=self.weight if weight is None else weight,
            mask=self.mask if mask is None else mask,
            lower=getattr(self, "lower", None),
            upper=getattr(self, "upper", None),
            group=getattr(self, "group", None),
            backend=self.backend,
            correction=getattr(self, "correction", "shift"),
            index=index,
            rows=rows,
        )

    def _apply(self, fn: Any, recurse: bool = True) -> "Projection":
        before = self._buffers.get("weight")
        super()._apply(fn, recurse)
        if before is not None and not before.is_meta:
            self.weight = before.to(cast(Tensor, self.weight).device)
        return self

    def extra_repr(self) -> str:
        return f"dim={self.dim}, backend={self.backend!r}"


def _owned(name: str, values: Values) -> Tensor:
    return (
        values.clone()
        if isinstance(values, Tensor)
        else from_numpy(name, np.asanyarray(values)).clone()
    )
