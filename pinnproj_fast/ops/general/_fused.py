"""The general map on the kernels, as one operation for every goal, with its backward pass."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._errors import InputError
from ..._torch_internals import assert_on_device
from .. import _modes
from .._arguments import ProjectionCall
from .._cells import Cells, batch_shape, cell_numbers, row_note
from .._gradients import for_kernels, through_formula, warn_if_pointwise
from .._memory import resolved
from ..closed_form import project_closed_form
from ..kernels import Goal, Operands, launcher_for, run_general
from . import _formula

# The places of the differentiable tensors among the operation's inputs.
_FIELD, _LINEAR, _QUADRATIC, _BASIS, _TENSORS = 0, 1, 2, 8, 9
_GOALS = {0: Goal.BY_FIELD, 3: Goal.BY_WEIGHT, 5: Goal.BY_LOWER, 6: Goal.BY_UPPER, 7: Goal.BY_ALONG}


def run(call: ProjectionCall, backend: str, goal: Goal, out: Tensor | None = None) -> Any:
    """The call's targets keep the field's axes. It returns what ``_run`` does."""
    tensors, waits = call.tensors(), _modes.is_eager()
    kind = call.cells.dims, call.tolerance, call.scales, call.dtype, backend, waits
    arguments: Any = *tensors, None, int(goal), goal == Goal.INTEGRALS, *kind
    if _modes.is_dispatched():
        return torch.ops.pinnproj_fast.general(*arguments)
    if _modes.needs_gradient(*tensors):
        return _General.apply(*arguments)
    return _run(*arguments, out=out)


def _results(*arguments: Any, allocate_like: Any = torch.empty_like) -> list[Tensor]:
    """A field, and the two kinds of rows' values. One that the goal lacks has no entries."""
    u, basis = arguments[_FIELD], arguments[_BASIS]
    goal, has_rows, dims, _, _, dtype, *_ = arguments[_TENSORS + 1 :]
    kept = [1 if axis in dims else size for axis, size in enumerate(u.shape)]
    shapes = [[1 if basis is None else len(basis), *kept], kept]
    is_wide = any(
        x is not None and x.dtype == torch.float64 for x in arguments[_LINEAR : _QUADRATIC + 1]
    )
    wide = torch.float64 if is_wide or goal == Goal.INTEGRALS else torch.float32
    return [
        u.new_empty(0) if goal == Goal.INTEGRALS else allocate_like(u, dtype=dtype),
        *(allocate_like(u.new_empty(x if has_rows else 0, dtype=wide)) for x in shapes),
    ]


def _run(*arguments: Any, out: Tensor | None = None) -> tuple[Tensor, ...]:
    u, linear, quadratic, weight, mask, lower, upper, along, basis, cotangent = (
        x if x is None else resolved(x) for x in arguments[: _TENSORS + 1]
    )
    goal, has_rows, dims, tolerance, scales, _, backend, waits = arguments[_TENSORS + 1 :]
    assert u is not None
    assert weight is not None
    allocate_like = launcher_for(backend).allocate_like if out is None else torch.empty_like
    found = _results(*arguments, allocate_like=allocate_like)
    is_bounded, is_ramp = lower is not None or upper is not None, None not in (linear, quadratic)
    operands = Operands(
        u,
        cotangent,
        None if goal == Goal.INTEGRALS else found[0] if out is None else out,
        *(weight, mask, along, lower, upper),
        cell_numbers(u, dims) if is_ramp and goal != Goal.INTEGRALS_GRADIENT else None,
        *(quadratic, found[2] if has_rows else None, basis, linear, found[1] if has_rows else None),
    )

    def launch(operands: Operands) -> bool:
        return run_general(backend, Goal(goal), u, dims, operands, scales, tolerance)

    if goal != Goal.PROJECTION:
        launch(operands)
        return tuple(found)
    # A refused call writes nothing into the caller's own ``out``.
    is_possible = out is None or backend != "native" or launch(operands._replace(out=None))
    if not (backend == "native" and is_possible and launch(operands)):
        kept = [1 if axis in dims else size for axis, size in enumerate(u.shape)]
        has_failed = u.new_zeros(kept, dtype=torch.float16)
        launch(
            operands._replace(by_quadratic=has_failed, out=operands.out if is_possible else None)
        )
        if u.is_cpu or (is_bounded and waits and not _modes.is_captured(u)):
            _explain(_as_call(arguments), has_failed)
        elif not is_bounded:
            assert_on_device(~has_failed.any(), "Some field must meet all the targets")
    return found[0] if out is None else out, *found[1:]


def _as_call(arguments: Sequence[Any]) -> ProjectionCall:
    """The operation's inputs as a checked call, whose targets have the batch's shape."""
    u, linear, quadratic, weight, mask, lower, upper, along, basis = arguments[:_TENSORS]
    dims, tolerance, scales, dtype = arguments[_TENSORS + 3 : _TENSORS + 7]
    axes = [axis - u.ndim for axis in dims]
    linear, quadratic = (x if x is None else x.squeeze(axes) for x in (linear, quadratic))
    cells, kind = Cells(tuple(dims), weight, mask), (tolerance, dtype, scales)
    return ProjectionCall(u, linear, quadratic, lower, upper, cells, *kind, None, along, basis)


def _by_formula(call: ProjectionCall) -> Tensor:
    if call.quadratic is None and not call.scales:
        return _formula.project(call, None)
    linear = None if call.linear is None else call.linear[0]
    return project_closed_form(call._replace(linear=linear), "torch", None)


