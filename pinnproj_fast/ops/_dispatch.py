"""Checks a call's arguments, and brings them to the form in which the folders take them."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from .._errors import InputError, require_choice
from .._extension import HAS_NATIVE
from . import _modes
from ._arguments import (
    GRADIENTS,
    INFEASIBLE,
    ROUNDING,
    ProjectionCall,
    as_along,
    as_basis,
    as_bounds,
    as_cells,
    as_dtype,
    as_field,
    as_scales,
    as_segments,
    as_targets,
    by_function,
    unshared,
)
from ._combinations import require_closed_form
from ._out import as_destination, like_input, return_out
from ._resolve import Options, integrals_with_variance, project_resolved
from ._routes import Route
from ._targets import Target, as_target
from .closed_form import project_contiguous, project_repeated
from .kernels import choose_backend
from .rowwise import Reduction, shift_meshes
from .sharded import Shards, across_ranks, is_dtensor

_NATIVE = ("auto", "native") if HAS_NATIVE else ()


def project_at_once(
    u: Any,
    linear: Any,
    quadratic: Any,
    dim: Any,
    weight: Any,
    mask: Any,
    out: Any,
    backend: str,
    correction: str,
    index: Any,
    rows: Any,
    dtype: Any,
) -> Tensor | None:
    """The commonest calls skip the checks, which take longer than a small field's kernel."""
    is_whole, is_shift = index is None and rows is None, correction == "shift"
    if is_whole and _is_triton(u, backend):
        return project_repeated(u, linear, quadratic, dim, weight, mask, out, correction, dtype)
    if mask is not None or out is not None or dtype is not None or backend not in _NATIVE:
        return None
    if is_whole and (is_shift or (correction == "scale" and quadratic is None)):
        return project_contiguous(u, linear, quadratic, dim, weight, not is_shift)
    if is_shift and quadratic is None:
        return shift_meshes(u, linear, dim, weight, index, rows)
    return None


def dispatch_project(u: Any, given: dict[str, Any], out: Any) -> Any:
    """``given`` holds the other arguments of ``project`` by name, all but ``block``."""
    local, shards, given = _on_this_rank(u, given)
    with _ranks(local, given) as ranks:
        field = as_field(local)
        options = Options(
            given["variance"] is not None,
            _is_second("gradient", given["gradient"], GRADIENTS),
            _is_second("infeasible", given["infeasible"], INFEASIBLE),
        )
        linear = as_target("linear", given["linear"], field)
        name = "variance" if options.is_variance else "quadratic"
        quadratic = as_target(name, given[name], field)
        require_closed_form(field, linear, quadratic, given)
        is_plain = not (options.is_variance or options.passes_through or options.comes_near)
        is_plain = is_plain and linear.is_plain() and quadratic.is_plain()
        # On a GPU each conversion is a launch, so the kernels take the arguments as they are.
        as_given = is_plain and _is_triton(u, given["backend"]) and _modes.is_eager()
        call = _as_call(field, linear.value, quadratic.value, given, as_given)
        route = Route(choose_backend(given["backend"], *call.tensors()), ranks)
        destination = None
        if out is not None and shards is None:
            destination = as_destination(out, u, call.dtype, call.tensors())
        if ranks is not None and not _modes.is_eager():
            raise InputError("A sharded call cannot be traced or transformed. Run it eagerly.")

        if is_plain and (call.basis is None or call.quadratic is None):
            result = route.project(call, destination)
        else:
            highs = _by_row(call, linear.high, quadratic.high)
            frees = _by_row(call, linear.is_free, quadratic.is_free)
            linear = Target(call.linear, highs[0], frees[0])
            quadratic = Target(call.quadratic, highs[1], frees[1])
            call = call.changed(tolerance=max(call.tolerance, highs[2]))
            result = project_resolved(call, linear, quadratic, options, route)

    if shards is not None:
        result = shards.field(result)
        return result if out is None else as_destination(out, u, call.dtype, [result]).copy_(result)
    if destination is None:
        return like_input(u, result)
    return return_out(out, destination if result is destination else destination.copy_(result))


