"""The general map on the kernels, as one operation for every goal, with its backward pass."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._torch_internals import assert_on_device
from .. import _modes
from .._arguments import ProjectionCall
from .._cells import Cells, cell_numbers
from .._gradients import for_kernels, through_formula, warn_if_pointwise
from .._memory import resolved
from ..kernels import Goal, Operands, launcher_for, run_general
from . import _formula
from ._failure import by_formula, explain_failure

Results = tuple[Tensor, Tensor, Tensor]  # A field, and a linear and a quadratic value of each row.

_GRADIENT_GOALS = {
    "field": Goal.BY_FIELD,
    "weight": Goal.BY_WEIGHT,
    "lower": Goal.BY_LOWER,
    "upper": Goal.BY_UPPER,
    "along": Goal.BY_ALONG,
}


class _Inputs(NamedTuple):
    """The operation's arguments. They begin with those of ``ProjectionCall.tensors``."""

    field: Tensor
    linear: Tensor | None  # The targets keep the field's axes here.
    quadratic: Tensor | None
    weight: Tensor
    mask: Tensor | None
    lower: Tensor | None
    upper: Tensor | None
    along: Tensor | None
    basis: Tensor | None
    cotangent: Tensor | None
    goal: int
    has_rows: bool  # Whether the values of each row are wanted.
    dims: tuple[int, ...]
    tolerance: float
    scales: bool
    dtype: torch.dtype
    backend: str
    waits: bool  # Whether the host may wait for a device, in order to raise.

    def kept_shape(self) -> list[int]:
        return [1 if axis in self.dims else size for axis, size in enumerate(self.field.shape)]

    def as_call(self) -> ProjectionCall:
        axes = [axis - self.field.ndim for axis in self.dims]
        linear, quadratic = (
            x if x is None else x.squeeze(axes) for x in (self.linear, self.quadratic)
        )
        cells = Cells(tuple(self.dims), self.weight, self.mask)
        rest = cells, self.tolerance, self.dtype, self.scales, None, self.along, self.basis
        return ProjectionCall(self.field, linear, quadratic, self.lower, self.upper, *rest)


_TENSORS = _Inputs._fields[: _Inputs._fields.index("cotangent")]


def run(call: ProjectionCall, backend: str, goal: Goal, out: Tensor | None = None) -> Results:
    """A projection or the integrals. The call's targets keep the field's axes."""
    tensors, waits = call.tensors(), _modes.is_eager()
    kind = call.cells.dims, call.tolerance, call.scales, call.dtype, backend, waits
    arguments: Any = *tensors, None, int(goal), goal == Goal.INTEGRALS, *kind
    if _modes.is_dispatched():
        return torch.ops.pinnproj_fast.general(*arguments)
    if _modes.needs_gradient(*tensors):
        return _General.apply(*arguments)
    return _run(*arguments, out=out)


def _results(inputs: _Inputs, allocate_like: Callable[..., Tensor] = torch.empty_like) -> Results:
    """Empty results. One that the goal lacks has no entries."""
    u, is_integrals = inputs.field, inputs.goal == Goal.INTEGRALS
    is_wide = any(
        x is not None and x.dtype == torch.float64 for x in (inputs.linear, inputs.quadratic)
    )
    dtype = torch.float64 if is_wide or is_integrals else torch.float32
    functions, kept = 1 if inputs.basis is None else len(inputs.basis), inputs.kept_shape()
    linear, quadratic = (
        allocate_like(u.new_empty(shape if inputs.has_rows else 0, dtype=dtype))
        for shape in ([functions, *kept], kept)
    )
    return (
        u.new_empty(0) if is_integrals else allocate_like(u, dtype=inputs.dtype),
        linear,
        quadratic,
    )


def _run(*arguments: Any, out: Tensor | None = None) -> Results:
    inputs = _Inputs._make(resolved(x) if isinstance(x, Tensor) else x for x in arguments)
    u, goal, backend = inputs.field, Goal(inputs.goal), inputs.backend
    field, by_linear, by_quadratic = _results(inputs, launcher_for(backend).allocate_like)
    field = field if out is None else out
    has_both = inputs.linear is not None and inputs.quadratic is not None
    operands = Operands(
        **{name: getattr(inputs, name) for name in (*_TENSORS, "cotangent")},
        out=None if goal == Goal.INTEGRALS else field,
        fallback=cell_numbers(u, inputs.dims)
        if has_both and goal != Goal.INTEGRALS_GRADIENT
        else None,
        by_linear=by_linear if inputs.has_rows else None,
        by_quadratic=by_quadratic if inputs.has_rows else None,
    )

    def launch(**changes: Any) -> bool:
        changed = operands._replace(**changes)
        return run_general(backend, goal, u, inputs.dims, changed, inputs.scales, inputs.tolerance)

    if goal != Goal.PROJECTION:
        launch()
    elif backend == "triton":
        launch(by_quadratic=(has_failed := u.new_zeros(inputs.kept_shape(), dtype=torch.float16)))
        is_bounded = inputs.lower is not None or inputs.upper is not None
        if u.is_cpu or (is_bounded and inputs.waits and not _modes.is_captured(u)):
            explain_failure(inputs.as_call(), has_failed)
        elif not is_bounded:
            assert_on_device(~has_failed.any(), "Some field must meet all the targets")
    # A trial comes first, so that a refused call writes nothing into the caller's own ``out``.
    elif not ((out is None or launch(out=None)) and launch()):
        launch(out=None, by_quadratic=(has_failed := u.new_zeros(inputs.kept_shape())))
        explain_failure(inputs.as_call(), has_failed)
    return field, by_linear, by_quadratic