def _explain(call: ProjectionCall, has_failed: Tensor) -> None:
    """Raises for the first row that has failed, with the reason that the formula gives for it."""
    if not has_failed.any():
        return
    place, shape = int(has_failed.flatten().argmax()), has_failed.shape
    dims = call.cells.dims
    at = [slice(i, i + 1) for i in np.unravel_index(place, shape)]
    of_cells = [slice(None) if axis in dims else part for axis, part in enumerate(at)]
    of_rows = [part for axis, part in enumerate(at) if axis not in dims]

    def own(values: Any, parts: list[slice]) -> Any:
        if values is None or not values.ndim or not parts:
            return values
        sizes = values.shape[-len(parts) :]
        return values[
            (..., *(p if n > 1 else slice(None) for p, n in zip(parts, sizes, strict=True)))
        ]

    names = "field", "lower", "upper", "along", "basis"
    row = call._replace(
        **{name: own(getattr(call, name), of_cells) for name in names},
        linear=own(call.linear, of_rows),
        quadratic=own(call.quadratic, of_rows),
        cells=Cells(dims, own(call.cells.weight, of_cells), own(call.cells.mask, of_cells)),
        tolerance=call.tolerance / 2,  # Rounding must not let the formula accept the row.
    )
    note = row_note(place, batch_shape(shape, dims))
    try:
        _formula.check_bounds(row)
        _by_formula(row)
    except InputError as error:
        raise InputError(f"{error}{note}") from None
    raise InputError(
        "The search for the nearest field did not end, since the targets lie at the edge of what "
        f"the bounds allow. Pass infeasible='nearest'.{note}"
    )


def _save(ctx: Any, inputs: Any, output: Any) -> None:
    ctx.save_for_backward(*inputs[:_TENSORS])
    ctx.goal, ctx.kind = inputs[_TENSORS + 1], inputs[_TENSORS + 3 :]
    ctx.set_materialize_grads(False)


def _backward(ctx: Any, *cotangents: Tensor | None) -> Any:
    saved, needed = ctx.saved_tensors, ctx.needs_input_grad[:_TENSORS]
    is_projection, rest = (
        ctx.goal == Goal.PROJECTION,
        [None] * (len(ctx.needs_input_grad) - _TENSORS),
    )
    places = [k for k in ([0] if is_projection else [1, 2]) if cotangents[k] is not None]
    given: Any = [cotangents[k] for k in places]
    if not given:
        return *[None] * _TENSORS, *rest
    readable = for_kernels(given, saved)
    if readable is None or needed[_BASIS] or (not is_projection and any(needed[1:])):
        return *_through_formula(ctx, saved, places, given), *rest

    launch = torch.ops.pinnproj_fast.general if _modes.is_dispatched() else _run
    (dims, tolerance, scales, _, *where), u = ctx.kind, saved[_FIELD]
    found: list[Any] = [None] * _TENSORS
    if not is_projection:
        by_sums = dict(zip(places, readable, strict=True))
        tensors = u, by_sums.get(_LINEAR), by_sums.get(_QUADRATIC), *saved[3:], None
        goal, kind = int(Goal.INTEGRALS_GRADIENT), (dims, tolerance, scales, u.dtype, *where)
        found[_FIELD] = launch(*tensors, goal, False, *kind)[0]
        return *found, *rest
    targets = [k for k in (_LINEAR, _QUADRATIC) if needed[k]]
    for k in [k for k in _GOALS if needed[k]] or [_FIELD]:
        is_whole = saved[k].shape == u.shape
        dtype = saved[k].dtype if is_whole else torch.float64
        kind = dims, tolerance, scales, dtype, *where
        results = launch(*saved, readable[0], int(_GOALS[k]), bool(targets), *kind)
        found[k] = results[0] if is_whole else results[0].sum_to_size(saved[k].shape)
        for target in targets:
            found[target] = results[target]
        targets = []
    return *(
        x.to(y) if wanted else None for x, y, wanted in zip(found, saved, needed, strict=True)
    ), *rest


def _through_formula(ctx: Any, saved: Any, places: list[int], cotangents: list[Tensor]) -> Any:
    dims, tolerance, scales, dtype, *_ = ctx.kind
    # The result's rounding has no derivative, so the formula need not repeat it.
    wide = torch.promote_types(dtype, torch.float32)

    def formula(*tensors: Tensor) -> tuple[Tensor, ...]:
        call = _as_call((*tensors, None, None, None, dims, tolerance, scales, wide))
        if ctx.goal == Goal.PROJECTION:
            return (_by_formula(call),)
        sums = _formula.integrals(call, None)
        return tuple(sums[k - 1].reshape(x.shape) for k, x in zip(places, cotangents, strict=True))

    if ctx.goal == Goal.PROJECTION:
        warn_if_pointwise(cotangents[0])
        cotangents = [cotangents[0].to(wide)]
    return through_formula(formula, saved, ctx.needs_input_grad, tuple(cotangents))


class _General(torch.autograd.Function):
    """An eager call's way into autograd, which costs less than the custom op's."""

    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> tuple[Tensor, ...]:
        _save(ctx, inputs, None)
        return _run(*inputs)

    backward = staticmethod(_backward)


torch.library.define(
    "pinnproj_fast::general",
    "(Tensor u, Tensor? linear, Tensor? quadratic, Tensor weight, Tensor? mask, Tensor? lower,"
    " Tensor? upper, Tensor? along, Tensor? basis, Tensor? cotangent, int goal, bool has_rows,"
    " int[] dims, float tolerance, bool scales, ScalarType dtype, str backend, bool waits)"
    " -> (Tensor, Tensor, Tensor)",
    tags=torch.Tag.needs_exact_strides,  # The result's layout follows the field's.
)
torch.library.impl("pinnproj_fast::general", "default", _run)
torch.library.register_fake("pinnproj_fast::general", lambda *inputs: tuple(_results(*inputs)))
torch.library.register_autograd("pinnproj_fast::general", _backward, setup_context=_save)
