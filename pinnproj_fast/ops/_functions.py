"""``project`` and ``integrals``."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ._arguments import Values
from ._dispatch import dispatch_integrals, dispatch_project

Field = TypeVar("Field", Tensor, np.ndarray)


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
    correction: str = "shift",
    index: Values | None = None,
    rows: int | None = None,
    dtype: torch.dtype | None = None,
) -> Field:
    """The field nearest to ``u`` with Σwu = ``linear``, Σw|u|² = ``quadratic``, or both.

    With the volume V = Σw, and the mean μ and variance σ² of ``u``, the joint projection is
    (u − μ) · √(quadratic/V − |linear/V|²) / σ + linear/V. This is the closed form of PINN-Proj
    (Baez, Zhang, Ma, Nguyen, Das and Daniel), extended to weights, masks and complex fields.

    Args:
        u: a real or complex tensor or NumPy array of any shape and layout. A row is one entry of
            its batch axes, and is projected by itself.
        linear, quadratic: numbers, or tensors that broadcast to the shape of ``u`` without ``dim``.
            They may also keep those axes, as ``sum(dim, keepdim=True)`` does.
        dim: the spatial axes. All others are batch axes.
        weight: the cell volume, or weights that broadcast to the shape of the spatial axes, taken
            in the order that they have in ``u``. With as many axes as ``u``, they broadcast to
            ``u`` itself. Nearness is in this weighted norm.
        mask: booleans, shaped like ``weight``. False cells are not counted, and come back as they
            were.
        lower, upper: bounds on the result: numbers, or tensors shaped like ``weight`` or ``u``.
            With ``quadratic``, only ``lower=0`` is on offer.
        out: where to write the result, which may be ``u``. It takes no part in autograd.
        group: the ``torch.distributed`` group over which the spatial axes are sharded. Each rank
            gives its own cells, and the targets of the whole field. A DTensor needs none.
        backend: ``"auto"``, ``"torch"``, ``"native"`` or ``"triton"``. A named one runs or raises.
        correction: how ``linear`` alone is met: by a ``"shift"`` of each row, or by one factor a
            row (``"scale"``), so that zeros stay zero.
        index: the row of each entry along ``dim``, in any order, as PyTorch Geometric's ``batch``.
            The targets then have one entry a row in that axis's place.
        rows: how many rows ``index`` has. By default a target tells, or else the largest index.
        dtype: the result's precision, and that of ``out``, if it is not the field's.

    Returns:
        A field with the shape and device of ``u``.

    >>> import torch
    >>> project(torch.tensor([0.0, 2.0]), linear=6.0, quadratic=26.0)
    tensor([1., 5.])
    >>> project(torch.tensor([-3.0, 1.0, 2.0]), linear=2.0, lower=0)
    tensor([0.0000, 0.5000, 1.5000])
    >>> project(torch.tensor([0.0, 1.0, 3.0]), linear=8.0, correction="scale")
    tensor([0., 2., 6.])
    >>> project(torch.tensor([1.0, 5.0, 3.0]), linear=[0.0, 7.0], index=[0, 1, 0])
    tensor([-1.,  7.,  1.])
    """
    return dispatch_project(
        u,
        linear,
        quadratic,
        dim,
        weight,
        mask,
        lower,
        upper,
        out,
        group,
        backend,
        correction,
        index,
        rows,
        dtype,
    )


def integrals(
    u: Field,
    *,
    dim: int | Sequence[int] = -1,
    weight: Values = 1.0,
    mask: Values | None = None,
    group: Any = None,
    backend: str = "auto",
    index: Values | None = None,
    rows: int | None = None,
) -> tuple[Field, Field]:
    """Σwu and Σw|u|² over ``dim``, in float64. The arguments are those of ``project``.

    Returns:
        The two integrals, each with the shape of ``u`` without ``dim``, or with the rows of
        ``index`` in its place. The first is complex if ``u`` is.

    >>> import torch
    >>> [total.item() for total in integrals(torch.tensor([1.0, 5.0]), weight=0.5)]
    [3.0, 13.0]
    """
    return dispatch_integrals(u, dim, weight, mask, group, backend, index, rows)
