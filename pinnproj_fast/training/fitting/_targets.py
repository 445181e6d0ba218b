"""The targets c(t) of a fit, and how they move with its unknowns and its fitted integrals.

Each round derives the balance laws afresh at the present estimates, and follows them to first order
from there. So they are exact where the fit ends.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch

from ...conservation import (
    Analysis,
    Conserve,
    Constraints,
    Target,
    analyse,
    choose_constraints,
    target_values,
)
from ...grids import INTEGRAL_NAMES, Array
from ...loss import Curve
from ...problems import Definition, Formulas, Problem, Scales, definition_of, problem_at

_STEP = 1e-6  # The change of a coefficient from which the slopes are taken.
_ROUNDING = 1e-13  # A target that changes by less, relative to its size, has no slope.


class OpenIntegral(NamedTuple):
    """One real part of an integral, or of its rate, at a start that is not given."""

    field: str
    kind: str
    order: int
    part: complex  # 1 or 1j.

    @property
    def key(self) -> str:
        return f"{self.field} {self.kind} {self.order} {'real' if self.part == 1 else 'imag'}"


class AtEstimates(NamedTuple):
    """The problem and its laws at the present values of the fitted numbers."""

    problem: Problem
    definition: Definition  # The reference is left out, since a fit may not use it.
    analysis: Analysis
    constraints: Constraints


@dataclass(frozen=True, eq=False)
class FitTargets:
    problem: Problem
    conserve: Conserve
    formulas: Mapping[str, Formulas | None]
    rule: str
    projects: bool

    def at(self, coefficients: Array, integrals: Mapping[str, float]) -> AtEstimates:
        return self._with_integrals(problem_at(self.problem, coefficients), integrals)

    def slopes(
        self, base: AtEstimates, integrals: Mapping[str, float]
    ) -> tuple[dict[tuple[str, int], Curve], dict[str, float]]:
        """Each target's slope by each fitted number, and the unit of each fitted integral.

        The fitted numbers are the unknowns' coefficients, and then the integrals in those units.
        """
        slopes_by_key: dict[tuple[str, int], Curve] = {}
        units: dict[str, float] = {}
        unknowns = base.definition.unknowns
        assert unknowns is not None

        def by_coefficients(step: Array) -> dict[str, Curve]:
            moved = self.at(unknowns.coefficients + step, integrals)
            return _differences(base, moved, float(np.abs(step).max()))

        for unknown, rows in unknowns.slices.items():
            steps = np.eye(unknowns.coefficients.size)[rows] * _STEP
            if unknown.guess == 0 and unknown.is_unbounded:  # Then nothing else says its size.
                steps *= np.abs(unknowns.coefficients[rows]).max() or 1.0
            if len(steps) == 1 or by_coefficients(np.cos(np.arange(len(steps))) @ steps):
                for index, step in enumerate(steps, start=rows.start):
                    slopes_by_key |= {(key, index): x for key, x in by_coefficients(step).items()}
        scales = Scales(base.definition, "always")
        for each in open_integrals(base.definition):
            unit = _unit(base.definition, scales, each)
            changed = {**integrals, each.key: integrals[each.key] + 1e-3 * unit}
            if slopes := _differences(base, self._with_integrals(base.problem, changed), 1e-3):
                index = unknowns.coefficients.size + len(units)
                slopes_by_key |= {(key, index): slope for key, slope in slopes.items()}
                units[each.key] = unit
        return slopes_by_key, units

    def matching(self, coefficients: Array, frames: np.ndarray) -> dict[str, float]:
        """The integrals at the start with which the targets come closest to those of the frames."""
        problem = definition_of(self.problem)
        fields = problem.fields
        times = problem.times
        measured = fields.integrals(problem.grid, frames)
        integrals = {}
        for each in open_integrals(problem):
            curve = measured[fields.label(each.field, each.kind)]
            start = np.gradient(curve, times)[0] if each.order else curve[0]
            integrals[each.key] = float((start / each.part).real)
        base = self.at(coefficients, integrals)
        slopes, units = self.slopes(base, integrals)
        if not units:
            return integrals
        known = target_values(fields, base.constraints.targets, times)
        at = torch.tensor(times)
        rows = []
        gaps = []
        for label in known:
            for key, part in zip((label, f"{label}_imag"), (np.real, np.imag), strict=True):
                curves = [slopes.get((key, coefficients.size + k)) for k in range(len(units))]
                block = np.stack([0 * times if x is None else x(at, 0).numpy() for x in curves], 1)
                size = np.abs(block).max() or np.inf
                rows.append(block / size)
                gaps.append(part(measured[label] - known[label]) / size)
        steps = np.linalg.lstsq(np.concatenate(rows), np.concatenate(gaps), rcond=None)[0]
        return moved_integrals(integrals, units, steps)

    def _with_integrals(self, problem: Problem, integrals: Mapping[str, float]) -> AtEstimates:
        definition = replace(definition_of(problem), reference=None)
        starts: dict[tuple[str, str, int], complex] = {}
        for each in open_integrals(definition):
            # Until they are fitted, any values serve that leave the field some variance.
            value = integrals.get(each.key, float(each.kind == "quadratic"))
            starts[each[:3]] = starts.get(each[:3], 0.0) + each.part * value
        definition = replace(definition, start_integrals=starts)
        analysis = analyse(definition)
        choices = self.conserve, self.formulas, self.rule, self.projects
        constraints = choose_constraints(definition, analysis.laws, *choices)
        return AtEstimates(problem, definition, analysis, constraints)


def open_integrals(problem: Definition) -> Iterator[OpenIntegral]:
    for field, (order, *_) in sorted(problem.open_starts):
        for kind in INTEGRAL_NAMES[: 1 if order else 2]:
            for part in (1, 1j)[: len(problem.fields.keys(field, kind))]:
                yield OpenIntegral(field, kind, order, part)


def moved_integrals(
    integrals: Mapping[str, float], units: Mapping[str, float], steps: Array
) -> dict[str, float]:
    pairs = zip(units.items(), steps.tolist(), strict=True)
    return {**integrals, **{key: integrals[key] + unit * step for (key, unit), step in pairs}}


def _unit(problem: Definition, scales: Scales, each: OpenIntegral) -> float:
    spread = scales.spreads[each.field]
    level = abs(scales.levels[each.field])
    size = spread if each.kind == "linear" else spread * (spread + level)
    return problem.grid.volume * size / scales.time_unit**each.order


def _differences(base: AtEstimates, moved: AtEstimates, step: float) -> dict[str, Curve]:
    """The difference quotient of each target that changes by more than rounding."""

    def quotient(after: Target, before: Target) -> Curve:
        return lambda times, order: (after(times, order) - before(times, order)) / step

    quotients = {}
    times = torch.tensor(base.definition.times)
    for key, before in base.constraints.targets.items():
        after = moved.constraints.targets.get(key, before)
        if (after(times) - before(times)).abs().max() > _ROUNDING * before(times).abs().max():
            quotients[key] = quotient(after, before)
    return quotients
