"""Autograd for the fused operations.

An eager call goes through a plain ``autograd.Function``, which costs least. A traced one goes
through a custom op, which a compiler can hold in its graph. Both share one backward pass. That is
the kernel's, unless it must be differentiable: then it is the formula's.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import _modes
from .._cells import Cells
from .._gradients import for_kernels, through_formula, warn_if_pointwise
from . import _formula, _fused

_CELLS = "Tensor weight, Tensor? mask, int[] dims"
_ops = torch.ops.pinnproj_fast


def _define(name: str, schema: str, fake: Callable[..., Any]) -> None:
    # Exact strides: the result's layout follows the field's, and the fake must agree with it.
    torch.library.define(f"pinnproj_fast::{name}", schema, tags=torch.Tag.needs_exact_strides)
    torch.library.impl(f"pinnproj_fast::{name}", "default", getattr(_fused, name))
    torch.library.register_fake(f"pinnproj_fast::{name}", fake)


_define(
    "integrals",
    f"(Tensor u, {_CELLS}, str backend) -> (Tensor, Tensor)",
    lambda u, weight, mask, dims, backend: _fused.empty_sums(u, dims),
)
_define(
    "integrals_backward",
    f"(Tensor by_linear, Tensor by_quadratic, Tensor u, {_CELLS}, str backend) -> Tensor",
    lambda by_linear, by_quadratic, u, *_: torch.empty_like(u),
)
_define(
    "project",
    f"(Tensor u, Tensor? linear, Tensor? quadratic, {_CELLS}, float tolerance, str backend,"
    " bool scales=False, ScalarType? dtype=None) -> (Tensor, Tensor)",
    lambda u, linear, quadratic, weight, mask, dims, tolerance, backend, scales=False, dtype=None: (
        torch.empty_like(u, dtype=dtype),
        _fused.empty_states(u, dims),
    ),
)
_define(
    "project_backward",
    f"(Tensor cotangent, Tensor u, Tensor states, {_CELLS}, bool has_linear, bool has_quadratic,"
    " str backend, bool scales=False) -> (Tensor, Tensor, Tensor)",
    lambda cotangent, u, states, weight, mask, dims, *_: (
        torch.empty_like(u),
        *_fused.empty_sums(u, dims),
    ),
)
_define(
    "weight_gradient",
    f"(Tensor first, Tensor second, Tensor u, Tensor? states, {_CELLS}, str backend) -> Tensor",
    lambda first, second, u, states, weight, *_: torch.empty_like(weight),
)


def _launcher() -> Any:
    return _ops if _modes.is_dispatched() else _fused


def _save_integrals(ctx: Any, inputs: Any, output: Any) -> None:
    ctx.save_for_backward(*inputs[:3])
    ctx.dims, ctx.backend = tuple(inputs[3]), inputs[4]


def _integrals_backward(ctx: Any, *cotangents: Tensor) -> Any:
    u, weight, mask = ctx.saved_tensors
    readable = for_kernels(cotangents, (u, weight, mask))
    if readable is None:

        def formula(u: Tensor, weight: Tensor) -> Any:
            return _formula.integrals(u, Cells(ctx.dims, weight, mask))

        found = through_formula(formula, (u, weight), ctx.needs_input_grad, cotangents)
        return *found, None, None, None
    cells, (of_field, of_weight) = (weight, mask, ctx.dims, ctx.backend), ctx.needs_input_grad[:2]
    by_field = _launcher().integrals_backward(*readable, u, *cells) if of_field else None
    by_weight = _launcher().weight_gradient(*readable, u, None, *cells) if of_weight else None
    return by_field, by_weight, None, None, None


def _save_project(ctx: Any, inputs: Any, output: Any) -> None:
    ctx.save_for_backward(*inputs[:5], output[1])
    ctx.dims, ctx.tolerance, ctx.backend = tuple(inputs[5]), inputs[6], inputs[7]
    ctx.scales = inputs[8]


def project_gradients(
    saved: Any,
    needed: Sequence[bool],
    cotangent: Tensor,
    dims: tuple[int, ...],
    tolerance: float,
    backend: str,
    scales: bool = False,
) -> list[Tensor | None]:
    """Those of the field, the two targets and the weight."""
    u, linear, quadratic, weight, mask, states = saved
    readable = for_kernels([cotangent], saved)
    if readable is None:
        warn_if_pointwise(cotangent)

        def formula(u: Tensor, linear: Tensor, quadratic: Tensor, weight: Tensor) -> Tensor:
            cells = Cells(dims, weight, mask)
            return _formula.project(u, linear, quadratic, cells, tolerance, scales, wide)

        # The result's rounding has no derivative, so the formula need not repeat it.
        wide = torch.promote_types(cotangent.dtype, torch.float32)
        return through_formula(formula, (u, linear, quadratic, weight), needed, cotangent.to(wide))
    kinds = linear is not None, quadratic is not None
    found = _launcher().project_backward(
        readable[0], u, states, weight, mask, dims, *kinds, backend, scales
    )
    by_weight = None
    if needed[3]:
        # A weight acts on the map only through the constraints, as a change of their targets would.
        factors = (
            -x if has else torch.zeros_like(x) for x, has in zip(found[1:], kinds, strict=True)
        )
        by_weight = _launcher().weight_gradient(*factors, u, states, weight, mask, dims, backend)
    return [*(x if wanted else None for x, wanted in zip(found, needed, strict=False)), by_weight]


def _project_backward(ctx: Any, cotangent: Tensor, _: Any = None) -> Any:
    call = ctx.dims, ctx.tolerance, ctx.backend, ctx.scales
    found = project_gradients(ctx.saved_tensors, ctx.needs_input_grad, cotangent, *call)
    return *found, *[None] * (len(ctx.needs_input_grad) - 4)


torch.library.register_autograd(
    "pinnproj_fast::integrals", _integrals_backward, setup_context=_save_integrals
)
torch.library.register_autograd(
    "pinnproj_fast::project", _project_backward, setup_context=_save_project
)


class Integrals(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> tuple[Tensor, Tensor]:
        _save_integrals(ctx, inputs, None)
        return _fused.integrals(*inputs)

    backward = staticmethod(_integrals_backward)


class Project(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> Tensor:
        output = _fused.project(*inputs)
        _save_project(ctx, inputs, output)
        return output[0]

    backward = staticmethod(_project_backward)
