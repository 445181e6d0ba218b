"""``derivatives``: its arguments, and which way each module goes."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from math import factorial
from typing import Any

import torch
from torch import Tensor

from .._errors import InputError
from .._torch_internals import has_any_mode
from ..equations import MAX_ORDER, Derivative
from ..models import Model
from ..ops import Conserving, map_series_at, maps_at, summation_of
from ._autograd import by_autograd
from ._fused import fused
from ._recognition import PlainNetwork, is_opaque, recognise

MOST_ORDER = 12  # Nested autograd takes about three times as long for each order.


def derivatives(
    module: Callable[..., Tensor], rows: Tensor, orders: Sequence[str], *, axes: str
) -> tuple[Tensor, ...]:
    """A network's derivatives by its inputs, each shaped like ``module(rows)``.

    A network of affine maps with tanh or the sine between them takes one fused pass, up to the
    fourth order, also inside ``Conserving``. Any other gets the same answers from autograd.
    Gradients reach the module's parameters, and the rows if they require one.

    Args:
        module: it must treat each row by itself. If its ``forward`` takes the columns apart, it
            gets each as n × 1, or flat if it is a ``Model``.
        rows: the points, with a last axis over the coordinates.
        orders: the derivatives, such as ``["", "t", "xx", "xy"]``. The empty one is the value.
        axes: a letter for each column of ``rows``, such as ``"tx"``.

    >>> line = torch.nn.Linear(2, 1)
    >>> u_t, u_xx = derivatives(line, torch.rand(5, 2), ["t", "xx"], axes="tx")
    >>> bool((u_t == line.weight[0, 0]).all()), bool(u_xx.any())
    (True, False)
    """
    if not isinstance(rows, Tensor) or not rows.is_floating_point():
        raise TypeError("rows must be a tensor of real floating-point numbers.")
    if isinstance(orders, str):
        raise InputError(f"orders is {orders!r}. Give a list, as in [{orders!r}].")
    wanted = _counted(tuple(orders), axes)
    if rows.shape[-1:] != (len(axes),):
        raise InputError(
            f"rows has the shape {tuple(rows.shape)}, and axes is {axes!r}. Give one letter for "
            "each entry of the last axis."
        )
    flat, is_apart = rows.reshape(-1, len(axes)), _takes_columns(module, len(axes))
    found = _fused(module, flat, wanted, is_apart) if _may_fuse(flat, wanted) else None
    if found is None:
        columns = flat.unbind(1) if isinstance(module, Model) else flat.split(1, dim=1)
        found = by_autograd(_checked(module), columns if is_apart else [flat], wanted)
    return tuple(x.reshape(rows.shape[:-1] + x.shape[1:]) for x in found)


@lru_cache(maxsize=256)
def _counted(orders: tuple[str, ...], axes: str) -> tuple[Derivative, ...]:
    if not isinstance(axes, str) or len({*axes}) < len(axes):
        raise InputError(f"axes is {axes!r}. Give a different letter for each column, as in 'tx'.")
    for order in orders:
        if not isinstance(order, str) or {*order} - {*axes} or len(order) > MOST_ORDER:
            raise InputError(
                f"The order {order!r} is not up to {MOST_ORDER} of the letters in {axes!r}. Write "
                f"a second derivative as {axes[-1:] * 2!r}, and the value as ''."
            )
    return tuple(tuple(map(order.count, axes)) for order in orders)


def _takes_columns(module: Any, count: int) -> bool:
    if isinstance(module, Conserving):
        return _takes_columns(module.module, count)
    function = getattr(module, "forward", module)
    required = _required_arguments(getattr(function, "__func__", function)) - inspect.ismethod(
        function
    )
    return isinstance(module, Model) or required == count > 1


@lru_cache(maxsize=64)
def _required_arguments(function: Any) -> int:
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # A built-in function has no signature.
        return 0
    return sum(x.default is x.empty and x.kind <= x.POSITIONAL_OR_KEYWORD for x in parameters)


def _checked(module: Callable[..., Any]) -> Callable[..., Tensor]:
    def call(*inputs: Tensor) -> Tensor:
        result = module(*inputs)
        if not isinstance(result, Tensor) or result.shape[:1] != inputs[0].shape[:1]:
            raise InputError("The module must return a tensor, with one entry for each row.")
        return result

    return call


def _may_fuse(rows: Tensor, orders: Sequence[Derivative]) -> bool:
    return (
        not (torch.compiler.is_compiling() or has_any_mode())
        and not torch.is_autocast_enabled(rows.device.type)
        and type(rows) in (Tensor, torch.nn.Parameter)
        and rows.dtype in (torch.float32, torch.float64)
        and len(rows) > 0 < len(orders)
        and max(map(sum, orders)) <= MAX_ORDER
    )


def _fused(
    module: Any, rows: Tensor, orders: Sequence[Derivative], is_apart: bool
) -> list[Tensor] | None:
    """None if the module is no plain network, bare or inside ``Conserving``."""
    is_projected = (
        getattr(getattr(module, "forward", None), "__func__", None) is Conserving.forward
        and type(module).__call__ is Conserving.__call__
        and module.along is None
        and not is_opaque(module)
    )
    inner = module.module if is_projected else module
    if isinstance(inner, Conserving | Model):  # They keep a state, which a trial run would change.
        return None
    call = (lambda at: inner(*at.split(1, dim=1))) if is_apart else inner
    if (network := recognise(inner, call, rows)) is None:
        return None
    found = (
        _projected(module, network, rows, orders, is_apart)
        if is_projected
        else fused(network, rows, orders)
    )
    return [x.reshape(len(rows), *network.shape) for x in found]


def _projected(
    net: Conserving,
    network: PlainNetwork,
    rows: Tensor,
    orders: Sequence[Derivative],
    is_apart: bool,
) -> list[Tensor]:
    """By Leibniz's rule on (N − centre) · scale + level, whose three terms vary only in time."""
    summation, column = summation_of(net, rows, is_apart, False), net.time_column
    # The sums outlive this call's graph, so they can share no node of it.
    if all(x.is_leaf for layer in network.layers for x in layer):
        value = [(0,) * rows.shape[1]]
        summation = replace(summation, faster=lambda at: fused(network, at, value)[0])
    in_time = [0 if net.time is None else order[column] for order in orders]

    def lowered(order: Derivative, count: int) -> Derivative:
        return tuple(n - count * (k == column) for k, n in enumerate(order))

    needed = sorted(
        {lowered(x, k) for x, n in zip(orders, in_time, strict=True) for k in range(n + 1)}
    )
    raw = dict(zip(needed, fused(network, rows, needed), strict=True))
    series = _map_series(net, summation, rows[:, column % rows.shape[1]], max(in_time))
    centre, spread, deviation, level = zip(*series, strict=True)
    scale = _product(deviation, _inverse_root(spread)) if any(net.quadratic.is_given) else None
    found = []
    for order, n in zip(orders, in_time, strict=True):
        near = [raw[lowered(order, n - k)] for k in range(n + 1)]
        near = [x / factorial(k) if k > 1 else x for k, x in enumerate(near)]
        if is_in_time := sum(order) == n:  # A derivative in space leaves neither centre nor level.
            near = [x - c for x, c in zip(near, centre, strict=False)]
        total = near[n] if scale is None else _coefficient(scale, near, n)
        total = total + level[n] if is_in_time else total
        found.append(total * factorial(n) if n > 1 else total)
    return found


