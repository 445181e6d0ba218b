"""A repeated Triton call, with the least Python.

On a GPU the host would otherwise take longer than the kernel. So all that depends on shapes,
strides and types alone is worked out once, and kept. Whatever is not plainly such a call, an
impossible number included, is left to the general path.
"""

import math
from collections.abc import Callable
from operator import itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _modes
from .._arguments import as_cells, as_dtype, as_field, as_scales, as_targets
from .._cells import are_numbers_possible, batch_shape
from .._memory import UNREADABLE, signature_of
from .._out import as_destination, is_safe_to_write
from ..kernels import choose_backend, has_short_rows, launcher_for
from ._autograd import project_gradients
from ._fused import check_call, empty_states

_MOST_PLANS = 1024


class _Plan(NamedTuple):
    kernels: Any  # The back end's planned launches.
    dims: tuple[int, ...]
    cell_count: int
    tolerance: float
    scales: bool
    kinds: tuple[Any, ...]  # The signatures of the field, the two targets, the weight and the mask.
    of_states: Any  # The signature of the states that the forward pass saves.
    # Each maps (linear, quadratic, weight, mask, None) to its kind of value, and None elsewhere.
    tensors_of: Callable[[Any], Any]
    numbers_of: Callable[[Any], Any]
    is_interpreted: bool

    def as_checked(self, u: Tensor, linear: Any, quadratic: Any, weight: Any, mask: Any) -> Any:
        """The two targets and the cells, as the general path has them."""
        cells = as_cells(u, self.dims, weight, mask, as_given=True)
        return *as_targets(u, cells, linear, quadratic, as_given=True)[:2], cells


_plans: dict[Any, _Plan | None] = {}


def project_repeated(
    u: Any,
    linear: Any,
    quadratic: Any,
    dim: Any,
    weight: Any,
    mask: Any,
    out: Any,
    correction: Any,
    dtype: Any,
) -> Tensor | None:
    """The projection, or None if this is not the plain case."""
    if not _modes.is_eager():
        return None
    kinds = (
        signature_of(u),
        float if type(linear) is float else signature_of(linear),
        float if type(quadratic) is float else signature_of(quadratic),
        float if type(weight) is float else signature_of(weight),
        None if mask is None else signature_of(mask),
        None if out is None else signature_of(out),
    )
    key = kinds, tuple(dim) if type(dim) is list else dim, correction, dtype
    try:
        plan = _plans[key]
    except KeyError:
        if len(_plans) >= _MOST_PLANS:
            _plans.clear()
        given = u, linear, quadratic, dim, weight, mask, out, correction, dtype
        plan = _plans[key] = None if UNREADABLE in kinds else _make_plan(*given)
    except TypeError:  # An argument cannot be a key, so it is not one that the op takes.
        return None
    if plan is None:
        return None

    if kinds[3] is float and not are_numbers_possible(
        linear if kinds[1] is float and mask is None else None,
        quadratic if kinds[2] is float else None,
        weight * plan.cell_count,
        plan.tolerance,
    ):
        return None
    is_recorded = torch.is_grad_enabled()
    if is_recorded and (
        (type(kinds[1]) is tuple and linear.requires_grad)
        or (type(kinds[2]) is tuple and quadratic.requires_grad)
        or (type(kinds[3]) is tuple and weight.requires_grad)
    ):
        return None
    is_recorded = is_recorded and u.requires_grad
    if plan.is_interpreted:  # The interpreter skips the kernels' assertions.
        checked = plan.as_checked(u, linear, quadratic, weight, mask)
        check_call(u, checked[0], checked[1], checked[2], plan.tolerance, plan.scales, "triton")
    if out is None:
        out = torch.empty_like(u) if dtype is None else torch.empty_like(u, dtype=dtype)
    else:
        inputs = [x for x in (u, linear, quadratic, weight, mask) if isinstance(x, Tensor)]
        if _modes.needs_gradient(u, out) or not is_safe_to_write(out, inputs):
            return None
        torch.autograd.graph.increment_version(out)  # A graph that saved `out` must notice.
    states = plan.kernels.forward(u, out, weight, mask, linear, quadratic, is_recorded)
    if is_recorded:
        return _Attach.apply(u, (out, states, plan, (linear, quadratic, weight, mask, None)))
    return out


