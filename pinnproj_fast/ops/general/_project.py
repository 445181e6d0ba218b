"""From a checked call to the general map's kernels or its formula."""

import math
import sys

import torch
from torch import Tensor

from ..._errors import InputError
from .. import _modes
from .._arguments import ProjectionCall
from .._bounds import inward_bounds
from .._cells import Cells, check_segments, check_weight, least_sound_weight, refuse
from .._out import is_safe_to_write
from .._rounding import HALF_TYPES
from ..kernels import MOST_FUNCTIONS, Goal
from ..rowwise import Reduction
from . import _formula, _fused
from ._sums import RowSums, counted_cells

_ROUNDED_TO_NEAREST = 64  # A row of fewer cells has too few rounding errors to cancel them.


def project_general(
    call: ProjectionCall, backend: str, ranks: Reduction | None, out: Tensor | None
) -> Tensor:
    """Returns ``out`` if the kernel could write there directly, and else a new tensor."""
    if call.field.is_complex():  # The real and imaginary parts have linear targets of their own.
        pairs = project_general(_as_pairs(call), backend, ranks, None)
        return torch.view_as_complex(pairs.contiguous())
    lower, upper = inward_bounds(call.lower, call.upper, call.dtype)
    linear = call.linear if call.linear is None or call.basis is not None else call.linear[None]
    call = call.changed(linear=linear, lower=lower, upper=upper)
    if not _is_fused(call, backend, ranks) or (
        call.basis is not None and call.tolerance == math.inf
    ):
        _formula.check_bounds(call)
        require_agreement(call, ranks)
        return _formula.project(call, ranks)

    rows = RowSums(call, None)
    linear, quadratic = (x if x is None else rows.kept(x) for x in (linear, call.quadratic))
    call = call.changed(linear=linear, quadratic=quadratic)
    count = math.prod([call.field.shape[axis] for axis in call.cells.dims])
    if backend == "triton" and call.dtype in HALF_TYPES and count >= _ROUNDED_TO_NEAREST:
        y = _fused.run(call.changed(dtype=torch.float32), backend, Goal.PROJECTION)[0]
        return _formula.round_result(y, call, counted_cells(call)[1], rows)
    is_direct = out is not None and backend == "native" and _modes.is_eager()
    if out is not None and is_direct and is_safe_to_write(out, call.tensors()):
        torch.autograd.graph.increment_version(out)  # A graph that saved `out` must notice.
    else:
        out = None
    return _fused.run(call, backend, Goal.PROJECTION, out)[0]


def integrate_general(
    call: ProjectionCall, backend: str, ranks: Reduction | None
) -> tuple[Tensor, Tensor]:
    """With a basis, the first integral has a first axis over the functions."""
    if call.field.is_complex():
        linear, quadratic = integrate_general(_as_pairs(call), backend, ranks)
        return torch.complex(linear[..., 0], linear[..., 1]), quadratic.sum(-1)
    if _is_fused(call, backend, ranks):
        sums = _fused.run(call, backend, Goal.INTEGRALS)[1:]
        linear, quadratic = map(RowSums(call, None).dropped, sums)
    else:
        require_agreement(call, ranks)
        linear, quadratic = _formula.integrals(call, ranks)
    return linear[0] if call.basis is None else linear, quadratic


def _is_fused(call: ProjectionCall, backend: str, ranks: Reduction | None) -> bool:
    is_whole = ranks is None and call.segments is None
    has_few = call.basis is None or len(call.basis) <= MOST_FUNCTIONS
    return backend != "torch" and is_whole and has_few and call.field.numel() > 0


def _as_pairs(call: ProjectionCall) -> ProjectionCall:
    def paired(values: Tensor | None) -> Tensor | None:
        return values[..., None] if values is not None and values.ndim else values

    weight, linear = paired(call.cells.weight), call.linear
    assert weight is not None
    if linear is not None:
        linear = torch.view_as_real(linear.to(torch.complex128).resolve_conj())
    return call.changed(
        field=torch.view_as_real(call.field.resolve_conj()),
        linear=linear,
        cells=Cells(call.cells.dims, weight, paired(call.cells.mask)),
        dtype=torch.float64 if call.dtype == torch.complex128 else torch.float32,
        along=paired(call.along),
        basis=paired(call.basis),
    )


def checked_cells(call: ProjectionCall) -> ProjectionCall:
    """Raises for a bad weight, index, direction or basis. The kernels take those on trust.

    Like a weight, a direction that is negative only by its rounding becomes zero.
    """
    cells, along, basis = call.cells, call.along, call.basis
    check_weight(cells)
    if call.segments is not None:
        check_segments(call.segments)
    if basis is not None and least_sound_weight(basis, lowest=-sys.float_info.max) is None:
        refuse(
            ~basis.isfinite() if cells.mask is None else ~basis.isfinite() & cells.mask,
            "The basis must be finite",
            lambda x: f"it is {x:g} in a cell that counts. Correct it, or use mask=",
            basis.detach(),
        )
    if along is None or least_sound_weight(along) is not None:
        return call
    refuse(
        Cells(cells.dims, along, cells.mask).is_bad(),
        "along must be finite and not negative",
        lambda x: f"it is {x:g} in a cell that counts. Correct it, or use mask=",
        along.detach(),
    )
    return call.changed(along=along - along.detach().clamp(max=0))


def require_agreement(call: ProjectionCall, ranks: Reduction | None) -> None:
    """The ranks' first collective, which finds errors and disagreements among them."""
    if ranks is None:
        return
    call = _as_pairs(call) if call.field.is_complex() else call
    rows = RowSums(call, None)
    own = rows.dropped(call.field.new_zeros([1] * call.field.ndim, dtype=torch.float64)).flatten()
    if call.linear is not None and own.numel():
        own = call.linear.detach().double().reshape(-1, own.numel()).sum(0)
    given = sum(2**k for k, x in enumerate(call.tensors()[5:]) if x is not None)
    signature = 64 * (1 + given + 16 * (0 if call.basis is None else len(call.basis)))
    found = ranks.gather(signature, 0, own.reshape(1, -1))[1]
    if not found.isclose(found[:1], 1e-5, 0, equal_nan=True).all():
        raise InputError("The ranks have different targets. Give each those of the whole field.")
