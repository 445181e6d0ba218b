"""The commonest indexed call, with the least Python: nodes × channels, shifted to linear targets.

Below a million nodes, the general path's checks and small tensors take longer than its kernels.
Whatever is not plainly this case, an error or a NaN included, is left to that path.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._errors import InputError
from .. import _modes
from .._cells import Segments
from .._memory import WIDE_TYPES, has_memory, is_plain, is_plain_constant, require_operand
from ..kernels import MAP_SIZE, Pass, Table, launcher_for
from ._statistics import is_mostly_mean

_SCALE, _OFFSET, _INTERCEPT = 1, 2, 4  # Places in the C++ RowMap.
_OPEN = {
    dtype: [torch.full((1, 1), end, dtype=dtype, device="cpu") for end in (-math.inf, math.inf)]
    for dtype in WIDE_TYPES
}


def shift_meshes(
    u: Any, linear: Any, dim: Any, weight: Any, index: Any, rows: Any
) -> Tensor | None:
    """The projection, or None if this is not the plain case."""
    if not (_modes.is_eager() and is_plain(u) and is_plain(index) and is_plain_constant(linear)):
        return None
    shape = u.shape
    if (
        type(dim) is not int
        or not (shape and u.numel() and linear.numel())
        or dim not in (0, -len(shape))
        or u.dtype not in WIDE_TYPES
        or (index.dtype, index.shape) != (torch.int64, shape[:1])
        or (linear.ndim, linear.shape[1:]) != (len(shape), shape[1:])
        or not (rows is None or (type(rows) is int and rows == len(linear)))
    ):
        return None
    if type(weight) is float:
        weight = torch.full((1,), weight, dtype=torch.float64, device="cpu")
    elif not (is_plain_constant(weight) and weight.shape == shape[:1]):
        return None
    if not weight.min().item() >= 0:
        return None

    weight, maps = weight.double()[None], np.zeros((linear.numel(), MAP_SIZE))
    meshes = Segments(index, len(linear))
    try:
        volume, total, squares, _ = _run(Pass.SUMS, u, weight, meshes, maps).numpy()
    except InputError:  # An index is out of range, and the general path says which.
        return None
    with np.errstate(all="ignore"):
        shift = linear.numpy().ravel() / volume - total / volume
        cancels = u.dtype == torch.float64 and is_mostly_mean(volume, total, squares).any()
    if cancels or not np.isfinite(shift + volume).all():
        return None
    maps[:, _SCALE], maps[:, _OFFSET] = 1, shift
    out = _run(Pass.WRITE, u, weight, meshes, maps)
    if u.requires_grad and torch.is_grad_enabled():
        return _Attach.apply(u, (out, weight, index, volume))
    return out


def _run(task: Pass, values: Tensor, weight: Tensor, meshes: Segments, maps: np.ndarray) -> Tensor:
    field = values.detach().view(len(values), -1).T
    lower, upper = _OPEN[values.dtype]
    table = Table(field, weight, lower, upper, values.dtype, meshes)
    found = launcher_for("native").run_pass(task, table, torch.from_numpy(maps), field)
    return found if task.reduces else found.T.view(values.shape).detach()


class _Attach(torch.autograd.Function):
    """Gives a finished result its backward pass, which does not depend on the field."""

    @staticmethod
    def forward(ctx: Any, u: Tensor, call: Any) -> Tensor:
        out, weight, index, ctx.volume = call
        ctx.save_for_backward(weight, index)
        ctx.shape, ctx.weights = u.shape, weight.numel()
        return out

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None]:
        weight, index = saved = ctx.saved_tensors
        volume = ctx.volume
        meshes = Segments(index, len(volume) // math.prod(cotangent.shape[1:]))
        if torch.is_grad_enabled() or not (
            _modes.is_eager() and all(map(has_memory, (cotangent, *saved)))
        ):
            given = cotangent.to_dense().double().reshape(len(index), -1)
            totals = given.new_zeros(meshes.total, given.shape[1]).index_add(0, index, given)
            means = totals / torch.from_numpy(volume).reshape(meshes.total, -1)
            found = given - weight.T * means.index_select(0, index)
            return found.reshape(cotangent.shape).to(cotangent.dtype), None
        cotangent, weight, index = (x.resolve_neg().contiguous() for x in (cotangent, *saved))
        require_operand("weight", weight, cotangent, (1, ctx.weights), [torch.float64])
        require_operand("index", index, cotangent, cotangent.shape[:1], [torch.int64])
        require_operand("cotangent", cotangent, cotangent, ctx.shape, WIDE_TYPES)
        meshes, maps = meshes._replace(numbers=index), np.zeros((len(volume), MAP_SIZE))
        totals = _run(Pass.COTANGENT_SUMS, cotangent, weight, meshes, maps)[0]
        maps[:, _SCALE], maps[:, _INTERCEPT] = 1, -totals.numpy() / volume
        return _run(Pass.GRADIENT, cotangent, weight, meshes, maps), None
