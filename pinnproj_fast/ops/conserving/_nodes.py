"""How many nodes in time and space keep the sums within a tolerance of the whole quadrature's."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..._errors import InputError
from ..._torch_internals import entries
from . import _chebyshev
from ._maps import Maps
from ._rules import Rule, Rules
from ._sums import Summation, Sums

FIRST_TIME_NODES, MOST_TIME_NODES = 8, 300
_MOST_CHECKED_TIMES = 12  # Each costs a pass over the whole quadrature.
# Nodes are added once the error passes the first share of the tolerance, until it is below the
# second. That leaves room for the network to change before the next check.
_ALLOWED, _AIM = 0.25, 0.08
_STEP, _ORDER = 3e-3, 10  # The differences that find the rounding, with steps as shares of a line.


@dataclass(frozen=True)
class Nodes:
    """Chebyshev nodes over a span of time, and the level of a rule in space."""

    span: tuple[float, float] | None
    count: int
    level: int

    def finer(self) -> "Nodes":
        return replace(self, count=min(MOST_TIME_NODES, math.ceil(1.3 * self.count)))

    def rows(self, rules: Rules) -> int:
        return self.count * len(rules.at(self.level).points)

    def times(self, count: int | None = None) -> np.ndarray:
        if self.span is None:
            return np.zeros(1)
        first, last = self.span
        return first + (_chebyshev.nodes(count or self.count) + 1) * (last - first) / 2

    def interpolate(self, terms: Tensor, times: Tensor, order: int = 0) -> Tensor:
        """From terms at the nodes to their Taylor series at these times, in float32 or better."""
        wide = torch.promote_types(times.dtype, torch.float32)
        if self.span is None:
            return terms.to(wide)
        first, last = self.span
        # Float64 keeps the product from TF32 and from autocast.
        at = (times.double() - (first + last) / 2) * (unit := 2 / (last - first))
        return _chebyshev.interpolate(terms, at, order, unit).to(wide)


class Check:
    """Compares the sums at some nodes with exact ones. Call it without gradients."""

    def __init__(
        self, summation: Summation, rules: Rules, tolerance: float, most_rows: float = math.inf
    ) -> None:
        self._most_rows = most_rows
        self._summation, self._rules, self._tolerance = summation, rules, tolerance
        self._noise: Tensor | None = None
        # In time and in space: the latest error, and what the module's rounding does not explain.
        self._errors = {"time": (0.0, 0.0), "space": (0.0, 0.0)}

    @property
    def error(self) -> float:
        """The relative error that is left, once ``refined`` has returned."""
        return max(error for error, _ in self._errors.values())

    @property
    def has_passed(self) -> bool:
        return all(unexplained <= self._tolerance for _, unexplained in self._errors.values())

    def refined(self, nodes: Nodes) -> Nodes:
        found = self._in_time(self._in_space(nodes))
        return self._in_space(found) if found.count > nodes.count else found

    def _in_space(self, nodes: Nodes) -> Nodes:
        rules, share = self._rules, _ALLOWED
        if rules.at(nodes.level) is rules.whole:
            return nodes
        times = nodes.times(min(nodes.count, _MOST_CHECKED_TIMES))
        exact = self._sums(times, rules.whole)
        while (rule := rules.at(nodes.level)) is not rules.whole:
            try:
                if self._is_near("space", exact, self._sums(times, rule).terms, nodes, share):
                    return nodes
            except InputError:  # A rule that is too small may give a variance below zero.
                self._errors["space"] = math.inf, math.inf
            if nodes.rows(rules) > self._most_rows:
                return nodes
            nodes, share = replace(nodes, level=nodes.level + 1), _AIM
        self._errors["space"] = 0.0, 0.0
        return nodes

    def _in_time(self, nodes: Nodes) -> Nodes:
        if nodes.span is None:
            return nodes
        share = _ALLOWED
        while not self._is_near_in_time(nodes, share) and self._may_grow(nodes):
            nodes, share = nodes.finer(), _AIM
        # A slope's error is up to count² times a value's. Below float64, more nodes would only
        # carry more rounding into it, as they do once the error has stopped falling fast.
        while self._summation.like.dtype == torch.float64 and self._may_grow(nodes):
            before = self._errors["time"]
            if before[0] * nodes.count**2 <= self._tolerance:
                break
            self._is_near_in_time(nodes.finer(), share)
            if not self._errors["time"][0] < before[0] / 10:
                self._errors["time"] = before
                break
            nodes = nodes.finer()
        return nodes

    def _may_grow(self, nodes: Nodes) -> bool:
        return nodes.count < MOST_TIME_NODES and nodes.rows(self._rules) <= self._most_rows

    def _is_near_in_time(self, nodes: Nodes, share: float) -> bool:
        times = nodes.times(2 * nodes.count - 1)  # Every second one lies between two nodes.
        exact = self._sums(times, self._rules.at(nodes.level))
        found = nodes.interpolate(exact.terms[:, ::2], self._summation.tensor(times))
        return self._is_near("time", exact, found, nodes, share)

    def _sums(self, times: np.ndarray, rule: Rule) -> Sums:
        return self._summation.sums(self._summation.tensor(times), *rule)

    def _is_near(self, axis: str, exact: Sums, terms: Tensor, nodes: Nodes, share: float) -> bool:
        """No number of nodes removes the module's own rounding, which the scale magnifies."""
        miss, maps = exact.miss(terms), Maps(*exact.terms)
        is_moot = (miss == 0) | ~maps.apply(exact.moments.mean).isfinite()

        def worst(misses: Tensor) -> float:
            errors = torch.where(is_moot, 0.0, (misses / exact.size).nan_to_num(math.inf))
            return max(entries(errors.amax()))

        error = unexplained = worst(miss)
        if error > share * self._tolerance:
            self._noise = self._rounding(nodes) if self._noise is None else self._noise
            unexplained = worst(miss - 3 * self._noise * maps.scale())
        self._errors[axis] = error, unexplained
        return unexplained <= share * self._tolerance

    def _rounding(self, nodes: Nodes) -> Tensor:
        """The size of each output's rounding, whether from its type, autocast or TF32.

        High differences along a short line cancel a smooth function, and leave its noise (Moré and
        Wild, 2011). The median over several lines passes over any kink.
        """
        summation, points = self._summation, self._rules.whole.points
        rng, (first, last) = np.random.default_rng(0), nodes.span or (0.0, 0.0)
        ends = np.column_stack([rng.uniform(first, last, 32), rng.choice(points, 32)]).reshape(
            2, 16, -1
        )
        # Each line is short, but its steps must exceed the rounding of the inputs.
        steps = np.arange(17)[:, None, None] * _STEP
        at = summation.tensor(ends[0] + steps * (ends[1] - ends[0]))
        u = (
            summation.outputs(summation.rows(at[..., 0], at[..., 1:]))
            .double()
            .unflatten(0, (17, 16))
        )
        sizes = (
            u.diff(n=_ORDER, dim=0).square().mean(0).sqrt() / math.comb(2 * _ORDER, _ORDER) ** 0.5
        )
        return sizes.nan_to_num(0, 0, 0).median(0).values