def _make_plan(
    u: Any,
    linear: Any,
    quadratic: Any,
    dim: Any,
    weight: Any,
    mask: Any,
    out: Any,
    correction: Any,
    dtype: Any,
) -> _Plan | None:
    """A plan, if the checked arguments are only views of those that were given."""
    if as_field(u).is_complex() or not u.numel() or (linear is None and quadratic is None):
        return None
    dtype, cells = as_dtype(dtype, u), as_cells(u, dim, weight, mask, as_given=True)
    scales = as_scales(correction, u, linear, quadratic)
    if quadratic is None and not scales and has_short_rows("triton", u.shape, cells.dims):
        return None
    with torch.no_grad():
        given = [x.detach() if isinstance(x, Tensor) else x for x in (linear, quadratic)]
        *targets, tolerance = as_targets(u, cells, given[0], given[1], as_given=True)
        result = (
            torch.empty_like(u, dtype=dtype) if out is None else as_destination(out, u, dtype, [u])
        )
    operands = []
    for before, after in zip(
        (weight, mask, linear, quadratic), (*cells[1:], *targets), strict=True
    ):
        if isinstance(before, Tensor) and (after is None or after.data_ptr() != before.data_ptr()):
            return None
        operands.append(after if isinstance(before, Tensor) else before)
    if choose_backend("triton" if u.is_cpu else "auto", u) != "triton":
        return None
    launcher = launcher_for("triton")
    kernels = launcher.PlannedProjection(u, result, *operands, cells.dims, scales, tolerance)
    count = math.prod(u.shape[axis] for axis in cells.dims)
    of_states = signature_of(empty_states(u, cells.dims).flatten())
    is_interpreted = launcher.IS_INTERPRETED and u.is_cpu
    constants = linear, quadratic, weight, mask
    kinds = tuple(map(signature_of, (u, *constants)))
    tensors_of, numbers_of = (
        itemgetter(*(k if isinstance(x, Tensor) == wanted else 4 for k, x in enumerate(constants)))
        for wanted in (True, False)
    )
    return _Plan(
        kernels,
        cells.dims,
        count,
        tolerance,
        scales,
        kinds,
        of_states,
        tensors_of,
        numbers_of,
        is_interpreted,
    )


class _Attach(torch.autograd.Function):
    """Gives a finished result its backward pass."""

    @staticmethod
    def forward(ctx: Any, u: Tensor, call: Any) -> Tensor:
        out, states, plan, given = call
        ctx.save_for_backward(u, states, *plan.tensors_of(given))
        # Only autograd holds a tensor, so that a checkpoint can free it.
        ctx.call = plan, plan.numbers_of(given)
        return out

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Any, None]:
        (u, states, *tensors), (plan, numbers) = ctx.saved_tensors, ctx.call
        given = [number if x is None else x for x, number in zip(tensors, numbers, strict=True)]
        of_cotangent = signature_of(cotangent)
        if (
            _modes.is_eager()
            and not torch.is_grad_enabled()
            and (signature_of(u), *map(signature_of, given)) == plan.kinds
            and signature_of(states) == plan.of_states
            and of_cotangent is not UNREADABLE
            and of_cotangent[0] == plan.kinds[0][0]
        ):
            return plan.kernels.backward(u, cotangent, given[2], given[3], states), None
        linear, quadratic, cells = plan.as_checked(u, *given)
        states = states.reshape(*batch_shape(u.shape, plan.dims), 1, -1)
        saved, needed = (u, linear, quadratic, *cells[1:], states), (True, False, False, False)
        call = plan.dims, plan.tolerance, "triton", plan.scales
        return project_gradients(saved, needed, cotangent, *call)[0], None
