"""``project`` and ``integrals``."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._errors import InputError
from . import _autograd, _by_rows, _formula, _fused, _modes, _shortcut
from ._arguments import as_bounds, as_cells, as_dims, as_field, as_targets
from ._backends import choose_backend
from ._cells import Cells, batch_shape
from ._dtensor import Shards, is_dtensor
from ._exchange import Exchange
from ._out import as_target, hand_back, is_safe_to_write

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
    lower: Values | None = None,
    upper: Values | None = None,
    out: Field | None = None,
    group: Any = None,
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
        lower, upper: bounds on the result: numbers, or tensors shaped like ``weight`` or ``u``.
            With ``quadratic``, only ``lower=0`` is on offer.
        out: where to write the result, which may be ``u``. It takes no part in autograd.
        group: the ``torch.distributed`` group over which the spatial axes are sharded. Each rank
            gives its own cells, and the targets of the whole field. A DTensor needs none.
        backend: ``"auto"``, ``"torch"``, ``"native"`` or ``"triton"``. A named one runs or raises.

    >>> project(torch.tensor([0.0, 2.0]), linear=6.0, quadratic=26.0)
    tensor([1., 5.])
    >>> project(torch.tensor([-3.0, 1.0, 2.0]), linear=2.0, lower=0)
    tensor([0.0000, 0.5000, 1.5000])
    """
    is_plain = lower is None and upper is None and group is None
    if is_plain and mask is None and out is None and backend in ("auto", "native"):
        result = _shortcut.project(u, linear, quadratic, dim, weight)
        if result is not None:
            return _like(u, result)
    if is_dtensor(u):
        shards = Shards(u, dim, group)
        options: Any = dict(zip(("weight", "mask"), shards.cells(weight, mask), strict=True))
        options |= zip(("lower", "upper"), shards.bounds(lower, upper), strict=True)
        options |= {"dim": dim, "group": shards.groups or None, "backend": backend}
        joined: Any = shards.field(
            project(shards.local, *shards.targets(linear, quadratic), **options)
        )
        if out is not None:
            joined = as_target(out, u, [joined]).copy_(joined)
        return joined
    with nullcontext(Exchange()) if group is None else _among(group, u, dim) as exchange:
        field = as_field(u)
        cells = as_cells(field, dim, weight, mask)
        linear, quadratic, tolerance = as_targets(field, cells, linear, quadratic)
        bounds: tuple[Tensor | None, Tensor | None] = as_bounds(field, cells.dims, lower, upper)
        tensors: Any = field, linear, quadratic, cells.weight, cells.mask
        chosen = choose_backend(backend, *tensors, *bounds)
        target = None if out is None else as_target(out, u, (*tensors, *bounds))
        if not is_plain:
            call = cells, tolerance, chosen, exchange
            result = _by_rows.project(field, (linear, quadratic), bounds, *call)
            return _like(u, result) if target is None else hand_back(out, target.copy_(result))
    if target is None:
        return _like(u, _project(tensors, cells, tolerance, chosen))
    _project_into(target, tensors, cells, tolerance, chosen)
    return hand_back(out, target)


def integrals(
    u: Field,
    *,
    dim: int | Sequence[int] = -1,
    weight: Values = 1.0,
    mask: Values | None = None,
    group: Any = None,
    backend: str = "auto",
) -> tuple[Field, Field]:
    """Σwu and Σw|u|² over ``dim``, in float64. The arguments are those of ``project``.

    >>> [total.item() for total in integrals(torch.tensor([1.0, 5.0]), weight=0.5)]
    [3.0, 13.0]
    """
    if is_dtensor(u):
        shards = Shards(u, dim, group)
        own_weight, own_mask = shards.cells(weight, mask)
        options: Any = {"dim": dim, "group": shards.groups or None, "backend": backend}
        found = integrals(shards.local, weight=own_weight, mask=own_mask, **options)
        return shards.sums(found[0]), shards.sums(found[1])  # type: ignore[return-value]
    with nullcontext(Exchange()) if group is None else _among(group, u, dim) as exchange:
        field = as_field(u)
        linear, quadratic = _integrals(field, as_cells(field, dim, weight, mask), backend)
        if group is not None:
            linear, quadratic = _add_over_ranks(linear, quadratic, exchange)
    return _like(u, linear), _like(u, quadratic)


