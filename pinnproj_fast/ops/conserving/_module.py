"""``Conserving``: exact sums at a few times, and interpolation between them."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._errors import InputError, warn
from ..._torch_internals import entries
from .. import _modes
from .._arguments import ROUNDING, Values
from .._cells import Cells, check_weight, refuse
from . import _chebyshev, _pin
from ._maps import Maps, map_for
from ._targets import OutputTargets, as_real

_FIRST_NODES, _MOST_NODES = 8, 300
_CHECK_EVERY = 25  # Calls in training mode.
_ROWS_AT_ONCE = 1 << 17


class _Sums(NamedTuple):
    terms: Tensor  # ``Maps``, stacked, in float64.
    mean: Tensor  # The module's, as times × outputs and without a gradient. So is the next.
    deviation: Tensor

    @property
    def size(self) -> Tensor:
        """The result's root mean square, at the time when it is largest."""
        maps = Maps(*self.terms.detach())
        return torch.hypot(maps.apply(self.mean), maps.scale() * self.deviation).amax(0)


class Conserving(torch.nn.Module):
    """A network of (t, x, …) whose outputs keep Σwu, Σwu² or both at every time.

    In training mode the sums are interpolated between nodes in time, which are checked
    against exact sums every 25 calls and added to. After ``.eval()`` the sums are exact at each
    time asked for. Attributes that this wrapper lacks are looked up in the module.

    Args:
        module: maps rows of time and coordinates to one value a row, or to several outputs.
        points: those of any quadrature over the domain, shaped count × coordinates.
        weight: their weights, or one for all.
        time: the first and last time at which it will be trained.
        linear, quadratic: a number, a tensor with one value an output, or a torch function of
            time. Or a list with one of these for each output, and None where it is free.
        time_column: where the rows hold the time. DeepXDE has it at -1.
        tolerance: the relative error allowed to the interpolation in time.
        pin: whether gradients pull back a module whose own scale or level has drifted fourfold.
    """

    points: Tensor
    weight: Tensor

    def __init__(
        self,
        module: torch.nn.Module,
        points: Values,
        weight: Values,
        time: tuple[float, float],
        linear: Any = None,
        quadratic: Any = None,
        *,
        time_column: int = 0,
        tolerance: float = 1e-5,
        pin: bool = True,
    ) -> None:
        super().__init__()
        points, weight, span = (
            as_real("points", points),
            as_real("weight", weight),
            as_real("time", time),
        )
        if points.ndim != 2 or weight.shape not in ((), points.shape[:1]):
            raise InputError(
                f"points has shape {tuple(points.shape)} and weight {tuple(weight.shape)}. Give "
                "count × coordinates (x[:, None] in 1D), and one weight for each or for all."
            )
        if span.shape != (2,) or not span[0] < span[1]:
            raise InputError(f"time is {time!r}. Give the first time and a later last one.")
        if not -points.shape[1] - 1 <= time_column <= points.shape[1]:
            raise InputError(
                f"time_column is {time_column}. Rows have {points.shape[1] + 1} columns."
            )
        if not tolerance > 0:
            raise InputError(f"tolerance is {tolerance}. Give a positive number.")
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
        self.time, self.time_column = tuple(span.tolist()), time_column % (points.shape[1] + 1)
        self.tolerance, self.pin, self.time_nodes = tolerance, pin, _FIRST_NODES
        self._calls, self._free_range = 0, list[list[float]]()

    def forward(self, rows: Tensor) -> Tensor:
        """The module's result for these rows, projected."""
        if rows.shape[-1:] != (self.points.shape[1] + 1,):
            raise InputError(
                f"The input has shape {tuple(rows.shape)}. Give rows of a time and "
                f"{self.points.shape[1]} coordinate(s), as many as points has."
            )
        flat = rows.reshape(-1, rows.shape[-1])
        raw, times = self.module(flat), flat[:, self.time_column]
        if not len(flat):
            return raw
        maps = Maps(*(self._interpolated(times) if self.training else self._exact(times)))
        u = maps.apply(
            _as_columns(raw, len(flat)).to(maps.centre.dtype), any(self.quadratic.is_given)
        )
        return u.to(raw.dtype).reshape(*rows.shape[:-1], *raw.shape[1:])

    def _exact(self, times: Tensor) -> Tensor:
        index = None
        if _modes.is_eager() and not _modes.needs_gradient(times):
            times, index = times.unique(return_inverse=True)
        parts = times.split(max(1, _ROWS_AT_ONCE // len(self.points)))
        terms = torch.cat([self._sums_at(x.double(), times.dtype).terms for x in parts], dim=1)
        return terms if index is None else terms[:, index]

    def _interpolated(self, times: Tensor) -> Tensor:
        if torch.compiler.is_compiling():  # The check of the nodes must look at values.
            return torch.compiler.disable(self._interpolated)(times)
        (first, last), wide = self.time, torch.promote_types(times.dtype, torch.float32)
        slack = ROUNDING[times.dtype] * max(abs(first), abs(last))
        refuse(
            (times < first - slack) | (times > last + slack),
            "In training mode the times must lie within time=",
            lambda t: f"one is {t:g}, outside {self.time}. Widen it, or call .eval()",
            times.detach(),
        )
        if self._calls % _CHECK_EVERY == 0:
            self._add_nodes(times)
        self._calls += 1
        sums = self._sums_at(self._times(_chebyshev.nodes(self.time_nodes), times), times.dtype)
        if self.pin and sums.terms.requires_grad and _modes.is_eager():
            self._free_range = self._free_range or _pin.free_range(sums.terms, sums.size)
            _pin.pin(sums.terms, sums.size, self._free_range)
        at = (times.to(wide) - (first + last) / 2) * (2 / (last - first))
        with torch.autocast(times.device.type, enabled=False):
            return _chebyshev.interpolate(sums.terms, at)

    @torch.no_grad()
    def _add_nodes(self, like: Tensor) -> None:
        """Until the interpolated map matches the exact one halfway between them."""
        while True:
            places = _chebyshev.nodes(2 * self.time_nodes - 1)
            sums = self._sums_at(self._times(places, like), like.dtype)
            exact, (_, mean, deviation) = Maps(*sums.terms), sums
            found = Maps(*_chebyshev.interpolate(sums.terms[:, ::2], mean.new_tensor(places)))
            miss = torch.hypot(
                found.apply(mean) - exact.apply(mean), (found.scale() - exact.scale()) * deviation
            )
            # No number of nodes removes the module's own rounding, which the scale magnifies.
            epsilon = torch.finfo(self._precision(like)).eps
            rounding = 4 * epsilon * exact.scale() * torch.hypot(mean, deviation).amax(0)
            errors = ((miss - rounding) / sums.size).nan_to_num(math.inf)
            errors = torch.where((miss == 0) | ~exact.apply(mean).isfinite(), 0.0, errors)
            error = max(entries(errors.amax()))
            if error <= self.tolerance:
                return
            if self.time_nodes >= _MOST_NODES:
                message = (
                    f"{self.time_nodes} nodes in time leave an error of {error:.0e} in training. "
                    "Shorten the span, smooth the targets, or turn off dropout in the module."
                )
                return warn(message)
            self.time_nodes = min(_MOST_NODES, math.ceil(1.4 * self.time_nodes))

    def _precision(self, like: Tensor) -> torch.dtype:
        kind = like.device.type
        return torch.get_autocast_dtype(kind) if torch.is_autocast_enabled(kind) else like.dtype

    def _times(self, places: Any, like: Tensor) -> Tensor:
        first, last = self.time
        return torch.tensor(first + (places + 1) * (last - first) / 2, device=like.device)

    def _sums_at(self, times: Tensor, dtype: torch.dtype) -> _Sums:
        points, column = (
            self.points.to(times.device, dtype).expand(len(times), -1, -1),
            self.time_column,
        )
        clock = times.to(dtype)[:, None, None].expand(-1, points.shape[1], 1)
        rows = torch.cat([points[..., :column], clock, points[..., column:]], dim=-1).flatten(0, 1)
        u = _as_columns(self.module(rows), len(rows)).double().unflatten(0, (len(times), -1))
        weight = self.weight.to(times.device, torch.float64)
        volume = weight.sum()
        mean = weight @ u / volume
        variance = weight @ (u - mean[:, None]).square() / volume
        wanted = zip(self.linear(times, u.shape[2]), self.quadratic(times, u.shape[2]), strict=True)
        terms = [
            map_for(mean[:, k], variance[:, k], volume, *pair) for k, pair in enumerate(wanted)
        ]
        return _Sums(torch.stack(terms, dim=2), mean.detach(), variance.detach().sqrt())

    def get_extra_state(self) -> dict[str, Any]:
        return {
            "version": 1,
            "time_nodes": self.time_nodes,
            "calls": self._calls,
            "free_range": self._free_range,
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        if state.get("version") != 1:
            raise InputError(
                "This state is from a later release of Conserving. Upgrade to load it."
            )
        self.time_nodes, self._calls, self._free_range = (
            state["time_nodes"],
            state["calls"],
            state["free_range"],
        )

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name.startswith("_") or name == "module":
                raise
            return getattr(self.module, name)

    def extra_repr(self) -> str:
        return f"points={len(self.points)}, time={self.time}, time_nodes={self.time_nodes}"


def _as_columns(raw: Any, count: int) -> Tensor:
    if not isinstance(raw, Tensor) or raw.is_complex() or raw.shape[:1] != (count,):
        raise InputError("The module must return a real tensor, with one entry for each row.")
    return raw.reshape(count, -1)
