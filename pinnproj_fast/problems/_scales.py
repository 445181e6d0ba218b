"""The sizes of the fields and the residuals, so that a problem trains alike in any units.

They come from the equations, the initial and boundary values and any observations, and never from
a reference solution's interior.
"""

import copy
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..equations import (
    Complex,
    Equation,
    Expression,
    Symbol,
    applied,
    as_tensor,
    over,
    symbols_in,
    times,
)
from ._boundary import Side
from ._definition import Definition
from ._formulas import values_at

_SAMPLES = 256  # Points at which each equation is evaluated to find its size.
_NUDGE = 1e-3  # The change in an unknown's coefficient from which its effect on a slope is found.
_LEAST_POWER = 1e-3  # A slope that goes with a lower power of an unknown does not depend on it.
_NEAR_UNIT = 30.0  # If all sizes are within this factor of one, "auto" does not rescale.
_MUCH_FURTHER = 30.0  # A network makes up for a scale that is off by less than this factor.
# An evolution equation's residual is averaged over time before it affects the field. A constraint's
# residual goes directly into the field that it defines, so it counts this many times as much.
_CONSTRAINT_FACTOR = 8.0


class Scales:
    """A problem's natural units.

    Attributes:
        levels: the middle of each field's range.
        spreads: how far each field is expected to move from its level.
    """

    def __init__(self, problem: Definition, scaling: str) -> None:
        self._problem = problem
        self.levels: dict[str, complex] = {}
        self.spreads: dict[str, float] = {}
        for field, values in _known_values(problem):
            middle = [(part.max() + part.min()) / 2 for part in (values.real, values.imag)]
            level = self.levels[field] = complex(*middle)
            spread = float(np.abs(values - level).max())
            self.spreads[field] = spread if spread > 1e-12 * abs(level) else 0.0
        uniform = [field for field in problem.evolving if not self.spreads[field]]
        self._widen(driven_by_others=False)
        self._balance_algebraic_fields()
        if not all(self.spreads.values()):
            self._widen(driven_by_others=True)
            self._balance_algebraic_fields()
        if problem.sizes_by_values and len(self.spreads) > 1:
            self._follow_values(uniform)
        for field, spread in self.spreads.items():
            self.spreads[field] = spread or abs(self.levels[field]) or 1.0

        sizes = [*self.spreads.values(), *(high - low for low, high in problem.spans)]
        sizes += [1 + abs(level) / self.spreads[field] for field, level in self.levels.items()]
        is_near_unit = all(1 / _NEAR_UNIT <= size <= _NEAR_UNIT for size in sizes)
        self.is_applied = scaling == "always" or (scaling == "auto" and not is_near_unit)
        if not self.is_applied:
            self.levels = dict.fromkeys(problem.fields.names, 0j)
            self.spreads = dict.fromkeys(problem.fields.names, 1.0)

    def during(self, window: Definition, spreads: Mapping[str, float]) -> "Scales":
        """The scales for a window in time. ``spreads`` gives how far the fields have moved."""
        scales = copy.copy(self)
        scales._problem = window  # noqa: SLF001
        if self.is_applied:
            scales.spreads = {f: max(x, spreads.get(f, 0.0)) for f, x in self.spreads.items()}
        return scales

    @property
    def by_output(self) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """The offset and the scale of each of the network's outputs."""
        parts = self._problem.fields.parts
        offsets = [x for level in self.levels.values() for x in (level.real, level.imag)[:parts]]
        return tuple(offsets), tuple(x for x in self.spreads.values() for _ in range(parts))

    @property
    def time_unit(self) -> float:
        first, last = self._problem.time
        return (last - first) / 2 if self.is_applied else 1.0

    def of_residuals(self, equation: Equation, points: Tensor) -> tuple[float, ...]:
        """How much each residual moves when the fields vary by their spreads across the domain."""
        if not self.is_applied:
            return (1.0,) * equation.count
        at = points[:: max(1, len(points) // _SAMPLES)].unbind(1)
        fields = self._sensitivities(equation, at).items()
        sizes = np.sum([self.spreads[f] * np.asarray(s) for f, s in fields], axis=0)
        if equation is self._problem.equation:
            sizes[self._constraint_rows()] /= _CONSTRAINT_FACTOR
        return tuple(x or 1.0 for x in sizes.tolist())

    def factors_by_unknowns(self, equation: Equation, points: Tensor) -> tuple[Expression, ...]:
        """What to divide each residual by as a fit's unknowns move, as a formula of their leaves.

        An unknown that multiplies every term could lower the loss by shrinking. So one term keeps
        its coefficient: the highest derivative in time, or else the lowest in space.
        """
        unknowns = self._problem.unknowns
        if unknowns is None or not equation.vocabulary.fitted:
            return ()
        at = points[:: max(1, len(points) // _SAMPLES)].unbind(1)
        symbols = sorted(equation.symbols, key=lambda u: (-u.derivative[0], sum(u.derivative)))

        def slopes_of(each: Equation) -> np.ndarray:
            """Shaped residuals × symbols."""
            return np.array([self._slopes(each, at, u) for u in symbols]).T

        slopes = slopes_of(equation)
        # Each slope grows as a power of each unknown. The keys are formulas for an unknown's ratio
        # to its present value, and the values are the powers.
        powers = {}
        may_vanish = slopes == 0
        for unknown, rows in unknowns.slices.items():
            leaf, now = [*unknowns.leaves.items()][rows.start]  # This sets a function's level.
            nudged = slopes_of(equation.with_estimate(leaf, now + _NUDGE))
            changes = np.log((nudged + 1e-300) / (slopes + 1e-300))
            before, after = unknown.values(np.array([now, now + _NUDGE]))
            if before and after / before > 0 and after != before:
                ratio = over(unknown.of_level(leaf), float(before))
                powers[ratio] = changes / np.log(after / before)
            may_vanish |= (unknown.low < 0 < unknown.high) & (
                np.abs(changes) > _NUDGE * _LEAST_POWER
            )
        factors: list[Expression] = [1.0] * equation.count
        for row in np.flatnonzero(slopes.any(1)):
            # Where it can, the choice avoids a coefficient that may pass through zero.
            column = np.lexsort([may_vanish[row], slopes[row] == 0])[0]
            for ratio, by_slope in powers.items():
                if abs(power := float(by_slope[row, column])) > _LEAST_POWER:
                    factor = applied("exp", times(power, applied("log", applied("abs", ratio))))
                    factors[row] = times(factors[row], factor)
        return tuple(factors)

    def _constraint_rows(self) -> list[int]:
        """The equations that have an algebraic field and no time derivative."""
        rows = map(symbols_in, self._problem.equation.expressions() or ())
        return [
            row
            for row, symbols in enumerate(rows)
            if not any(u.derivative[0] for u in symbols)
            and any(u.field not in self._problem.evolving for u in symbols)
        ]

    def _widen(self, driven_by_others: bool) -> None:
        """Widens each field's spread until its terms can balance the sources that drive it.

        With ``driven_by_others``, the other fields' derivatives in space count as sources too, and
        only the fields that have no spread yet are widened from the equations.
        """
        problem = self._problem
        spreads = dict(self.spreads)
        for equation, at in self._sampled_equations():
            known = self._at_rest(equation, at)
            for symbol in equation.symbols:
                if driven_by_others and any(symbol.derivative[1:]) and not symbol.derivative[0]:
                    known[symbol] += self.spreads[symbol.field] * self._problem.rate_of(symbol)
            drives = self._drives(equation, known, at)
            for field, sensitivity in self._sensitivities(equation, at).items():
                rows = sensitivity > 0
                if equation is problem.equation:
                    rows &= self._slopes(equation, at, equation.leading(field)) > 0
                if rows.any() and not (driven_by_others and self.spreads[field]):
                    spreads[field] = max(spreads[field], (drives[rows] / sensitivity[rows]).max())
        for field, velocity in problem.velocities.items():
            shortest = np.abs(velocity).max() * (problem.time[1] - problem.time[0]) / 10
            spreads[field] = max(spreads[field], shortest)
        self.spreads = {field: float(spread) for field, spread in spreads.items()}

    def _follow_values(self, uniform: list[str]) -> None:
        """Widens the fields that start uniform, if the others' values drive them much further.

        A source such as u or a·b is zero at the fields' levels, and is not once they vary.
        """
        for _ in uniform:  # Each round reaches at least the next field of a chain.
            before = dict(self.spreads)
            for field in uniform:
                spread = self._driven_by_values(field)
                if spread > max(
                    _MUCH_FURTHER * self.spreads[field], 1e-12 * abs(self.levels[field])
                ):
                    self.spreads[field] = spread
            if self.spreads == before:
                break
            self._balance_algebraic_fields()

    def _driven_by_values(self, field: str) -> float:
        problem = self._problem
        spread = 0.0
        for equation, at in self._sampled_equations():
            known, rng = self._at_rest(equation, at), np.random.default_rng(0)
            # Autograd gives the slopes, since a finite difference would need the field's size.
            rows = [row for _, row in equation.linearise(known, at)]
            # The others move at random, so that two of one size do not cancel in a − b.
            for u in (u for u in sorted(equation.symbols) if u.field != field):
                share = torch.tensor(rng.uniform(-1, 1, len(at[0])))
                known[u] = known[u] + share * (self.spreads[u.field] * problem.rate_of(u))
            is_inside = equation is problem.equation
            shares = self._shares(at) if is_inside else 1.0
            for row, drive in zip(rows, self._drives(equation, known, at), strict=True):
                own = [(u, slope) for u, slope in row.items() if u.field == field]
                sensitivity = sum(_size(x * shares, at[0]) * problem.rate_of(u) for u, x in own)
                if sensitivity and (not is_inside or equation.leading(field) in row):
                    spread = max(spread, float(drive / sensitivity))
        return spread

    def _drives(
        self, equation: Equation, known: Mapping[Symbol, Any], at: tuple[Tensor, ...]
    ) -> np.ndarray:
        """The residuals' sizes. A short pulse counts as a longer, weaker one of the same area."""
        brevity = self._problem.features.stretches[0].density(at[0].numpy())
        duration = torch.tensor(1 / brevity) if equation is self._problem.equation else 1.0
        return np.array([_size(x * duration, at[0]) for x in equation.residuals(known, at)])

    def _balance_algebraic_fields(self) -> None:
        """Sizes each field that has no time derivative and no spread yet, such as a pressure.

        The field gets the smallest spread at which its terms match the other terms of an equation.
        """
        problem = self._problem
        equation, at = next(self._sampled_equations())
        for field in [f for f, x in self.spreads.items() if not x and f not in problem.evolving]:
            sensitivities = self._sensitivities(equation, at)
            others = sum(self.spreads[name] * x for name, x in sensitivities.items())
            residuals = equation.residuals(self._at_rest(equation, at), at)
            others = others + np.array([_size(x, at[0]) for x in residuals])
            if (rows := (sensitivities[field] > 0) & (others > 0)).any():
                self.spreads[field] = float((others[rows] / sensitivities[field][rows]).min())

    def _sampled_equations(self) -> Iterator[tuple[Equation, tuple[Tensor, ...]]]:
        problem = self._problem
        spans = np.array(self._problem.spans)
        places: list[tuple[Equation, Side | None]] = [(problem.equation, None)]
        places += [(c.equation, side) for c in problem.boundary.conditions for side in c.sides]
        for equation, side in places:
            points = problem.features.place(np.random.default_rng(0).random((_SAMPLES, len(spans))))
            if side is not None:
                points[:, side.axis] = spans[side]
            yield equation, torch.tensor(points).unbind(1)

    def _at_rest(self, equation: Equation, at: tuple[Tensor, ...]) -> dict[Symbol, Any]:
        known = {}
        for symbol in equation.symbols:
            level = 0j if any(symbol.derivative) else self.levels[symbol.field]
            parts = torch.full_like(at[0], level.real), torch.full_like(at[0], level.imag)
            known[symbol] = Complex(*parts) if self._problem.fields.is_complex else parts[0]
        return known

    def _sensitivities(self, equation: Equation, at: tuple[Tensor, ...]) -> Mapping[str, Any]:
        by_field: dict[str, Any] = {}
        for symbol in equation.symbols:
            change = self._slopes(equation, at, symbol) * self._problem.rate_of(symbol)
            by_field[symbol.field] = by_field.get(symbol.field, 0) + change
        return by_field

    def _slopes(self, equation: Equation, at: tuple[Tensor, ...], by: Symbol) -> np.ndarray:
        size = self.spreads[by.field] or abs(self.levels[by.field]) or 1.0
        slopes = equation.slopes(
            self._at_rest(equation, at), at, by, 1e-3 * size * self._problem.rate_of(by)
        )
        shares = self._shares(at) if equation is self._problem.equation else 1.0
        return np.array([_size(slope * shares, at[0]) for slope in slopes])

    def _shares(self, at: tuple[Tensor, ...]) -> Tensor:
        """Weights from the root of the volume element, so that 1/r near r = 0 does not dominate."""
        element = np.abs(
            values_at(self._problem.weight, self._problem.axes, [x.numpy() for x in at])
        )
        return torch.tensor(np.sqrt(element / element.mean()))


def _size(values: Any, like: Tensor) -> float:
    return float(as_tensor(values, like).abs().nan_to_num(0, 0).square().mean().sqrt())


def _known_values(problem: Definition) -> Iterator[tuple[str, np.ndarray]]:
    later = dict(problem.fields.each(problem.reference.u)) if problem.reference else {}
    for field, initial in problem.fields.each(problem.initial):
        walls = [later[field].take(-end, axis) for axis, end in problem.boundary.data_sides]
        if problem.observations and field in problem.observations.measured:
            walls.append(problem.observations.measured[field].values)
        yield field, np.concatenate([values.ravel() for values in (initial, *walls)])
