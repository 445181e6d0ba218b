"""Checks a call's arguments, and sends it to the folder that serves it."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

from .._errors import InputError
from .._extension import HAS_NATIVE
from . import _modes
from ._arguments import (
    ProjectionCall,
    as_bounds,
    as_cells,
    as_dtype,
    as_field,
    as_scales,
    as_segments,
    as_targets,
    unshared,
)
from ._by_rows import project_by_rows
from ._out import as_destination, like_input, return_out
from .closed_form import integrate, project_closed_form, project_contiguous, project_repeated
from .kernels import choose_backend
from .rowwise import Reduction, integrate_segments, shift_meshes
from .sharded import Shards, across_ranks, is_dtensor, sum_integrals

_NATIVE = ("auto", "native") if HAS_NATIVE else ()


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
    correction: str,
    index: Any,
    rows: Any,
    dtype: Any,
) -> Any:
    is_whole = lower is None and upper is None and index is None and rows is None
    is_triton = backend == "triton" or (backend == "auto" and getattr(u, "is_cuda", False))
    if is_triton and is_whole and group is None:
        result = project_repeated(u, linear, quadratic, dim, weight, mask, out, correction, dtype)
        if result is not None:
            return result
    elif group is None and mask is None and out is None and dtype is None and backend in _NATIVE:
        result, is_shift = None, correction == "shift"
        if is_whole and (is_shift or (correction == "scale" and quadratic is None)):
            result = project_contiguous(u, linear, quadratic, dim, weight, not is_shift)
        elif is_shift and quadratic is None and lower is None and upper is None:
            result = shift_meshes(u, linear, dim, weight, index, rows)
        if result is not None:
            return result

    if _modes.needs_gradient(u, linear, quadratic, weight, lower, upper):
        given = unshared(linear, quadratic, weight, mask, lower, upper, index)
        linear, quadratic, weight, mask, lower, upper, index = given
    local, shards = u, Shards(u, dim, group) if is_dtensor(u) else None
    if shards is not None:
        local, group = shards.local, shards.groups or None
        weight, mask = shards.cells(weight, mask)
        lower, upper = shards.bounds(lower, upper)
        index, rows = shards.index(index, rows, linear, quadratic)
        linear, quadratic = shards.targets(linear, quadratic)

    with _ranks(group, local, dim, index, rows) as ranks:
        field, is_closed_form = as_field(local), is_whole and group is None
        # On a GPU each conversion is a launch, so the kernels take the arguments as they are.
        as_given = is_triton and _modes.is_eager()
        dtype = as_dtype(dtype, field)
        cells, scales = (
            as_cells(field, dim, weight, mask, as_given),
            as_scales(correction, field, linear, quadratic),
        )
        segments = as_segments(field, cells.dims, index, rows, linear, quadratic)
        linear, quadratic, tolerance = as_targets(
            field, cells, linear, quadratic, segments, as_given
        )
        lower, upper = as_bounds(field, cells.dims, lower, upper, as_given)
        call = ProjectionCall(
            field, linear, quadratic, lower, upper, cells, tolerance, dtype, scales, segments
        )
        tensors = call.tensors()
        backend = choose_backend(backend, *tensors)
        destination = None if out is None or shards else as_destination(out, u, dtype, tensors)
        if group is not None and not _modes.is_eager():
            raise InputError("A sharded call cannot be traced or transformed. Run it eagerly.")

        if is_closed_form:
            result = project_closed_form(call, backend, destination)
        else:
            result = project_by_rows(call, backend, ranks or Reduction())

    if shards is not None:
        result = shards.field(result)
        return result if out is None else as_destination(out, u, dtype, [result]).copy_(result)
    if destination is None:
        return like_input(u, result)
    return return_out(out, destination if result is destination else destination.copy_(result))


def dispatch_integrals(
    u: Any, dim: Any, weight: Any, mask: Any, group: Any, backend: str, index: Any, rows: Any
) -> tuple[Any, Any]:
    if _modes.needs_gradient(u, weight):
        weight, mask, index = unshared(weight, mask, index)
    local, shards = u, Shards(u, dim, group) if is_dtensor(u) else None
    if shards is not None:
        local, group = shards.local, shards.groups or None
        weight, mask = shards.cells(weight, mask)
        index, rows = shards.index(index, rows)

    with _ranks(group, local, dim, index, rows) as ranks:
        field = as_field(local)
        cells = as_cells(field, dim, weight, mask)
        backend = choose_backend(backend, field, cells.weight, cells.mask)
        if (segments := as_segments(field, cells.dims, index, rows)) is None:
            linear, quadratic = integrate(field, cells, backend)
        else:
            linear, quadratic = integrate_segments(field, cells, segments, backend)
        if ranks is not None:
            linear, quadratic = sum_integrals(linear, quadratic, ranks)

    if shards is not None:
        return shards.sums(linear), shards.sums(quadratic)
    return like_input(u, linear), like_input(u, quadratic)


def _ranks(
    group: Any, u: Any, dim: Any, index: Any, rows: Any
) -> AbstractContextManager[Reduction | None]:
    if group is None:
        return nullcontext()
    if index is not None and rows is None:
        raise InputError(
            "A rank may hold only some of the rows of index=. Give their number as rows=."
        )
    return across_ranks(group, u, dim, rows)