def _integrals(field: Tensor, cells: Cells, backend: str) -> tuple[Tensor, Tensor]:
    chosen = choose_backend(backend, field, cells.weight, cells.mask)
    arguments = field, cells.weight, cells.mask, cells.dims, chosen
    if chosen == "torch" or field.numel() == 0:
        return _formula.integrals(field, cells)
    if _modes.is_dispatched():
        return torch.ops.pinnproj_fast.integrals(*arguments)
    if _modes.needs_gradient(field, cells.weight):
        return _autograd.Integrals.apply(*arguments)
    return _fused.integrals(*arguments)


def __getattr__(name: str) -> Any:
    """Models that were pickled whole may name ``Projection`` in this module."""
    if name != "Projection":
        raise AttributeError(name)
    from ._layer import Projection

    return Projection


def _like(u: Field, result: Tensor) -> Field:
    if isinstance(u, Tensor):
        return result
    if result.requires_grad:
        raise TypeError(
            "A NumPy result cannot carry gradients. Pass u as a tensor, or detach the rest."
        )
    return result.numpy()


def _project(tensors: Any, cells: Cells, tolerance: float, backend: str) -> Tensor:
    field, linear, quadratic = tensors[:3]
    if backend == "torch" or field.numel() == 0:
        return _formula.project(field, linear, quadratic, cells, tolerance)
    arguments: Any = *tensors, cells.dims, tolerance, backend
    if _modes.is_dispatched():
        return torch.ops.pinnproj_fast.project(*arguments)[0]
    if _modes.needs_gradient(*tensors):
        return _autograd.Project.apply(*arguments)
    return _fused.project(*arguments)[0]


def _project_into(
    target: Tensor, tensors: Any, cells: Cells, tolerance: float, backend: str
) -> None:
    if backend == "torch" or _modes.is_dispatched() or not is_safe_to_write(target, tensors):
        target.copy_(_project(tensors, cells, tolerance, backend))
    else:
        torch.autograd.graph.increment_version(target)  # So that a graph that saved it objects.
        arguments: Any = *tensors, cells.dims, tolerance, backend, target
        _fused.project(*arguments)


@contextmanager
def _among(group: Any, u: Any, dim: Any) -> Iterator[Exchange]:
    """An error before the call's first collective is passed on to the other ranks."""
    groups = group if isinstance(group, list) else [group]
    if not all(isinstance(one, torch.distributed.ProcessGroup) for one in groups):
        raise TypeError(f"group is {group!r}. Give one such as torch.distributed.group.WORLD.")
    exchange = Exchange(groups)
    try:
        yield exchange
    except (InputError, TypeError, OverflowError) as error:
        rows, device = 0, u.device if isinstance(u, Tensor) else torch.device("cpu")
        with suppress(AttributeError, InputError, TypeError):
            rows = math.prod(batch_shape(u.shape, as_dims(u.shape, dim)))
            rows *= 2 if (u.is_complex() if isinstance(u, Tensor) else np.iscomplexobj(u)) else 1
        exchange.fail(error, rows, device)


def _add_over_ranks(linear: Tensor, quadratic: Tensor, exchange: Exchange) -> tuple[Tensor, Tensor]:
    parts = torch.view_as_real(linear) if linear.is_complex() else linear[..., None]
    own = torch.stack([parts, quadratic[..., None].expand(parts.shape)])
    found = exchange.open(-parts.shape[-1], 0, own.detach().flatten(1))[1]
    parts, squares = exchange.total(own, found.sum(0).reshape(own.shape))
    total = torch.complex(*parts.unbind(-1)) if linear.is_complex() else parts[..., 0]
    return total, squares[..., 0]
