"""A problem as the rest of the package sees it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ..equations import Equation, Expression, Symbol
from ..grids import Array, Fields, Grid, Solution, Span
from ._boundary import Boundary
from ._features import Features
from ._fitted import Forms
from ._formulas import values_at
from ._observations import Observations
from ._unknowns import Unknowns


@dataclass(frozen=True, eq=False)
class Definition:
    """``Problem`` checks what the user gave and keeps these private, so that they may change."""

    name: str
    fields: Fields
    equation: Equation
    boundary: Boundary
    spans: tuple[Span, ...]  # Of the time, and then of each axis in space.
    times: Array  # The frames at which results are measured and stored.
    grid: Grid
    weight: Expression  # The volume element, which the grid's weights include.
    quadrature: Mapping[str, str]  # The rule of each axis, in words.
    initial: np.ndarray  # One frame on the grid. For a field without a time derivative, a guess.
    velocities: Mapping[str, np.ndarray]  # The initial u_t of each field of second order.
    formulas: Mapping[Symbol, Expression]  # The initial u and u_t, where known between the cells.
    is_pinned: bool  # Their values on the cells imply those between.
    cell_error: float  # How far the grid's sums are from their integrals, beside their size.
    features: Features
    reference: Solution | None
    is_window: bool = False  # It covers only a part of the time.
    # The rest is for a fit. All of the above is then at the unknowns' present values.
    observations: Observations | None = None
    unknowns: Unknowns | None = None
    forms: Forms | None = None
    # Each initial u or u_t that is not given. ``initial`` has a mere level for those.
    open_starts: frozenset[Symbol] = frozenset()
    # What stands for an integral, or for its rate, at the start: by field, kind and order.
    start_integrals: Mapping[tuple[str, str, int], complex] = field(default_factory=dict)

    @property
    def time(self) -> Span:
        return self.spans[0]

    @property
    def dimensions(self) -> int:
        return len(self.spans) - 1

    @property
    def axes(self) -> tuple[str, ...]:
        return self.equation.axes

    @property
    def evolving(self) -> tuple[str, ...]:
        """The fields that have a time derivative."""
        return tuple(name for name in self.fields.names if self.equation.order_in_time(name))

    @property
    def starts(self) -> list[Symbol]:
        """What makes up the state at one time: each u, and u_t where it is of second order."""
        plain, order = self.equation.vocabulary.plain, self.equation.order_in_time
        return [plain(name).along(0, k) for name in self.evolving for k in range(order(name))]

    @property
    def floating(self) -> tuple[str, ...]:
        """The fields that are fixed only up to a function of time, as a pressure often is."""
        equations = [self.equation, *(c.equation for c in self.boundary.conditions)]
        fixed = {u.field for each in equations for u in each.symbols if not any(u.derivative[1:])}
        fixed |= set(self.observations.measured if self.observations else ())
        return tuple(name for name in self.fields.names if name not in {*fixed, *self.evolving})

    def during(self, span: Span) -> "Definition":
        """A window of the problem, with the frames that lie in it.

        The initial values stay those of the whole. A later window gets its own from the one before,
        or in a fit has none.
        """
        if span == self.time:
            return self
        inside = self.times[(self.times > span[0]) & (self.times < span[1])]
        is_joined = self.forms is not None and span[0] > self.time[0]
        return replace(
            self,
            open_starts=frozenset(self.starts) if is_joined else self.open_starts,
            spans=(span, *self.spans[1:]),
            times=np.concatenate([span[:1], inside, span[1:]]),
            features=self.features.during(span),
            is_window=True,
        )

    def rate_of(self, symbol: Symbol) -> float:
        """The size of this derivative, for a field that changes by one over half of each span."""
        pairs = zip(self.spans, symbol.derivative, strict=True)
        return math.prod((2 / (high - low)) ** order for (low, high), order in pairs)

    def initial_at(self, field: str, points: Array) -> np.ndarray:
        """At rows of (t, x, …), whatever their time. Without a formula, from the nearest cell."""
        if (formula := self.formulas.get(self.equation.vocabulary.plain(field))) is not None:
            return values_at(formula, self.axes, list(points.T))
        pairs = zip(self.grid.coords, points.T[1:], strict=True)
        nearest = tuple(np.searchsorted((x[1:] + x[:-1]) / 2, at) for x, at in pairs)
        return dict(self.fields.each(self.initial))[field][nearest]
