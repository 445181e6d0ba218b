"""Checks a call's arguments, and sends it to the folder that serves it."""

from contextlib import nullcontext
from typing import Any

from .._errors import InputError
from . import _modes
from ._arguments import ProjectionCall, as_bounds, as_cells, as_field, as_targets
from ._out import as_destination, like_input, return_out
from .bounded import project_bounded
from .closed_form import integrate, project_closed_form, project_contiguous
from .kernels import choose_backend
from .rowwise import Reduction
from .sharded import Shards, across_ranks, is_dtensor, project_sharded, sum_integrals


def dispatch_project(
    u: Any,
    linear: Any,
    quadratic: Any,
    dim: Any,
    weight: Any,
    mask: Any,
    lower: Any,
    upper: Any,
    out: Any,
    group: Any,
    backend: str,
) -> Any:
    is_bounded = lower is not None or upper is not None
    is_simple = not is_bounded and group is None and mask is None and out is None
    if is_simple and backend in ("auto", "native"):
        result = project_contiguous(u, linear, quadratic, dim, weight)
        if result is not None:
            return result

    local, shards = u, Shards(u, dim, group) if is_dtensor(u) else None
    if shards is not None:
        local, group = shards.local, shards.groups or None
        weight, mask = shards.cells(weight, mask)
        lower, upper = shards.bounds(lower, upper)
        linear, quadratic = shards.targets(linear, quadratic)

    with nullcontext(Reduction()) if group is None else across_ranks(group, local, dim) as ranks:
        field = as_field(local)
        cells = as_cells(field, dim, weight, mask)
        linear, quadratic, tolerance = as_targets(field, cells, linear, quadratic)
        lower, upper = as_bounds(field, cells.dims, lower, upper)
        call = ProjectionCall(field, linear, quadratic, lower, upper, cells, tolerance)
        tensors = call.tensors
        backend = choose_backend(backend, *tensors)
        destination = None if out is None or shards else as_destination(out, u, tensors)
        if group is not None and not _modes.is_eager():
            raise InputError("A sharded call cannot be traced or transformed. Run it eagerly.")

        if is_bounded:
            result = project_bounded(call, backend, ranks)
        elif group is not None:
            result = project_sharded(call, backend, ranks)
        else:
            result = project_closed_form(call, backend, destination)

    if shards is not None:
        result = shards.field(result)
        return result if out is None else as_destination(out, u, [result]).copy_(result)
    if destination is None:
        return like_input(u, result)
    return return_out(out, destination if result is destination else destination.copy_(result))


def dispatch_integrals(
    u: Any, dim: Any, weight: Any, mask: Any, group: Any, backend: str
) -> tuple[Any, Any]:
    local, shards = u, Shards(u, dim, group) if is_dtensor(u) else None
    if shards is not None:
        local, group = shards.local, shards.groups or None
        weight, mask = shards.cells(weight, mask)

    with nullcontext(Reduction()) if group is None else across_ranks(group, local, dim) as ranks:
        field = as_field(local)
        cells = as_cells(field, dim, weight, mask)
        backend = choose_backend(backend, field, cells.weight, cells.mask)
        linear, quadratic = integrate(field, cells, backend)
        if group is not None:
            linear, quadratic = sum_integrals(linear, quadratic, ranks)

    if shards is not None:
        return shards.sums(linear), shards.sums(quadratic)
    return like_input(u, linear), like_input(u, quadratic)
