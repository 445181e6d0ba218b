"""Ranges, free rows, a variance and the options for training, as changes of a plain call.

Each function here removes one of them, and hands a plainer call to the next. So they work on every
back end, and under every transform, without a kernel of their own.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import _modes
from ._arguments import ProjectionCall
from ._bounds import inward_bounds
from ._cells import Cells, refuse
from ._nearest import with_reachable_targets
from ._routes import Route
from ._targets import Target, require_range
from .general import RowSums, check_bounds, checked_cells, counted_cells, require_agreement


class Options(NamedTuple):
    is_variance: bool  # The quadratic target is a variance.
    passes_through: bool  # Clipped cells pass their gradient on.
    comes_near: bool  # A row that cannot meet its targets comes as near as it can.


def project_resolved(
    call: ProjectionCall, linear: Target, quadratic: Target, options: Options, route: Route
) -> Tensor:
    """The targets' parts have the shapes that a checked call's targets have."""
    if route.ranks is not None:  # A rank with bad arguments must not leave the others waiting.
        checked_cells(call)
        check_bounds(call)
        require_agreement(call, route.ranks)
    if linear.high is not None or quadratic.high is not None:
        linear, quadratic = _met_at_an_end(call, linear, quadratic, options, route)
    call = call.changed(linear=linear.value, quadratic=quadratic.value)
    rows = RowSums(call, route.ranks)
    if call.basis is not None and linear.is_free is not None:
        is_free = rows.spread(rows.kept(linear.is_free != 0))
        held = torch.where(linear.is_free != 0, 0, linear.value)
        call = call.changed(linear=held, basis=torch.where(is_free, 0.0, call.basis))
        linear = Target(call.linear)
    if linear.is_free is None and quadratic.is_free is None:
        return _with_options(call, options, route)

    # A masked row comes back as it was. So each kind of row is projected with the others masked.
    is_bounded, y = call.lower is not None or call.upper is not None, call.field
    if is_bounded and _may_be(linear, False) and _may_be(quadratic, False):
        y = _clipped(
            call, rows.spread(rows.kept(_rows_with(linear, quadratic, False, False))), options
        )
    for wants_linear, wants_quadratic in ((True, False), (False, True), (True, True)):
        if not (_may_be(linear, wants_linear) and _may_be(quadratic, wants_quadratic)):
            continue
        is_own = _rows_with(linear, quadratic, wants_linear, wants_quadratic)
        mask, cells = rows.spread(rows.kept(is_own)), call.cells
        part = call.changed(
            field=y,
            linear=torch.where(is_own, linear.value, 0) if wants_linear else None,
            quadratic=torch.where(is_own, quadratic.value, 0) if wants_quadratic else None,
            cells=Cells(
                cells.dims, cells.weight, mask if cells.mask is None else mask & cells.mask
            ),
        )
        y = _with_options(part, options, route)
    return y


def integrals_with_variance(call: ProjectionCall, route: Route) -> tuple[Tensor, Tensor]:
    """The first integral and the variance, which is zero in a row with no volume."""
    linear, quadratic = route.integrate(call)
    volume = _volume(call, route)
    volume, total = torch.where(volume == 0, 1.0, volume), linear
    if _is_wide(call.field.dtype) or route.backend == "triton":
        # Sums about zero have too few digits beyond the field's to give a small variance.
        centred = call.changed(linear=torch.zeros_like(linear), dtype=_wide_enough(call))
        centred = centred.changed(quadratic=None, lower=None, upper=None)
        total, quadratic = route.integrate(call.changed(field=route.project(centred)))
    return linear, (quadratic / volume - _square(total / volume)).clamp(min=0)


def _rows_with(linear: Target, quadratic: Target, *wanted: bool) -> Tensor:
    """The rows that have each target or lack it, as wanted. One of them must leave rows free."""
    found = [
        ~target.is_free.bool() if wanted[k] else target.is_free.bool()
        for k, target in enumerate((linear, quadratic))
        if target.is_free is not None
    ]
    return found[0] if len(found) == 1 else found[0] & found[1]


def _may_be(target: Target, is_wanted: bool) -> bool:
    """Whether any row can have this target, or lack it."""
    return target.is_free is not None or (target.value is not None) == is_wanted


def _clipped(call: ProjectionCall, is_chosen: Tensor | None, options: Options) -> Tensor:
    """The field, within its bounds in the chosen cells that count."""
    u, y = call.field, call.field
    if call.lower is None and call.upper is None:
        return u
    lower, upper = (
        x if x is None else x.to(u.device)
        for x in inward_bounds(call.lower, call.upper, call.dtype)
    )
    if _modes.is_eager() and not _modes.needs_gradient(u, lower, upper):
        y = u.clamp(lower, upper)
    else:  # Unlike in clamp, a cell on its bound counts as clipped.
        y = y if upper is None else torch.where(u >= upper, upper, y)
        y = y if lower is None else torch.where(u <= lower, lower, y)
    for mask in (is_chosen, counted_cells(call)[0]):
        y = y if mask is None else torch.where(mask, y, u)
    return _with_gradient_of(u.to(y.dtype), y) if options.passes_through else y


def _met_at_an_end(
    call: ProjectionCall, linear: Target, quadratic: Target, options: Options, route: Route
) -> tuple[Target, Target]:
    """A row inside its range is free. For any other, the nearer end is the target."""
    is_linear = linear.high is not None
    low, high = (linear.value, linear.high) if is_linear else (quadratic.value, quadratic.high)
    require_range(low, high)
    measure = integrals_with_variance if options.is_variance else lambda c, r: r.integrate(c)
    with torch.no_grad():
        now = measure(call.changed(field=_clipped(call, None, options).detach()), route)
    own = now[0 if is_linear else 1].detach()
    # A row that is not finite, or an end that is NaN, is not free and gets the target NaN.
    nearest = own.clamp(low.detach(), high.detach())
    is_free = (nearest == own) & (low < high)
    if _modes.needs_gradient(low, high) or not _modes.is_eager():
        nearest = torch.where(nearest.isnan(), nearest, torch.where(own > high, high, low))
    target = Target(nearest, None, is_free)
    return (target, quadratic) if is_linear else (linear, target)


def _with_options(call: ProjectionCall, options: Options, route: Route) -> Tensor:
    is_bounded = call.lower is not None or call.upper is not None
    if not (options.passes_through and is_bounded):
        return _with_variance(call, options, route)
    with torch.no_grad():
        y = _with_variance(call, options, route)
    if _modes.is_eager() and not _modes.needs_gradient(*call.tensors()):
        return y
    unbounded = call.changed(lower=None, upper=None)
    return _with_gradient_of(
        _with_variance(unbounded, Options(options.is_variance, False, True), route), y
    )


def _with_variance(call: ProjectionCall, options: Options, route: Route) -> Tensor:
    if not options.is_variance or call.quadratic is None:
        return _within_reach(call, options, route)
    variance, volume = call.quadratic.double(), _volume(call, route)
    if not options.comes_near:
        refuse(
            variance < 0,
            "A variance cannot be negative",
            lambda v: f"the target is {v:g}. Check how it was computed",
            variance.detach(),
            of_rows=True,
        )
    spread = volume * variance.clamp(min=0)
    linear = route.integrate(call)[0] if call.linear is None else call.linear
    if _is_wide(call.dtype) and call.lower is None:
        # Beside the square of a large mean, float64 would lose the variance. So the mean waits.
        centred = call.changed(linear=torch.zeros_like(linear), quadratic=spread)
        y = _within_reach(centred, options, route)
        return _within_reach(call.changed(field=y, linear=linear, quadratic=None), options, route)
    linear = linear.to(torch.promote_types(linear.dtype, torch.float64))
    quadratic = spread + _square(linear) / torch.where(volume == 0, 1.0, volume)
    return _within_reach(call.changed(linear=linear, quadratic=quadratic), options, route)


def _within_reach(call: ProjectionCall, options: Options, route: Route) -> Tensor:
    if call.basis is not None and call.quadratic is not None:
        return _on_a_sphere(call, options, route)
    return route.project(with_reachable_targets(call, route) if options.comes_near else call)


def _on_a_sphere(call: ProjectionCall, options: Options, route: Route) -> Tensor:
    """With a basis and a quadratic target, the part of u outside the basis's span is scaled."""
    assert call.linear is not None
    assert call.quadratic is not None
    linear = call.changed(quadratic=None, dtype=_wide_enough(call))
    plain, rows = call.changed(basis=None), RowSums(call, route.ranks)
    counted = counted_cells(call)[0]
    outside = route.project(linear.changed(linear=torch.zeros_like(call.linear)))
    inside = _within_reach(linear.changed(field=torch.zeros_like(outside)), options, route)
    size, least, whole = (
        route.integrate(plain.changed(field=x))[1] for x in (outside, inside, call.field)
    )
    wanted, slack = call.quadratic - least, call.tolerance * call.quadratic.detach()
    is_flat = size <= (8 * torch.finfo(outside.dtype).eps) ** 2 * whole
    if not options.comes_near:
        refuse(
            wanted < -slack,
            "No field meets all the targets: quadratic must be at least what linear needs",
            lambda q, least: f"it is {q:.9g}, and they need {least:.9g}. Check the targets",
            *(call.quadratic.detach(), least.detach()),
            of_rows=True,
        )
        refuse(
            is_flat & (wanted > slack),
            "A row that the basis spans has no nearest point with a quadratic target",
            lambda q: f"one must reach {q:.9g}. Add a little noise to it, or drop that target",
            call.quadratic.detach(),
            of_rows=True,
        )
    is_zero = is_flat | (wanted <= 0)
    scale = torch.where(is_zero, 0.0, (wanted / size.where(~is_zero, 1)).where(~is_zero, 1).sqrt())
    y = inside + rows.spread(rows.kept(scale)) * outside.nan_to_num(0, 0, 0)
    y = y + rows.spread(rows.kept(0 * size.detach()))
    return (y if counted is None else torch.where(counted, y, call.field)).to(call.dtype)


def _volume(call: ProjectionCall, route: Route) -> Tensor:
    rows = RowSums(call, route.ranks)
    return rows.dropped(rows.total(call.cells.counted_weight().to(call.field.device)))


def _is_wide(dtype: torch.dtype) -> bool:
    return dtype in (torch.float64, torch.complex128)


def _wide_enough(call: ProjectionCall) -> torch.dtype:
    return torch.promote_types(torch.promote_types(call.field.dtype, call.dtype), torch.float32)


def _square(x: Tensor) -> Tensor:
    return x.real * x.real + x.imag * x.imag if x.is_complex() else x * x


def _with_gradient_of(stand_in: Tensor, values: Tensor) -> Tensor:
    if _modes.is_eager():
        return _Through.apply(stand_in, [values.detach()])
    is_finite = stand_in.isfinite()
    return torch.where(is_finite, values.detach() + (stand_in - stand_in.detach()), stand_in)


class _Through(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, stand_in: Tensor, hidden: list[Tensor]) -> Tensor:
        return hidden[0]

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None]:
        return cotangent, None
