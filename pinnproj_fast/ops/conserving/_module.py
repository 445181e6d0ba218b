"""``Conserving``: sums at a few nodes in time and space, and interpolation between them."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._errors import InputError, warn
from ..._torch_internals import is_exporting, is_in_backward_pass, version_of
from ...migrations import CONSERVING_VERSION, upgrade_conserving_state, upgrade_pickled_conserving
from .. import _modes
from .._arguments import ROUNDING, Values
from .._cells import Cells, check_weight, refuse
from . import _pin
from ._maps import Maps
from ._nodes import FIRST_TIME_NODES, MOST_TIME_NODES, Check, Nodes
from ._rules import Rules
from ._search import is_in_search
from ._sharing import Shared
from ._steps import Memory
from ._sums import Summation, as_columns, as_direction
from ._targets import OutputTargets, as_real

_FEW_TIMES = 32  # After .eval(), the values at so many distinct times are exact.
_PLAIN_ROUNDING = 1e-4  # Float32 itself may leave so much, which is worth no warning.
_FEW_ROWS = 8192  # Exact sums that take no more rows through the module cost next to nothing.


class Conserving(torch.nn.Module):
    """A network of (t, x, …) whose outputs keep Σwu, Σwu² or both at every time.

    The sums are taken once for each step, at a few nodes in time and space. Every 25 steps they
    are compared with the whole quadrature's, and nodes are added as needed. After ``.eval()``, the
    values at a few distinct times are exact. Attributes that this wrapper lacks are read from the
    module, and set there.

    Args:
        module: maps rows of time and coordinates to one value a row, or to several outputs.
        points: those of any quadrature over the domain, shaped count × coordinates.
        weight: their weights, or one for all.
        time: the first and last time that will be trained, or None for a network of space alone.
        linear, quadratic: a number, a tensor with one value an output, or a torch function of
            time. Or a list with one of these for each output, and None where it is free.
        time_column: where the rows hold the time. DeepXDE has it at -1.
        tolerance: the relative error allowed to the sums at the nodes.
        pin: whether gradients pull back a module whose own scale or level has drifted fourfold.
        along: a function that is called as the module is, and says how freely each point may move.
            Where it is zero, a wall's value that is built into the module stays. With
            ``quadratic`` the map is s·u + λ·along, which keeps only walls at zero.
    """

    points: Tensor
    weight: Tensor

    def __init__(
        self,
        module: torch.nn.Module,
        points: Values,
        weight: Values,
        time: tuple[float, float] | None,
        linear: Any = None,
        quadratic: Any = None,
        *,
        time_column: int = 0,
        tolerance: float = 1e-5,
        pin: bool = True,
        along: Callable[..., Tensor] | None = None,
    ) -> None:
        super().__init__()
        points, weight = as_real("points", points), as_real("weight", weight)
        span = None if time is None else as_real("time", time)
        if points.ndim != 2 or weight.shape not in ((), points.shape[:1]):
            raise InputError(
                f"points has shape {tuple(points.shape)} and weight {tuple(weight.shape)}. Give "
                "count × coordinates (x[:, None] in 1D), and one weight for each or for all."
            )
        if span is not None and (span.shape != (2,) or not span[0] < span[1]):
            raise InputError(f"time is {time!r}. Give the first time and a later last one.")
        if not -points.shape[1] - 1 <= time_column <= points.shape[1]:
            raise InputError(
                f"time_column is {time_column}. Rows have {points.shape[1] + 1} columns."
            )
        if not tolerance > 0:
            raise InputError(f"tolerance is {tolerance}. Give a positive number.")
        if not (along is None or callable(along)):
            raise InputError("along must be a function of the rows, such as x · (1 − x).")
        check_weight(Cells((0,), weight, None), waits=True)
        weight = weight.clamp(min=0)
        if not weight.any():
            raise InputError("The points must have a positive volume, but every weight is zero.")
        # The buffers come first, or a module's own ``weight`` would seem to hold that name.
        self.register_buffer("points", points)
        self.register_buffer("weight", weight.expand(len(points)).clone())
        self.module = module
        self.linear, self.quadratic = (
            OutputTargets("linear", linear),
            OutputTargets("quadratic", quadratic),
        )
        if not any(self.linear.is_given + self.quadratic.is_given):
            raise InputError("There is nothing to conserve. Give linear=, quadratic= or both.")
        if span is None and (self.linear.changes_in_time or self.quadratic.changes_in_time):
            raise InputError("With time=None a target cannot be a function of time. Give a number.")
        self.time = None if span is None else (span[0].item(), span[1].item())
        self.time_column = time_column % (points.shape[1] + 1)
        self.tolerance, self.pin, self.along = tolerance, pin, along
        self.time_nodes = 1 if span is None else FIRST_TIME_NODES
        self._level, self._free_range = 0, list[list[float]]()
        self._memory: Memory | None = None
        self._remembered()  # Under torch.func, the points could not be read.

    def forward(
        self,
        rows: Tensor,
        x: Tensor | None = None,
        y: Tensor | None = None,
        z: Tensor | None = None,
    ) -> Tensor:
        """The module's result, projected. It takes rows, or their columns apart."""
        columns = [column for column in (rows, x, y, z) if column is not None]
        if is_apart := len(columns) > 1:
            columns = list(torch.broadcast_tensors(*columns))
            rows = torch.stack(columns, dim=-1)
        # A module that takes columns gets them flat, or as n × 1 if that is how they came.
        is_flat = not (is_apart and rows.ndim > 2 and rows.shape[-2] == 1)
        summation = summation_of(self, rows, is_apart, is_flat)
        flat = rows.reshape(-1, rows.shape[-1])
        raw, count = summation.module(flat), flat.shape[0]
        if not flat.numel():
            return raw
        u, maps = (
            as_columns(raw, count),
            maps_at(self, summation, flat[:, self.time_column % flat.shape[1]]),
        )
        along = summation.along and as_direction(summation.along(flat), count, u.shape[1])
        rescales = any(self.quadratic.is_given)
        moved = maps.apply(u.to(maps.centre.dtype), rescales, along)
        if rescales and along is not None:
            refuse(
                ((along == 0) & ((moved - u).abs() > 1e-3 * maps.deviation.abs())).detach(),
                "A quadratic target scales the output, so the module must be zero where along is",
                lambda value: f"it is {value:g} there. Conserve only the linear integral",
                u.detach(),
                waits=True,
            )
        return moved.to(raw.dtype).reshape(*rows.shape[: -1 if is_flat else -2], *raw.shape[1:])

    @property
    def space_nodes(self) -> int:
        """How many points stand in for the whole quadrature at present."""
        return len(self._remembered().rules.at(self._level).points)

    def _exact(self, summation: Summation, times: Tensor) -> Tensor:
        """The terms from the whole quadrature."""
        if self.time is None:
            return summation.sums(times[:1].double(), self.points, self.weight).terms
        index = None
        if _modes.is_eager() and not _modes.needs_gradient(times):
            times, index = times.unique(return_inverse=True)
        terms = summation.sums(times.double(), self.points, self.weight).terms
        return terms if index is None else terms[:, index]

    def _in_training(self, summation: Summation, times: Tensor, order: int = 0) -> Tensor:
        if is_exporting():
            raise InputError("Conserving adds nodes as it trains. Call .eval() before the export.")
        if torch.compiler.is_compiling():  # The check of the nodes must look at values.
            return torch.compiler.disable(self._in_training)(summation, times, order)
        is_outside = self._is_outside(times)
        if times.is_cpu:
            refuse(
                is_outside,
                "In training mode the times must lie within time=",
                lambda t: f"one is {t:.9g}, outside {self.time}. Widen it, or call .eval()",
                times.detach(),
            )
        nodes, terms = self._at_nodes(summation)
        terms = nodes.interpolate(terms, times, order)
        # An error on a device would have to wait for it, or end its context.
        return terms if times.is_cpu else torch.where(is_outside[:, None], math.nan, terms)

    def _in_evaluation(self, summation: Summation, times: Tensor) -> Tensor:
        """Exact terms where they are cheap. Otherwise the values of a few times are made exact."""
        count, size = times.shape[0], len(self.points)
        if is_exporting() or self.time is None or count * size <= _FEW_ROWS:
            return self._exact(summation, times)
        if torch.compiler.is_compiling():
            return torch.compiler.disable(self._in_evaluation)(summation, times)
        if _modes.is_traced() or _modes.is_transformed() or not times.isfinite().all():
            return self._exact(summation, times)
        distinct = len(times.detach().unique())
        is_cheap = distinct * size <= max(4 * count, _FEW_ROWS)
        is_few = is_cheap or distinct <= _FEW_TIMES
        if not _modes.needs_gradient(times) and (
            is_cheap or (is_few and not torch.is_grad_enabled())
        ):
            return self._exact(summation, times)
        if self._is_outside(times).any():
            span = min(self.time[0], times.min().item()), max(self.time[1], times.max().item())
            check = Check(summation, (rules := self._remembered().rules), self.tolerance)
            with torch.no_grad():
                nodes = check.refined(replace(self._nodes(), span=span))
            terms = summation.sums(summation.tensor(nodes.times()), *rules.at(nodes.level)).terms
            has_passed = check.has_passed
        else:
            nodes, terms = self._at_nodes(summation)
            has_passed = self._remembered().has_passed
        if not has_passed:
            return self._exact(summation, times)
        terms = nodes.interpolate(terms, times)
        if not is_few:
            return terms
        with torch.no_grad():
            exact = self._exact(summation, times)
        return exact + (terms - terms.detach())

    def _is_outside(self, times: Tensor) -> Tensor:
        first, last = self.time or (-math.inf, math.inf)
        slack = ROUNDING[times.dtype] * max(abs(first), abs(last))
        return (times < first - slack) | (times > last + slack)

    def _nodes(self) -> Nodes:
        return Nodes(self.time, self.time_nodes, self._level)

    def _at_nodes(self, summation: Summation) -> tuple[Nodes, Tensor]:
        """The nodes, checked if that is due, and the terms there."""
        memory = self._remembered()
        if not _modes.is_eager():  # Nothing that a transform has wrapped may be kept.
            self._check(summation, memory)
            nodes = self._nodes()
            times = summation.tensor(nodes.times())
            return nodes, summation.sums(times, *memory.rules.at(nodes.level)).terms
        parameters = list(self.parameters())
        state = [*parameters, *self.module.buffers()]
        memory.advance(summation, self._nodes(), state)
        is_strict = not (self.training or torch.is_grad_enabled())
        # A forward pass that a checkpoint repeats must find the nodes as it left them.
        if memory.is_due(is_strict) and not is_in_backward_pass():
            self._check(summation, memory)
        nodes, kind = self._nodes(), summation.like.device.type
        is_pinned = self.pin and self.training and not is_in_search()
        modes = (
            (nodes, self.training, summation.like.dtype, torch.is_autocast_enabled(kind)),
            (torch.is_grad_enabled(), torch.is_inference_mode_enabled(), is_pinned),
            [(id(x), x.requires_grad) for x in parameters],
        )
        if not (memory.shared and memory.shared.is_valid and modes == memory.modes):
            times, rule = summation.tensor(nodes.times()), memory.rules.at(nodes.level)
            memory.shared, memory.modes = (
                Shared(partial(summation.sums, times, *rule), parameters),
                modes,
            )
            sums = memory.shared.sums
            if is_pinned and sums.terms.requires_grad:
                self._free_range = self._free_range or _pin.free_range(sums.terms, sums.size)
                _pin.pin(sums.terms, sums.size, self._free_range)
        return nodes, memory.shared.sums.terms

    @torch.no_grad()
    def _check(self, summation: Summation, memory: Memory) -> None:
        nodes, check = memory.check(summation, self._nodes(), self.tolerance)
        self.time_nodes, self._level = nodes.count, nodes.level
        if self.training and not (check.has_passed or memory.is_cut_short):
            warn(
                f"{MOST_TIME_NODES} nodes in time leave an error of {check.error:.0e} in training. "
                "Shorten the span, or smooth the targets."
            )
        elif (
            check.error > max(self.tolerance, _PLAIN_ROUNDING)
            and check.has_passed
            and not memory.has_warned
        ):
            memory.has_warned = True
            warn(
                f"The module's own noise leaves its integrals about {check.error:.0e} off. That "
                "comes from half precision, TF32 or dropout. Turn those off, or raise tolerance."
            )

    def _remembered(self) -> Memory:
        """The memory, which starts afresh if the quadrature has been replaced or changed."""
        if self._memory is not None and not _modes.is_eager():
            return self._memory
        quadrature = [(id(x), version_of(x)) for x in (self.points, self.weight)]
        if self._memory is None or self._memory.quadrature != quadrature:
            arrays = (x.detach().cpu().double().numpy().copy() for x in (self.points, self.weight))
            self._memory = Memory(Rules(*arrays), quadrature)
        return self._memory

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Conserving":
        """A cast is for the module. The quadrature and fixed targets follow only to its device."""
        owners = (self, self.linear, self.quadratic)
        kept = [
            (x, name, buffer) for x in owners for name, buffer in x.named_buffers(recurse=False)
        ]
        super()._apply(fn, recurse)
        for owner, name, before in kept:
            after = getattr(owner, name)
            setattr(owner, name, after.double() if before.is_meta else before.to(after.device))
        return self

    def get_extra_state(self) -> dict[str, Any]:
        return {
            "version": CONSERVING_VERSION,
            "time_nodes": self.time_nodes,
            "space_level": self._level,
            "free_range": self._free_range,
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        state = upgrade_conserving_state(state)
        self.time_nodes, self._level = state["time_nodes"], state["space_level"]
        self._free_range = state["free_range"]

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_memory": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(upgrade_pickled_conserving(state))
        if not self.points.is_meta:
            self._remembered()

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name.startswith("_") or name == "module":
                raise
            return getattr(self.module, name)

    def __setattr__(self, name: str, value: Any) -> None:
        """What is read from the module is set there too, so that a schedule still reaches it."""
        own = vars(self)
        is_built = "_memory" in own and not name.startswith("_")
        places = (own, self._buffers, self._modules, self._parameters) if is_built else ()
        is_own = hasattr(type(self), name) or any(name in place for place in places)
        if is_built and not is_own and hasattr(self.module, name):
            setattr(self.module, name, value)
        else:
            super().__setattr__(name, value)

    def extra_repr(self) -> str:
        return f"points={len(self.points)}, time={self.time}, time_nodes={self.time_nodes}"


def summation_of(
    net: Conserving, rows: Tensor, is_apart: bool = False, is_flat: bool = True
) -> Summation:
    """How to take the sums for a call on these rows."""
    coordinates = net.points.shape[1]
    if rows.shape[-1:] != (coordinates + (net.time is not None),):
        raise InputError(
            f"The input has shape {tuple(rows.shape)}. Give rows of "
            f"{'a time and ' * (net.time is not None)}{coordinates} coordinate(s), as many as "
            "points has."
        )

    def on_rows(function: Callable[..., Any]) -> Callable[[Tensor], Any]:
        if not is_apart:
            return function
        return lambda at: function(*(at.unbind(1) if is_flat else at.split(1, dim=1)))

    along = None if net.along is None else on_rows(net.along)
    column = None if net.time is None else net.time_column
    found = Summation(on_rows(net.module), along, net.linear, net.quadratic, column, rows.detach())
    if _modes.is_eager() and not rows.is_meta:
        modes = tuple(layer.training for layer in net.module.modules())
        net._remembered().require_separate_rows(found, net._nodes(), modes)
    return found


def maps_at(net: Conserving, summation: Summation, times: Tensor) -> Maps:
    """The map at each of those times. A network of space alone has one map for all."""
    times = times if net.time is not None else times.new_zeros(1)
    return Maps(*(net._in_training if net.training else net._in_evaluation)(summation, times))


def map_series_at(net: Conserving, summation: Summation, times: Tensor, order: int) -> list[Maps]:
    """In training mode, the Taylor coefficients in time of ``maps_at``, up to an order."""
    return [Maps(*part) for part in net._in_training(summation, times, order).split(4)]