def dispatch_integrals(u: Any, given: dict[str, Any], is_variance: bool) -> tuple[Any, Any]:
    """``given`` holds the arguments of ``integrals`` about the cells, and the back end."""
    local, shards, given = _on_this_rank(u, given)
    with _ranks(local, given) as ranks:
        field = as_field(local)
        if not isinstance(is_variance, bool):
            raise TypeError(f"variance is {is_variance!r}. In integrals, give True or False.")
        cells = as_cells(field, given["dim"], given["weight"], given["mask"])
        basis = as_basis(field, cells.dims, given["basis"])
        segments = as_segments(field, cells.dims, given["index"], given["rows"])
        kind = ROUNDING[field.dtype], field.dtype, False, segments
        call = ProjectionCall(field, None, None, None, None, cells, *kind, None, basis)
        route = Route(choose_backend(given["backend"], *call.tensors()), ranks)
        if is_variance:
            linear, quadratic = integrals_with_variance(call.changed(basis=None), route)
            linear = linear if basis is None else route.integrate(call)[0]
        else:
            linear, quadratic = route.integrate(call)
    if segments is not None:
        move = -field.ndim, cells.dims[0] - field.ndim
        linear, quadratic = linear.movedim(*move), quadratic.movedim(*move)

    if shards is not None:
        parts = [shards.sums(x) for x in ([linear] if basis is None else linear)]
        return parts[0] if basis is None else torch.stack(parts, -1), shards.sums(quadratic)
    linear = linear if basis is None else linear.movedim(0, -1)
    return like_input(u, linear), like_input(u, quadratic)


def _on_this_rank(u: Any, given: dict[str, Any]) -> tuple[Any, Shards | None, dict[str, Any]]:
    """This rank's part of the field and of the other arguments, if the field is a DTensor."""
    if _modes.needs_gradient(u, *given.values()):
        given = {name: unshared(x) for name, x in given.items()}
    if not is_dtensor(u):
        return u, None, given
    shards = Shards(u, given["dim"], given["group"])
    return shards.local, shards, shards.arguments(given)


def _as_call(
    field: Tensor, linear: Any, quadratic: Any, given: dict[str, Any], as_given: bool
) -> ProjectionCall:
    dtype = as_dtype(given["dtype"], field)
    cells = as_cells(field, given["dim"], given["weight"], given["mask"], as_given)
    scales = as_scales(given["correction"], field, linear, quadratic)
    along = as_along(field, cells.dims, given["along"])
    basis = as_basis(field, cells.dims, given["basis"])
    one = linear if basis is None else by_function(linear, field, len(basis))[..., 0]
    segments = as_segments(field, cells.dims, given["index"], given["rows"], one, quadratic)
    lower, upper = as_bounds(field, cells.dims, given["lower"], given["upper"], as_given)
    if linear is None and quadratic is None:
        raise InputError("There is nothing to project onto. Give linear=, quadratic= or both.")
    rest = dtype, scales, segments, along, basis
    without_targets = ProjectionCall(field, None, None, lower, upper, cells, 0.0, *rest)
    linear, quadratic, tolerance = _by_row(without_targets, linear, quadratic, as_given)
    return ProjectionCall(field, linear, quadratic, lower, upper, cells, tolerance, *rest)


def _by_row(
    call: ProjectionCall, linear: Any, quadratic: Any, as_given: bool = False
) -> tuple[Tensor | None, Tensor | None, float]:
    """As ``as_targets``. A basis's functions are one more axis of the batch, which goes first."""
    field, cells, segments = call.field, call.cells, call.segments
    if call.basis is None or linear is None:
        return as_targets(field, cells, linear, quadratic, segments, as_given)
    linear = by_function(linear, field, len(call.basis))
    _, quadratic, tolerance = as_targets(field, cells, linear[..., 0], quadratic, segments)
    repeated = field[..., None].expand(*field.shape, len(call.basis))
    linear = as_targets(repeated, cells, linear, None, segments)[0]
    return linear.movedim(-1, 0), quadratic, tolerance


def _is_triton(u: Any, backend: str) -> bool:
    return backend == "triton" or (backend == "auto" and getattr(u, "is_cuda", False))


def _is_second(name: str, given: str, choices: tuple[str, str]) -> bool:
    if given not in choices:
        require_choice(name, given, choices)
    return given == choices[1]


def _ranks(u: Any, given: dict[str, Any]) -> AbstractContextManager[Reduction | None]:
    if given["group"] is None:
        return nullcontext()
    if given["index"] is not None and given["rows"] is None:
        raise InputError(
            "A rank may hold only some of the rows of index=. Give their number as rows=."
        )
    return across_ranks(given["group"], u, given["dim"], given["rows"])