def _map_series(net: Conserving, summation: Any, times: Tensor, order: int) -> list[Any]:
    """The Taylor coefficients of the map's terms, in time."""
    if not order:
        return [maps_at(net, summation, times)]
    if net.training:
        return map_series_at(net, summation, times, order)

    def terms(at: Tensor) -> Tensor:
        return torch.stack(maps_at(net, summation, at[:, 0]), 1)

    found = by_autograd(terms, [times[:, None]], [(k,) for k in range(order + 1)])
    return [(x / factorial(k)).unbind(1) for k, x in enumerate(found)]


def _coefficient(first: Sequence[Tensor], second: Sequence[Tensor], n: int) -> Tensor:
    """The nth Taylor coefficient of a product."""
    total = first[0] * second[n]
    for k in range(1, n + 1):
        total = total.addcmul(first[k], second[n - k])
    return total


def _product(first: Sequence[Tensor], second: Sequence[Tensor]) -> list[Tensor]:
    return [_coefficient(first, second, n) for n in range(len(first))]


def _inverse_root(series: Sequence[Tensor]) -> list[Tensor]:
    """From s · p' = −p · s' / 2, which holds for p = 1 / √s."""
    found = [series[0].rsqrt()]
    for n in range(1, len(series)):
        terms = [(k / (2 * n) - 1) * series[k] * found[n - k] for k in range(1, n + 1)]
        found.append(sum(terms[1:], terms[0]) / series[0])
    return found
