"""The commonest call, with the least Python: a contiguous real CPU field and one cell volume.

Below a million cells, checking and converting the arguments takes longer than the kernel. Here the
work that depends on shapes alone is cached. Whatever is not plainly this case, an error included,
is left to the general path.
"""

from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from ..._extension import native
from .. import _modes
from .._arguments import ROUNDING, as_dims
from .._cells import batch_shape
from .._memory import is_plain, is_plain_constant
from ..kernels import STORAGE, allocate_like, has_short_rows
from ._autograd import project_gradients


@lru_cache(maxsize=256)
def _prepare(shape: torch.Size, dtype: torch.dtype, *dim: int) -> Any:
    dims = as_dims(shape, dim)
    if has_short_rows("native", shape, dims):
        return None, dims, ()
    kept = [1 if axis in dims else size for axis, size in enumerate(shape)]
    of_targets = torch.Size(batch_shape(shape, dims)), torch.Size(kept)
    return native.ContiguousProjection(shape, dims, STORAGE[dtype]), dims, of_targets


def project_contiguous(
    u: Any, linear: Any, quadratic: Any, dim: Any, weight: Any, scales: bool
) -> Tensor | None:
    """The projection, or None if this is not the plain case."""
    if not _modes.is_eager() or type(weight) is not float or not is_plain(u):
        return None
    dtype, dim = u.dtype, dim if type(dim) is tuple else (dim,)
    if dtype not in ROUNDING or dtype.is_complex or not u.numel() or {*map(type, dim)} != {int}:
        return None
    kernel, dims, target_shapes = _prepare(u.shape, dtype, *dim)
    if kernel is None:
        return None
    tolerance = ROUNDING[dtype if dtype is torch.float64 else torch.float32]
    targets: list[Any] = []
    for target in (linear, quadratic):
        if target is None or type(target) is float:
            targets.append(target)
        elif is_plain_constant(target) and target.shape in target_shapes:
            targets.append((target.data_ptr(), target.dtype is torch.float64))
            tolerance = max(tolerance, ROUNDING[target.dtype])
        else:
            return None
    out, threads = allocate_like(u), torch.get_num_threads()
    states = kernel.forward(
        u.data_ptr(), out.data_ptr(), *targets, weight, scales, tolerance, threads
    )
    if states is None:
        return None
    if u.requires_grad and torch.is_grad_enabled():
        return _Attach.apply(u, (out, kernel, states, dims, weight, tolerance, scales))
    return out


class _Attach(torch.autograd.Function):
    """Gives a finished result its backward pass."""

    @staticmethod
    def forward(ctx: Any, u: Tensor, call: Any) -> Tensor:
        ctx.save_for_backward(u)
        ctx.call, ctx.kind = call[1:], (u.shape, u.dtype)
        return call[0]

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Any, None]:
        (u,), (kernel, states, dims, weight, tolerance, scales) = ctx.saved_tensors, ctx.call
        is_special = torch.is_grad_enabled() or not _modes.is_eager()
        if not is_special and all(
            is_plain(x) and (x.shape, x.dtype) == ctx.kind for x in (u, cotangent)
        ):
            out = allocate_like(u)
            addresses = u.data_ptr(), cotangent.data_ptr(), out.data_ptr()
            kernel.backward(*addresses, states, torch.get_num_threads())
            return out, None
        *targets, rows = (x if x is None else torch.from_numpy(x) for x in states.arrays())
        assert rows is not None
        rows = rows.reshape(*batch_shape(ctx.kind[0], dims), 1, -1)
        volume = torch.scalar_tensor(weight, dtype=torch.float64, device="cpu")
        saved, needed = (u, *targets, volume, None, rows), (True, False, False, False)
        found = project_gradients(saved, needed, cotangent, dims, tolerance, "native", scales)
        return found[0], None