def _save(ctx: Any, inputs: Any, output: Any) -> None:
    ctx.save_for_backward(*inputs[: len(_TENSORS)])
    ctx.rest = inputs[len(_TENSORS) :]
    ctx.set_materialize_grads(False)


def _backward(ctx: Any, *cotangents: Tensor | None) -> Any:
    inputs = _Inputs(*ctx.saved_tensors, *ctx.rest)
    needed = [name for name, x in zip(_TENSORS, ctx.needs_input_grad, strict=False) if x]
    names = ["cotangent"] if inputs.goal == Goal.PROJECTION else ["linear", "quadratic"]
    by_result = dict(zip(("cotangent", "linear", "quadratic"), cotangents, strict=True))
    given: dict[str, Any] = {name: by_result[name] for name in names if by_result[name] is not None}
    readable = for_kernels([*given.values()], inputs[: len(_TENSORS)])  # type: ignore[arg-type]
    lacks_kernel = "basis" in needed if inputs.goal == Goal.PROJECTION else needed != ["field"]
    if not given:
        found = {}
    elif readable is None or lacks_kernel:
        found = _through_formula(inputs, needed, given)
    else:
        found = _on_kernels(inputs._replace(**dict(zip(given, readable, strict=True))), needed)
    return tuple(found.get(name) for name in _Inputs._fields)


def _on_kernels(inputs: _Inputs, needed: list[str]) -> dict[str, Any]:
    """The cotangents of integrals stand in the targets' places."""
    launch = torch.ops.pinnproj_fast.general if _modes.is_dispatched() else _run
    if inputs.goal == Goal.INTEGRALS:
        inputs = inputs._replace(goal=int(Goal.INTEGRALS_GRADIENT), has_rows=False)
        return {"field": launch(*inputs)[0]}
    found, has_rows = {}, "linear" in needed or "quadratic" in needed
    for name in [name for name in _GRADIENT_GOALS if name in needed] or ["field"]:
        like, goal = getattr(inputs, name), int(_GRADIENT_GOALS[name])
        dtype = like.dtype if like.shape == inputs.field.shape else torch.float64
        field, linear, quadratic = launch(
            *inputs._replace(goal=goal, has_rows=has_rows, dtype=dtype)
        )
        found[name] = field.sum_to_size(like.shape)
        if has_rows:  # The first launch gives the targets' gradients too.
            found, has_rows = found | {"linear": linear, "quadratic": quadratic}, False
    return {name: found[name].to(getattr(inputs, name)) for name in needed}


def _through_formula(
    inputs: _Inputs, needed: list[str], given: dict[str, Tensor]
) -> dict[str, Any]:
    # The result's rounding has no derivative, so the formula need not repeat it.
    wide = torch.promote_types(inputs.dtype, torch.float32)

    def formula(*tensors: Tensor) -> tuple[Tensor, ...]:
        call = inputs._replace(**dict(zip(_TENSORS, tensors, strict=True)), dtype=wide).as_call()  # type: ignore[arg-type]
        if inputs.goal == Goal.PROJECTION:
            return (by_formula(call),)
        sums = dict(zip(("linear", "quadratic"), _formula.integrals(call, None), strict=True))
        return tuple(sums[name].reshape(x.shape) for name, x in given.items())

    if inputs.goal == Goal.PROJECTION:
        warn_if_pointwise(given["cotangent"])
        given = {"cotangent": given["cotangent"].to(wide)}
    is_needed = [name in needed for name in _TENSORS]
    found = through_formula(formula, inputs[: len(_TENSORS)], is_needed, tuple(given.values()))
    return dict(zip(_TENSORS, found, strict=True))


class _General(torch.autograd.Function):
    """An eager call's way into autograd, which costs less than the custom op's."""

    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> Results:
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
torch.library.register_fake("pinnproj_fast::general", lambda *inputs: _results(_Inputs(*inputs)))
torch.library.register_autograd("pinnproj_fast::general", _backward, setup_context=_save)
