"""``project`` and ``integrals``."""

from collections.abc import Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from . import _modes
from ._arguments import Values, as_dtype, as_field
from ._blocks import Blocks
from ._dispatch import dispatch_integrals, dispatch_project, project_at_once
from ._out import as_destination, like_input, return_out
from ._targets import Between
from .general import OPERANDS, project_planned

Field = TypeVar("Field", Tensor, np.ndarray)


def project(
    u: Field,
    linear: Values | Between | None = None,
    quadratic: Values | Between | None = None,
    *,
    variance: Values | Between | None = None,
    basis: Values | None = None,
    infeasible: str = "raise",
    dim: int | Sequence[int] = -1,
    block: int | Sequence[int] | None = None,
    weight: Values = 1.0,
    mask: Values | None = None,
    along: Values | None = None,
    correction: str = "shift",
    index: Values | None = None,
    rows: int | None = None,
    group: Any = None,
    lower: Values | None = None,
    upper: Values | None = None,
    gradient: str = "exact",
    dtype: torch.dtype | None = None,
    out: Field | None = None,
    backend: str = "auto",
) -> Field:
    """The field nearest to ``u`` with Σwu = ``linear``, Σw|u|² = ``quadratic``, or both.

    With the volume V = Σw, and the mean μ and variance σ² of ``u``, the joint projection is
    (u − μ) · √(quadratic/V − |linear/V|²) / σ + linear/V. This is the closed form of PINN-Proj
    (Baez, Zhang, Ma, Nguyen, Das and Daniel), extended to weights, masks and complex fields.

    ``u`` is a real or complex tensor or NumPy array of any shape and layout. A row is one entry of
    its batch axes, and is projected by itself.

    The targets:
        linear, quadratic: numbers, or tensors that broadcast to the shape of ``u`` without ``dim``.
            They may also keep those axes, as ``sum(dim, keepdim=True)`` does. In a list, None
            leaves its row free. A ``Between`` is a range, and must be the only target.
        variance: in place of ``quadratic``, Σw|y − mean|² / Σw. Alone, it keeps the mean.
        basis: k functions B, shaped k × cells. ``linear`` then has a last axis of k, for Σ w B y.
        infeasible: whether a row that cannot meet its targets makes the call ``"raise"``, or comes
            ``"nearest"`` to them. Bounds always hold, and ``quadratic`` yields before ``linear``.

    The cells:
        dim: the spatial axes. All others are batch axes.
        block: a size for each axis of ``dim``. Each block is then a row, and the targets have the
            coarse grid's shape.
        weight: the cell volume, or weights that broadcast to the shape of the spatial axes, taken
            in the order that they have in ``u``. With as many axes as ``u``, they broadcast to
            ``u`` itself. Nearness is in this weighted norm.
        mask: booleans, shaped like ``weight``. False cells are not counted, and come back as they
            were.
        along: how freely each cell may move, shaped like ``weight``. The result is nearest in
            Σ w (y − u)² / along, and a cell with zero stays. It serves ``linear`` alone.
        correction: how ``linear`` alone is met: by a ``"shift"`` of each row, or by one factor a
            row (``"scale"``), so that zeros stay zero.
        index: the row of each entry along ``dim``, in any order, as PyTorch Geometric's ``batch``.
            The targets then have one entry a row in that axis's place.
        rows: how many rows ``index`` has. By default a target tells, or else the largest index.
        group: the ``torch.distributed`` group over which the spatial axes are sharded. Each rank
            gives its own cells, and the targets of the whole field. A DTensor needs none.

    The bounds:
        lower, upper: numbers, or tensors shaped like ``weight`` or ``u``. With ``quadratic`` or
            ``variance``, only ``lower=0`` is on offer.
        gradient: ``"exact"``, or ``"through"``, which is that of the same call without bounds. A
            clipped cell can then come back in training.

    The result:
        dtype: its precision, and that of ``out``, if it is not the field's.
        out: where to write it, which may be ``u``. It takes no part in autograd.
        backend: ``"auto"``, ``"torch"``, ``"native"`` or ``"triton"``. A named one runs or raises.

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
    >>> project(torch.tensor([0.0, 2.0, 5.0, 7.0]), linear=[4.0, 2.0], block=2)
    tensor([1., 3., 0., 2.])
    """
    if (
        (variance is None and basis is None and block is None and along is None)
        and (group is None and lower is None and upper is None)
        and (gradient == "exact" and infeasible == "raise")
    ):
        result: Any = project_at_once(
            u, linear, quadratic, dim, weight, mask, out, backend, correction, index, rows, dtype
        )
        if result is not None:
            return result
    rest: dict[str, Any] = {
        "dim": dim,
        "block": block,
        "index": index,
        "rows": rows,
        "group": group,
        "out": out,
    }
    rest.update({"variance": variance, "correction": correction, "gradient": gradient})
    rest.update({"infeasible": infeasible, "dtype": dtype, "backend": backend})
    given = u, linear, quadratic, weight, mask, along, basis, lower, upper
    if (
        (variance is None and index is None and group is None and out is None)
        and (infeasible == "raise" or (quadratic is None and correction == "shift"))
        and (gradient == "exact" and backend in ("auto", "native"))
        and (_modes.is_eager() and isinstance(u, Tensor) and u.is_cpu)
    ):
        return project_planned(given, rest, partial(_checked, **rest))
    return _checked(*given, **rest)


def _checked(u: Any, *operands: Any, block: Any, out: Any, **given: Any) -> Any:
    given.update({name: operands[k] for k, name in enumerate(OPERANDS[1:])})
    if block is None:
        return dispatch_project(u, given, out)
    blocks, field = Blocks(u, given["dim"], block, given["index"]), as_field(u)
    blocks.check_targets(given)
    if out is None:
        result = dispatch_project(blocks.split(field), blocks.cells(given), None)
        return like_input(u, result.reshape(field.shape))
    whole = as_destination(out, u, as_dtype(given["dtype"], field), [field])
    dispatch_project(blocks.split(field), blocks.cells(given), blocks.split(whole))
    return return_out(out, whole)


def integrals(
    u: Field,
    *,
    variance: bool = False,
    basis: Values | None = None,
    dim: int | Sequence[int] = -1,
    block: int | Sequence[int] | None = None,
    weight: Values = 1.0,
    mask: Values | None = None,
    index: Values | None = None,
    rows: int | None = None,
    group: Any = None,
    backend: str = "auto",
) -> tuple[Field, Field]:
    """Σwu and Σw|u|² over ``dim``, in float64. The arguments are those of ``project``.

    Returns:
        The two integrals, each with the shape of ``u`` without ``dim``, or with the blocks or the
        rows of ``index`` in its place. The first is complex if ``u`` is, and with a ``basis`` it
        has a last axis over the functions. With ``variance``, the second is the variance.

    >>> import torch
    >>> [total.item() for total in integrals(torch.tensor([1.0, 5.0]), weight=0.5)]
    [3.0, 13.0]
    """
    given = {"dim": dim, "weight": weight, "mask": mask, "basis": basis}
    given.update({"index": index, "rows": rows, "group": group, "backend": backend})
    if block is None:
        return dispatch_integrals(u, given, variance)
    blocks = Blocks(u, dim, block, index)
    linear, quadratic = dispatch_integrals(blocks.split(as_field(u)), blocks.cells(given), variance)
    return like_input(u, linear), like_input(u, quadratic)
