"""``project_onto``: the nearest point at which any differentiable functionals take given values."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._errors import InputError, require_count
from .. import _modes
from .._arguments import (
    ProjectionCall,
    Values,
    as_along,
    as_bounds,
    as_cells,
    as_field,
    as_tensor,
    broadcasts,
)
from .._bounds import inward_bounds
from .._cells import batch_shape
from .._targets import Between, as_target, require_range
from ..general import RowSums, check_bounds, checked_cells
from ._active_set import by_newton
from ._gauss_newton import converged, fixed_steps
from ._implicit import with_derivatives
from ._problem import Onto

_ONLY_ROUNDING = 1e-3  # Steps that stall below this change may go on in float64.


def project_onto(
    u: Tensor,
    functionals: Callable[[Tensor], Tensor],
    targets: Values | Between,
    dim: int | Sequence[int] = -1,
    *,
    weight: Values = 1.0,
    along: Values | None = None,
    mask: Values | None = None,
    lower: Values | None = None,
    upper: Values | None = None,
    steps: int | None = None,
    max_steps: int = 100,
) -> Tensor:
    """The field with ``functionals(y) = targets`` that is nearest in Σ weight |y − u|² / along.

    It is the minimum of the distance that descent from ``u`` reaches, and it raises if it reaches
    none. Gauss-Newton steps in the field's own precision come first. If those are slow, Newton's
    method takes over in float64 (Nocedal and Wright, Numerical Optimization, chapters 16 and 18).
    First derivatives reach every tensor among the arguments, and any that the functionals use.

    Args:
        u: a real or complex tensor of any shape. The result has its shape and type.
        functionals: from a field shaped like ``u`` to k real values for each row: the shape of
            ``u`` without ``dim``, and then k. Rows must not depend on each other. The field comes
            in float32 or in float64, with zeros under the mask.
        targets: they broadcast to that shape. They may be a ``Between``, or a list that holds some.
            None in a list leaves that functional free.
        dim, along, mask, lower, upper: as for ``project``.
        weight: it sets only the norm. A cell of weight zero does not move.
        steps: takes exactly so many Gauss-Newton steps, with no test of convergence. The call can
            then be compiled, exported and transformed, and has derivatives of every order.
        max_steps: the most steps of Newton's method.

    >>> cubes = lambda y: (y**3).sum(-1, keepdim=True)
    >>> project_onto(torch.tensor([1.5, 1.5]), cubes, [16.0])
    tensor([2., 2.])
    """
    if not isinstance(u, Tensor) or not callable(functionals):
        raise TypeError("Give u as a tensor, and the functionals as one function of such a tensor.")
    require_count("max_steps", max_steps, 1, 10**6)
    if steps is not None:
        require_count("steps", steps, 1, 1000)
    elif _modes.is_transformed() or _modes.is_traced():
        raise InputError("project_onto can be traced or transformed only with steps=. Give that.")
    cells = as_cells(as_field(u), dim, weight, mask)
    low, high = inward_bounds(*as_bounds(u, cells.dims, lower, upper), u.dtype)
    kind = 0.0, u.dtype, False, None, as_along(u, cells.dims, along)
    call = ProjectionCall(u, None, None, low, high, cells, *kind)
    call = checked_cells(call)
    check_bounds(call)
    if not u.numel():
        return u.clone()

    is_uniform = along is None and mask is None and isinstance(weight, (int, float)) and weight > 0
    # Autocast would round the functionals' own products to a few digits.
    with torch.autocast(u.device.type, enabled=False):
        problem, has_ranges, has_parameters = _posed(call, functionals, targets, is_uniform)
        if steps is None:
            y = _nearest(problem, has_ranges, has_parameters, max_steps)
        elif torch.is_inference_mode_enabled() if _modes.is_eager() else False:
            with torch.inference_mode(False), torch.no_grad():
                y = fixed_steps(problem.mapped(Tensor.clone), has_ranges, steps)
        else:
            is_needed = has_parameters or _modes.needs_gradient(*problem) or not _modes.is_eager()
            with torch.set_grad_enabled(torch.is_grad_enabled() and is_needed):
                y = fixed_steps(problem, has_ranges, steps)
    y = (torch.complex(y[..., 0], y[..., 1]) if u.is_complex() else y).to(u.dtype)
    return y if cells.mask is None else torch.where(cells.mask, y, u)


def _nearest(problem: Onto, has_ranges: bool, has_parameters: bool, most_steps: int) -> Tensor:
    is_differentiated = has_parameters or _modes.needs_gradient(*problem)
    with torch.inference_mode(False), torch.no_grad():
        fixed = problem.mapped(lambda x: x.clone() if x.is_inference() else x.detach())
        found = converged(fixed, has_ranges)
        if not found.has_converged and fixed.origin.dtype != torch.float64:
            fixed = fixed.mapped(Tensor.double)
            _require_float64(fixed)
            found = converged(fixed, has_ranges) if found.change < _ONLY_ROUNDING else found
        y, sides = (
            found[:2]
            if found.has_converged
            else by_newton(fixed, found.y.double(), has_ranges, most_steps)
        )
    if not is_differentiated:
        return y
    return with_derivatives(
        problem._replace(origin=problem.origin.to(y.dtype)), y, sides, has_parameters
    )


def _require_float64(problem: Onto) -> None:
    try:
        problem.values_of(problem.origin)
    except RuntimeError as error:
        raise InputError(
            "Steps in float32 did not converge, and the functionals fail on a float64 field. Cast "
            f"their own tensors with .to(y). The error was: {error}"
        ) from error


def _posed(
    call: ProjectionCall, functionals: Callable[[Tensor], Tensor], targets: Any, is_uniform: bool
) -> tuple[Onto, bool, bool]:
    """The problem, whether any target is a range, and whether the functionals have parameters."""
    u, (dims, _, mask), is_complex = call.field, call.cells, call.field.is_complex()
    batch, rows = batch_shape(u.shape, dims), RowSums(call, None)

    def as_real(values: Tensor) -> Tensor:
        """The two parts of a complex field are cells along one more axis."""
        return values[..., None] if is_complex and values.ndim else values

    def values_of(y: Tensor) -> Tensor:
        field = torch.complex(y[..., 0], y[..., 1]) if is_complex else y
        found = functionals(field if mask is None else torch.where(mask, field, 0))
        if not isinstance(found, Tensor) or found.dtype not in (y.dtype, torch.float64):
            raise TypeError("The functionals must return one real tensor, and keep y's precision.")
        if found.ndim != len(batch) + 1 or list(found.shape[:-1]) != batch or not found.shape[-1]:
            raise InputError(
                f"The functionals return the shape {tuple(found.shape)}. It must be that of the "
                f"rows, {tuple(batch)}, and then their number: use torch.stack([...], -1)."
            )
        return as_real(rows.kept(found.double().movedim(-1, 0)))

    origin = u.to(torch.promote_types(u.dtype, torch.float32))
    origin = origin if mask is None else torch.where(mask, origin, 0)
    origin = torch.view_as_real(origin.resolve_conj()) if is_complex else origin
    try:
        at_start = values_of(origin.detach())
    except RuntimeError:  # A product with a float64 matrix needs the field in float64 too.
        origin = origin.double()
        at_start = values_of(origin.detach())

    shape, target = [*batch, len(at_start)], as_target("targets", targets, u)
    ends = [
        as_tensor("targets", x, u)
        for x in (target.value, target.value if target.high is None else target.high)
    ]
    if any(x.is_complex() or not broadcasts(x.shape, shape) for x in ends):
        raise InputError(
            f"The targets have shape {tuple(ends[0].shape)}. Give real ones that broadcast to "
            f"{tuple(shape)}: one for each row and functional."
        )
    if target.is_free is not None:
        ends = [ends[0].where(target.is_free == 0, end) for end in (-torch.inf, torch.inf)]
    low, high = [as_real(rows.kept(x.double().expand(shape).movedim(-1, 0))) for x in ends]
    has_ranges = target.high is not None or target.is_free is not None
    if has_ranges:
        require_range(low, high)

    room = None
    if not is_uniform:
        weight = call.cells.counted_weight()
        room = torch.where(weight > 0, 1 / weight.where(weight > 0, 1.0), 0.0)
        room = room if call.along is None else room * call.along.where(weight > 0, 0.0)
        # Only the ratios within a row matter, and the field's precision must hold them.
        room = room / room.detach().max().clamp(min=1e-300)
        room = as_real(room.to(origin.dtype))
    lower, upper = call.lower, call.upper
    if mask is not None:
        lower = None if lower is None else lower.where(mask, -torch.inf)
        upper = None if upper is None else upper.where(mask, torch.inf)
    dims = (*dims, u.ndim) if is_complex else dims
    problem = Onto(origin, values_of, low, high, room, lower, upper, dims)
    return problem, has_ranges, at_start.requires_grad
