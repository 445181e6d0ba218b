"""A repeated call of the general map on the CPU, with the least Python.

Checking the arguments takes as long as the kernel does on a million cells. So the first call of a
kind is watched. If it was one launch on views of the caller's tensors, later ones go straight to
that launch, which stops at anything doubtful in the values. The checks then say what it is.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _modes
from .._arguments import as_dims
from .._gradients import through_formula, warn_if_pointwise
from .._memory import UNREADABLE, broadcast_strides, has_memory, signature_of
from ..kernels import Operands, allocate_like, has_short_rows, watched_launches

_MOST_PLANS = 1024
# The operands that a caller may give, in the order of ``project_planned``.
OPERANDS = "field", "linear", "quadratic", "weight", "mask", "along", "basis", "lower", "upper"
_SLOTS = [Operands._fields.index(name) for name in OPERANDS]


class _Plan(NamedTuple):
    kernel: Any
    operands: Sequence[Tensor | None]  # The launch's own constants, which must stay alive.


_plans: dict[Any, _Plan | None] = {}


def project_planned(
    given: Sequence[Any], options: dict[str, Any], checked: Callable[..., Any]
) -> Any:
    """``checked`` takes the operands that are ``given``, and ``options`` are all its other ones."""
    u = given[0]
    # A number that is not a target is part of the plan, since a bound's rounding depends on it.
    kinds = tuple(
        [x if k > 2 and type(x) in (float, int) else signature_of(x) for k, x in enumerate(given)]
    )
    is_recorded = torch.is_grad_enabled()
    if UNREADABLE in kinds or (is_recorded and _modes.needs_gradient(*given[1:])):
        return checked(*given)
    key = kinds, *options.values()
    try:
        plan: Any = _plans.get(key, False)
    except TypeError:  # An option cannot be a key.
        return checked(*given)
    if plan is False:
        if len(_plans) >= _MOST_PLANS:
            _plans.clear()
        if not _may_be_general(given, options):
            plan = _plans[key] = None
        else:
            with torch.no_grad(), watched_launches() as launches:
                result = checked(*given)
            plan = _plans[key] = _plan_of(launches, given, result)
            # A recorded call goes on as later ones do, since a checkpoint compares what they save.
            if not (is_recorded and u.requires_grad):
                return result
    if plan is None:
        return checked(*given)
    out = allocate_like(u)
    if not plan.kernel.repeat(
        _SLOTS, _addresses(given), 0, out.data_ptr(), torch.get_num_threads()
    ):
        return checked(*given)
    if is_recorded and u.requires_grad:
        return _Attach.apply(u, (out, plan, given, checked))
    return out


def _may_be_general(given: Sequence[Any], options: dict[str, Any]) -> bool:
    if options["block"] is not None or any(x is not None for x in given[OPERANDS.index("along") :]):
        return True
    return has_short_rows("native", given[0].shape, as_dims(given[0].shape, options["dim"]))


def _addresses(given: Sequence[Any]) -> list[Any]:
    """An address for each tensor, the value of each target that is a number, and else None."""
    return [
        x.data_ptr() if isinstance(x, Tensor) else float(x) if k < 3 and x is not None else None
        for k, x in enumerate(given)
    ]


def _plan_of(launches: list[Any], given: Sequence[Any], result: Tensor) -> _Plan | None:
    if len(launches) != 1 or result.is_complex():
        return None
    (kernel, operands), like = launches[0], torch.empty_like(given[0], device="meta")
    kept = operands._replace(out=None)._asdict()
    for name, x in zip(OPERANDS, given, strict=True):
        if isinstance(x, Tensor):
            own = kept.pop(name)
            if own is None or own.data_ptr() != x.data_ptr():
                return None
        elif x is not None and any(broadcast_strides(kept[name], kept[name].ndim)):
            return None  # A number has become a tensor that depends on other arguments.
    is_same = result.data_ptr() == operands.out.data_ptr() and result.dtype == like.dtype
    if not is_same or result.stride() != like.stride():
        return None
    return _Plan(kernel, list(kept.values()))


class _Attach(torch.autograd.Function):
    """Gives a finished result its backward pass."""

    @staticmethod
    def forward(ctx: Any, u: Tensor, call: Any) -> Tensor:
        out, ctx.plan, given, ctx.checked = call
        # Only autograd holds a tensor, so that a checkpoint can free it.
        ctx.save_for_backward(*[x if isinstance(x, Tensor) else None for x in given])
        ctx.numbers = [None if isinstance(x, Tensor) else x for x in given]
        ctx.kinds = [signature_of(x) for x in given]
        return out

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Any, None]:
        given = [y if x is None else x for x, y in zip(ctx.saved_tensors, ctx.numbers, strict=True)]
        is_plain = _modes.is_eager() and not torch.is_grad_enabled() and has_memory(cotangent)
        if not is_plain or [signature_of(x) for x in given] != ctx.kinds:
            warn_if_pointwise(cotangent)
            needed = [True, *[False] * (len(given) - 1)]
            return through_formula(ctx.checked, given, needed, cotangent)[0], None
        out = allocate_like(given[0])
        if signature_of(cotangent)[:4] != signature_of(out)[:4]:
            cotangent = out.copy_(cotangent)
        addresses = _addresses(given), cotangent.data_ptr(), out.data_ptr()
        ctx.plan.kernel.repeat(_SLOTS, *addresses, torch.get_num_threads())
        return out, None
