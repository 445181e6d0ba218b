"""A problem as the rest of the package sees it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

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
    """The checked parts of a ``Problem``. They are hidden from users, so that they may change."""

    name: str
    fields: Fields
    equation: Equation
    boundary: Boundary
    spans: tuple[Span, ...]  # The range of time, and then of each axis in space.
    times: Array  # The frames at which results are measured and stored.
    grid: Grid
    weight: Expression  # The volume element, which the grid's weights include.
    quadrature: Mapping[str, str]  # A description of each axis's quadrature rule.
    # The initial frame on the grid. For a field without a time derivative it is only a guess.
    initial: np.ndarray
    velocities: Mapping[str, np.ndarray]  # The initial u_t of each field of second order.
    formulas: Mapping[Symbol, Expression]  # The initial u and u_t, where known between the cells.
    is_pinned: bool  # Interpolation from the cells reproduces the initial formulas.
    cell_error: float  # The relative error of the grid's sums for the initial integrals.
    features: Features
    reference: Solution | None
    sizes_by_values: bool  # As in ``Statement``.
    is_window: bool = False  # This definition covers only a part of the problem's time.
    # The remaining attributes are for a fit. The attributes above are then evaluated at the
    # unknowns' current values.
    observations: Observations | None = None
    unknowns: Unknowns | None = None
    forms: Forms | None = None
    # Each initial u or u_t that is not given. For such a u, ``initial`` holds only a constant.
    open_starts: frozenset[Symbol] = frozenset()
    # The fitted starting values of integrals and of their rates, where no initial condition gives
    # them. The key is the field, the kind of integral and the order in time.
    start_integrals: Mapping[tuple[str, str, int], complex] = field(default_factory=dict)

    @property
    def time(self) -> Span:
        return self.spans[0]

    @property
    def is_backward(self) -> bool:
        """Whether the user's time runs the other way. Time in this class always runs forward."""
        return self.equation.vocabulary.mirror is not None

    def shown_time(self, time: Any) -> Any:
        """A time of this definition as the user counts it."""
        mirror = self.equation.vocabulary.mirror
        return time if mirror is None else mirror - time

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
        """The symbols that need initial values: each evolving u, and u_t if u_tt appears."""
        plain = self.equation.vocabulary.plain
        order = self.equation.order_in_time
        return [plain(name).along(0, k) for name in self.evolving for k in range(order(name))]

    @property
    def floating(self) -> tuple[str, ...]:
        """The fields that are fixed only up to a function of time, as a pressure often is."""
        equations = [self.equation, *(c.equation for c in self.boundary.conditions)]
        fixed = {u.field for each in equations for u in each.symbols if not any(u.derivative[1:])}
        fixed |= set(self.observations.measured if self.observations else ())
        return tuple(name for name in self.fields.names if name not in {*fixed, *self.evolving})

    def during(self, span: Span) -> "Definition":
        """The problem restricted to a window in time, with the frames that lie in the window.

        ``initial`` still holds the whole problem's initial values. A later window takes its
        starting values from the window before it. In a fit, they are left open.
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
        """A field's initial values at rows of (t, x, …). The column t is ignored.

        If the field has no initial formula, each value comes from the nearest cell.
        """
        if (formula := self.formulas.get(self.equation.vocabulary.plain(field))) is not None:
            return values_at(formula, self.axes, list(points.T))
        pairs = zip(self.grid.coords, points.T[1:], strict=True)
        nearest = tuple(np.searchsorted((x[1:] + x[:-1]) / 2, at) for x, at in pairs)
        return dict(self.fields.each(self.initial))[field][nearest]
