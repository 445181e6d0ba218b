"""``project``, ``integrals`` and ``Projection``."""

from collections.abc import Sequence
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from .._errors import InputError, require_choice
from . import _autograd, _formula, _fused, _modes, _shortcut
from ._arguments import as_cells, as_field, as_targets, from_numpy
from ._backends import BACKENDS, choose_backend
from ._cells import Cells

Field = TypeVar("Field", Tensor, np.ndarray)
Values = Tensor | np.ndarray | complex | Sequence[Any]


def project(
    u: Field,
    linear: Values | None = None,
    quadratic: Values | None = None,
    *,
    dim: int | Sequence[int] = -1,
    weight: Values = 1.0,
    mask: Values | None = None,
    out: Field | None = None,
    backend: str = "auto",
) -> Field:
    """The field nearest to ``u`` with Σwu = ``linear``, Σw|u|² = ``quadratic``, or both.

    With the volume V = Σw, and the mean μ and variance σ² of ``u``, the joint projection is
    (u − μ) · √(quadratic/V − |linear/V|²) / σ + linear/V.

    Args:
        linear, quadratic: numbers, or tensors that broadcast to the shape of ``u`` without ``dim``.
        dim: the spatial axes. All others are batch axes.
        weight: the cell volume, or weights that broadcast to the shape of the spatial axes, taken
            in the order that they have in ``u``. Nearness is in this weighted norm.
        mask: booleans, shaped like ``weight``. False cells are not counted, and come back as they
            were.
        out: where to write the result, which may be ``u``. It takes no part in autograd.
        backend: ``"auto"``, ``"torch"``, ``"native"`` or ``"triton"``. A named one runs or raises.

    >>> project(torch.tensor([0.0, 2.0]), linear=6.0, quadratic=26.0)
    tensor([1., 5.])
    """
    if mask is None and out is None and backend in ("auto", "native"):
        result = _shortcut.project(u, linear, quadratic, dim, weight)
        if result is not None:
            return _like(u, result)
    field = as_field(u)
    cells = as_cells(field, dim, weight, mask)
    *targets, tolerance = as_targets(field, cells, linear, quadratic)
    tensors = field, *targets, cells.weight, cells.mask
    chosen = choose_backend(backend, *tensors)
    if out is not None:
        _project_into(out, u, tensors, cells, tolerance, chosen)
        return out
    return _like(u, _project(tensors, cells, tolerance, chosen))


def integrals(
    u: Field,
    *,
    dim: int | Sequence[int] = -1,
    weight: Values = 1.0,
    mask: Values | None = None,
    backend: str = "auto",
) -> tuple[Field, Field]:
    """Σwu and Σw|u|² over ``dim``, in float64. The arguments are those of ``project``.

    >>> [total.item() for total in integrals(torch.tensor([1.0, 5.0]), weight=0.5)]
    [3.0, 13.0]
    """
    field = as_field(u)
    cells = as_cells(field, dim, weight, mask)
    chosen = choose_backend(backend, field, cells.weight, cells.mask)
    arguments = field, cells.weight, cells.mask, cells.dims, chosen
    if chosen == "torch" or field.numel() == 0:
        linear, quadratic = _formula.integrals(field, cells)
    elif _modes.is_dispatched():
        linear, quadratic = torch.ops.pinnproj_fast.integrals(*arguments)
    elif _needs_gradient(field, cells.weight):
        linear, quadratic = _autograd.Integrals.apply(*arguments)
    else:
        linear, quadratic = _fused.integrals(*arguments)
    return _like(u, linear), _like(u, quadratic)


