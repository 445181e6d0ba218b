"""A module's sums over a quadrature at given times, and the maps that they call for."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._errors import InputError
from .. import _modes
from ._maps import Maps, Moments, map_for
from ._targets import OutputTargets

_ROWS_AT_ONCE = 1 << 15


class Sums(NamedTuple):
    terms: Tensor  # ``Maps``, stacked, in float64.
    moments: Moments  # The module's own, without a gradient.

    @property
    def size(self) -> Tensor:
        """About the result's root mean square, at the time when it is largest."""
        maps = Maps(*self.terms.detach())
        return self._norm(maps.apply(self.moments.mean), maps.scale()).amax(0)

    def miss(self, terms: Tensor) -> Tensor:
        """How far the result would move if those terms took the place of these."""
        (found, own), mean = (Maps(*x) for x in (terms, self.terms)), self.moments.mean
        return self._norm(found.apply(mean) - own.apply(mean), found.scale() - own.scale())

    def _norm(self, level: Tensor, scale: Tensor) -> Tensor:
        squares = level**2 * self.moments.direction_squared + scale**2 * self.moments.variance
        return squares.sqrt()


@dataclass(frozen=True)
class Summation:
    """All that one call of ``Conserving`` needs to take sums.

    Attributes:
        module, along: each takes rows, whichever way the user's own functions are called.
        time_column: None for a network of space alone.
        like: a tensor with the rows' precision and device.
        faster: gives the module's outputs as columns, for the sums alone.
    """

    module: Callable[[Tensor], Any]
    along: Callable[[Tensor], Any] | None
    linear: OutputTargets
    quadratic: OutputTargets
    time_column: int | None
    like: Tensor
    faster: Callable[[Tensor], Tensor] | None = None

    def tensor(self, values: Any) -> Tensor:
        return torch.as_tensor(values, dtype=torch.float64, device=self.like.device)

    def rows(self, times: Tensor, points: Tensor) -> Tensor:
        """The rows of points shaped … × coordinates, at times that broadcast to them."""
        if (column := self.time_column) is None:
            return points.flatten(0, -2).to(self.like.dtype)
        clock = times[..., None].expand(*points.shape[:-1], 1)
        parts = (x.to(self.like.dtype) for x in (points[..., :column], clock, points[..., column:]))
        return torch.cat([*parts], dim=-1).flatten(0, -2)

    def outputs(self, rows: Tensor) -> Tensor:
        return as_columns(self.module(rows), rows.shape[0])

    def sums(self, times: Tensor, points: Any, weights: Any) -> Sums:
        points, weights = self.tensor(points), self.tensor(weights)
        volume, step = weights.sum(), max(1, _ROWS_AT_ONCE // len(points))
        # Under a tracer the number of times may be unknown, and so cannot be cut into parts.
        parts = [times] if _modes.is_traced() else times.split(step)
        found = [self._moments(part, points, weights / volume) for part in parts]
        moments = (
            found[0] if len(found) == 1 else Moments(*map(torch.cat, zip(*found, strict=True)))
        )
        outputs, is_along = moments.mean.shape[1], self.along is not None
        wanted = zip(self.linear(times, outputs), self.quadratic(times, outputs), strict=True)
        terms = [
            map_for(Moments(*(x[:, k] for x in moments)), volume, *pair, is_along)
            for k, pair in enumerate(wanted)
        ]
        return Sums(torch.stack(terms, dim=2), Moments(*(x.detach() for x in moments)))

    def _moments(self, times: Tensor, points: Tensor, shares: Tensor) -> Moments:
        shape = times.shape[0], len(points)
        rows = self.rows(times[:, None], points.expand(*shape, -1))
        parts = [rows] if _modes.is_traced() else rows.split(_ROWS_AT_ONCE)
        u = torch.cat([*map(self.faster or self.outputs, parts)]).double().unflatten(0, shape)
        if self.along is None:
            return Moments.of(u, None, shares)
        along = as_direction(self.along(rows), rows.shape[0], u.shape[2])
        return Moments.of(u, along.double().unflatten(0, shape), shares)


def as_columns(raw: Any, count: int) -> Tensor:
    if not isinstance(raw, Tensor) or raw.is_complex() or raw.shape[:1] != (count,):
        raise InputError("The module must return a real tensor, with one entry for each row.")
    return raw.flatten(1) if raw.ndim > 1 else raw[:, None]


def as_direction(along: Any, count: int, outputs: int) -> Tensor:
    if not isinstance(along, Tensor) or along.shape not in ((count,), (count, 1), (count, outputs)):
        raise InputError("along must return a tensor with one entry for each row, or each output.")
    return along if along.ndim > 1 else along[:, None]