class Projection(torch.nn.Module):
    """``project`` as a layer: ``layer(u, linear=..., quadratic=...)``.

    The weight and the mask follow the module from device to device, and are in its state dict. The
    weight keeps its precision under ``.half()``, since rounding it would change the integrals. One
    that is a ``Parameter`` is trained like any other.
    """

    weight: Tensor | float
    mask: Tensor | None

    def __init__(
        self,
        dim: int | Sequence[int] = -1,
        weight: Values = 1.0,
        mask: Values | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        require_choice("back end", backend, BACKENDS)
        self.dim, self.backend = dim, backend
        if isinstance(weight, torch.nn.Parameter | float | int):
            self.weight = weight
        else:
            self.register_buffer("weight", _owned("weight", weight))
        self.register_buffer("mask", None if mask is None else _owned("mask", mask))

    def forward(
        self, u: Tensor, linear: Values | None = None, quadratic: Values | None = None
    ) -> Tensor:
        return project(
            u,
            linear,
            quadratic,
            dim=self.dim,
            weight=self.weight,
            mask=self.mask,
            backend=self.backend,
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


def _like(u: Field, result: Tensor) -> Field:
    if isinstance(u, Tensor):
        return result
    if result.requires_grad:
        raise TypeError(
            "A NumPy result cannot carry gradients. Pass u as a tensor, or detach the rest."
        )
    return result.numpy()


def _needs_gradient(*tensors: Tensor | None) -> bool:
    return torch.is_grad_enabled() and any(x is not None and x.requires_grad for x in tensors)


def _project(tensors: Any, cells: Cells, tolerance: float, backend: str) -> Tensor:
    field, linear, quadratic = tensors[:3]
    if backend == "torch" or field.numel() == 0:
        return _formula.project(field, linear, quadratic, cells, tolerance)
    arguments: Any = *tensors, cells.dims, tolerance, backend
    if _modes.is_dispatched():
        return torch.ops.pinnproj_fast.project(*arguments)[0]
    if _needs_gradient(*tensors):
        return _autograd.Project.apply(*arguments)
    return _fused.project(*arguments)[0]


def _project_into(
    out: Field, u: Field, tensors: Any, cells: Cells, tolerance: float, backend: str
) -> None:
    field = tensors[0]
    kind = Tensor if isinstance(u, Tensor) else np.ndarray
    if not isinstance(out, kind) or out.dtype != u.dtype:
        raise TypeError(f"out must be of the same kind as u, and of its type {u.dtype}.")
    if out.shape != u.shape:
        raise InputError(f"out has shape {tuple(out.shape)}. Give it that of u, {tuple(u.shape)}.")
    if isinstance(out, np.ndarray) and not out.flags.writeable:
        raise InputError("out is read-only. Give an array that can be written to.")
    target = out if isinstance(out, Tensor) else from_numpy("out", out)
    if target.device != field.device:
        raise InputError(f"out is on {target.device}. Put it where u is, on {field.device}.")
    if _needs_gradient(target, *tensors):
        raise InputError("out= cannot carry gradients. Leave it out, or use torch.no_grad().")
    if any(step == 0 and n > 1 for n, step in zip(target.shape, target.stride(), strict=True)):
        raise InputError("out is expanded, so its cells share memory. Give it memory of its own.")

    if backend == "torch" or _modes.is_dispatched() or not _is_safe_to_write(target, tensors):
        target.copy_(_project(tensors, cells, tolerance, backend))
    else:
        torch.autograd.graph.increment_version(target)  # So that a graph that saved it objects.
        arguments: Any = *tensors, cells.dims, tolerance, backend, target
        _fused.project(*arguments)
    if isinstance(out, np.ndarray) and target.numel() and target.data_ptr() != out.ctypes.data:
        out[...] = target.numpy()


def _is_safe_to_write(out: Tensor, inputs: Sequence[Tensor | None]) -> bool:
    """Whether ``out`` is plain memory that is the field itself, or lies clear of every input."""
    if (
        type(out) not in (Tensor, torch.nn.Parameter)
        or out.is_conj()
        or out.is_neg()
        or not out.numel()
    ):
        return False
    field, *others = inputs
    assert field is not None
    is_field = out.data_ptr() == field.data_ptr() and out.stride() == field.stride()
    begin, end = _extent(out)
    extents = [_extent(x) for x in (others if is_field else inputs) if x is not None]
    return all(last <= begin or end <= first for first, last in extents)


def _extent(tensor: Tensor) -> tuple[int, int]:
    reach = sum((n - 1) * step for n, step in zip(tensor.shape, tensor.stride(), strict=True))
    return tensor.data_ptr(), tensor.data_ptr() + (reach + 1) * tensor.element_size()
