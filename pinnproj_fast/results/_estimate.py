"""Estimates a solution's error from its residuals, relative to how much each field varies.

The error obeys the linearised equation, driven by the residual. That equation is solved for the
size of each cosine mode, with the coefficients averaged over space and every residual taken to push
the same way. The estimate therefore reflects that diffusion damps fine ripples, and that errors add
up over a long run. It is not a bound: it misses any instability that the averaging removes.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment

from ..conservation import Sampler
from ..equations import Symbol
from ..grids import Array
from ..problems import Definition, Scales, Side, values_at
from ._instability import coupled_growth
from ._survey import Survey, take_survey

TOLERANCE = 0.01  # The relative error below which a run is solved.

Slopes = Mapping[Symbol, np.ndarray]
_MOST_MODES = 96  # The most cosine modes on each axis. All finer modes are added to the last.
_MARGIN = 2.0  # A safety factor for the effects that the averaging leaves out.


class ErrorEstimate(NamedTuple):
    """The estimated relative error, in four parts by cause."""

    residual: float
    initial: float
    boundary: float
    balance: float  # The survey's imbalance, which reveals layers too thin for its points.
    side: str  # The side with the largest boundary error.
    place: str  # Where the imbalance is largest, as in "x = 0.5".

    @property
    def parts(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in self._fields[:4]}

    @property
    def total(self) -> float:
        return sum(self.parts.values())


def estimate_error(problem: Definition, sample: Sampler) -> ErrorEstimate:
    spreads = Scales(replace(problem, sizes_by_values=True), "always").spreads
    survey = take_survey(problem, sample, spreads)
    with np.errstate(all="ignore"):
        errors = _Errors(problem, survey, spreads)
        residual, initial = errors.inside()
        walls = {side.name(problem.axes): errors.on(side) for side in problem.boundary.walls}
    side = max(walls, key=walls.__getitem__, default="")
    residual, initial, boundary = (_MARGIN * x for x in (residual, initial, walls.get(side, 0.0)))
    return ErrorEstimate(residual, initial, boundary, survey.imbalance, side, survey.place)


class _Errors:
    def __init__(self, problem: Definition, survey: Survey, spreads: Mapping[str, float]) -> None:
        self._problem = problem
        self._survey = survey
        self._volumes = survey.volumes(problem)
        self._weights = np.multiply.outer(survey.widths[0], self._volumes)
        self._lengths = [high - low for low, high in problem.spans]
        self._sizes = {name: self._size(name, spreads[name]) for name in problem.fields.names}
        self._rows = [
            (survey.array(residual), {u: survey.array(slope) for u, slope in slopes.items()})
            for residual, slopes in problem.equation.linearise(survey.known, survey.columns)
        ]
        self._bases = [self._basis(axis) for axis in range(1, len(problem.spans))]
        self._wavenumbers = np.ix_(
            *(self._wavenumbers_of(k + 1, len(basis)) for k, basis in enumerate(self._bases))
        )
        self._instability = self._coupled_growth() if len(self._rows) > 1 else np.zeros(())

    def inside(self) -> tuple[float, float]:
        """The relative errors due to the PDE's residuals and to the initial conditions."""
        problem = self._problem
        parts = []
        leading = [problem.equation.leading(field) for field in problem.evolving]
        scores = np.array(
            [
                [self._rms(row.get(u, 0)) * self._sizes[u.field] for u in leading]
                for _, row in self._rows
            ]
        )
        rows, columns = linear_sum_assignment(np.log(scores + 1e-300), maximize=True)
        matched = {row: leading[k] for row, k in zip(rows, columns, strict=True) if scores[row, k]}
        errors = {u.field: self._evolved(u, *self._rows[row]) for row, u in matched.items()}
        constraints = [row for k, row in enumerate(self._rows) if k not in matched]
        parts += [(self._instant(*row), 0.0) for row in constraints]
        # A constraint, such as an equation of state, passes errors on to the field that it defines.
        for residual, slopes in constraints * len(constraints):
            if len(fields := {u.field for u in slopes} - errors.keys()) == 1:
                errors[min(fields)] = self._passed_on(residual, slopes, min(fields), errors)
        # A field that still has no error, such as a pressure, absorbs its equations' residuals.
        for residual, slopes in (self._rows[row] for row in matched):
            if algebraic_slopes := {
                u: slope for u, slope in slopes.items() if u.field not in errors
            }:
                parts.append((self._instant(residual, algebraic_slopes), 0.0))
        for field, modes in errors.items():
            by_residual, by_start = (
                np.linalg.norm(modes.reshape(2, -1), axis=1) / self._sizes[field]
            )
            parts.append((by_residual, max(by_start, self._first_frames(field))))
        for symbol in set(leading) - set(matched.values()):
            start = self._start(symbol.along(0, -symbol.derivative[0]))
            parts.append((0.0, float(np.linalg.norm(start)) / self._sizes[symbol.field]))
        residual, initial = np.nan_to_num(np.array(parts), nan=np.inf).max(0)
        return float(residual), float(initial)

    def on(self, side: Side) -> float:
        """The relative error due to the side's worst condition.

        It is the condition's mean residual, relative to the residual that would result from
        changing the fields by their sizes.
        """
        survey = self._survey
        problem = self._problem
        worst = 0.0
        coords = [x[[-side.end]] if k == side.axis else x for k, x in enumerate(survey.coords)]
        at = [torch.tensor(x.ravel()) for x in np.meshgrid(*coords, indexing="ij")]
        weights = reduce(
            np.multiply.outer, [w for k, w in enumerate(survey.widths) if k != side.axis]
        )
        for condition in problem.boundary.on(side):
            values = {u: self._wall(survey.array(survey.known[u]), side) for u in condition.symbols}
            known = {u: torch.tensor(x) for u, x in values.items()}
            for residual, slopes in condition.linearise(known, at):
                effect = 0.0
                for u, slope in slopes.items():
                    size = self._sizes[u.field] * problem.rate_of(u)
                    # An error in a flux accumulates, unless a wall sets the value.
                    if any(u.derivative):
                        size = max(size / self._leak(u.field, side.axis), _mean(values[u], weights))
                    effect += _mean(slope.numpy(), weights) * size
                worst = max(worst, _mean(residual.numpy(), weights) / (effect or math.inf))
        return worst

    def _evolved(self, leading: Symbol, residual: np.ndarray, slopes: Slopes) -> Array:
        """Each mode's RMS error due to the residual, and due to the initial condition.

        The equation is solved for ``leading``, the highest time derivative of one field.
        """
        survey = self._survey
        order = leading.derivative[0]
        field = leading.field
        lead = slopes[leading]
        least = 0.05 * self._rms(slopes[leading])
        lead = np.where(np.abs(lead) >= least, lead, least)
        forcing = self._modes(residual / lead)
        rates = self._growth(slopes, lead, field)
        plain = self._problem.equation.vocabulary.plain(field)
        duration = self._lengths[0]
        start = self._start(plain)
        if order == 2:  # An impulse displaces a mode by its size divided by the mode's frequency.
            frequency = np.sqrt(np.abs(np.tensordot(survey.widths[0], rates, 1)))
            reach = 1 / np.maximum(frequency, 1 / duration)
            forcing = forcing * reach
            start = start + self._start(plain.along(0)) * reach
            rates = np.sqrt(np.maximum(rates, 0))
        rates = np.where(self._instability > 0, np.maximum(rates, self._instability), rates)
        errors = np.stack([0 * start, start])
        squares = np.zeros((2, *start.shape))
        for step, rate, push in zip(survey.widths[0] * duration, rates, forcing, strict=True):
            if step:
                exponent = np.minimum(rate * step, 50) - 1e-300
                errors = errors * np.exp(exponent)
                errors[0] += push * step * np.expm1(exponent) / exponent
                squares += step / duration * np.square(errors)
        return np.sqrt(squares)

    def _first_frames(self, field: str) -> float:
        """A floor for the initial part: the first frames have that error, even if it fades."""
        start = self._start(self._problem.equation.vocabulary.plain(field))
        size = max(self._sizes[field], self._spread_at_start(field))
        return float(np.linalg.norm(start)) / size / 3

    def _instant(self, residual: np.ndarray, slopes: Slopes) -> float:
        """The smallest relative change of the fields that would remove the residual."""
        effect = sum(self._effect(slopes, field) * size for field, size in self._sizes.items())
        return float(np.linalg.norm(self._rms_of_modes(residual) / effect))

    def _passed_on(
        self, residual: np.ndarray, slopes: Slopes, field: str, errors: Mapping[str, Array]
    ) -> Array:
        """Each mode's errors in a field that a constraint ties to others."""
        residual_modes = self._rms_of_modes(residual)
        others = sum(self._effect(slopes, name) * modes for name, modes in errors.items())
        return (np.stack([residual_modes, 0 * residual_modes]) + others) / self._effect(
            slopes, field
        )

    def _effect(self, slopes: Slopes, field: str) -> Array:
        """How much each mode of the field moves the residual."""
        effect = np.full([len(basis) for basis in self._bases], 1e-300)
        for u, slope in (pair for pair in slopes.items() if pair[0].field == field):
            orders = zip(self._wavenumbers, self._lengths[1:], u.derivative[1:], strict=True)
            rate = math.prod(np.maximum(k, 2 / length) ** n for k, length, n in orders)
            typical = np.nanmedian(np.abs(slope)) or self._rms(slope)
            effect = effect + typical * rate / self._lengths[0] ** u.derivative[0]
        return effect

    def _rms_of_modes(self, values: np.ndarray) -> Array:
        inside = self._survey.widths[0] > 0
        squares = np.square(self._modes(values[inside]))
        return np.sqrt(np.tensordot(self._survey.widths[0][inside], squares, 1))

    def _growth(self, slopes: Slopes, lead: np.ndarray, field: str) -> Array:
        """Each mode's growth rate at each time, from the field's own terms.

        Damping is averaged over space by the harmonic mean, so the weakest damping counts most.
        """
        total = np.zeros((len(lead), *(len(basis) for basis in self._bases)))
        for u, slope in slopes.items():
            if u.field != field or u.derivative[0] or np.count_nonzero(u.derivative) > 1:
                continue
            rate = np.nan_to_num((-slope / lead * 1j ** sum(u.derivative)).real, posinf=0, neginf=0)
            rate = rate[:, self._volumes > 0]
            volumes = self._volumes[self._volumes > 0]
            harmonic = np.nan_to_num(1 / ((1 / rate) @ volumes))
            mean = np.where((rate < 0).all(1), harmonic, np.maximum(rate @ volumes, 0))
            factor = math.prod(
                k**n for k, n in zip(self._wavenumbers, u.derivative[1:], strict=True)
            )
            total += np.multiply.outer(mean, factor)
        return total

    def _coupled_growth(self) -> Array:
        """Each mode's growth rate at each time, from the coupling between the fields.

        The rate is computed at the middle of each interval in time, and used for all four of its
        points.
        """

        def mean(slope: np.ndarray) -> np.ndarray:
            finite = np.nan_to_num(slope[2::4], posinf=0, neginf=0)
            return np.tensordot(finite, self._volumes, self._volumes.ndim)

        rows = [{u: mean(slope) for u, slope in row.items()} for _, row in self._rows]
        rates = coupled_growth(self._problem, rows, self._sizes, self._wavenumbers)
        return np.concatenate([np.repeat(rates, 4, axis=0), rates[-1:]])

    def _start(self, symbol: Symbol) -> Array:
        """The size of each mode of the error in an initial condition."""
        problem = self._problem
        survey = self._survey
        if symbol in problem.formulas:
            given = values_at(
                problem.formulas[symbol], problem.axes[1:], np.ix_(*survey.coords[1:])
            )
            return self._modes(survey.array(survey.known[symbol])[:1] - given)[0]
        return np.zeros([len(basis) for basis in self._bases])

    def _spread_at_start(self, field: str) -> float:
        u = self._values(field)[0]
        return math.sqrt((self._volumes * np.abs(u - (self._volumes * u).sum()) ** 2).sum())

    def _modes(self, values: np.ndarray) -> Array:
        """The size of each mode at each time. Their squares sum to the values' mean square."""
        weights = reduce(np.multiply.outer, self._survey.widths[1:])
        modes = values = np.where(weights > 0, values * np.sqrt(self._volumes / weights), 0)
        for basis in self._bases:
            modes = np.tensordot(modes, basis, (1, 1))
        modes = np.abs(modes)
        flat = modes.reshape(len(modes), -1)
        whole = (np.abs(values) ** 2 * weights).reshape(len(modes), -1).sum(1)
        flat[:, -1] = np.sqrt(np.maximum(whole - np.square(flat[:, :-1]).sum(1), 0))
        return flat.reshape(modes.shape)

    def _basis(self, axis: int) -> Array:
        """The cosines that the coarsest interval resolves, times the quadrature weights."""
        x = self._survey.coords[axis]
        length = self._lengths[axis]
        count = int(np.clip(length / np.diff(x[::4]).max(), 2, _MOST_MODES))
        cosines = np.cos(np.pi * np.outer(np.arange(count), x - x[0]) / length)
        return (
            np.sqrt(np.minimum(np.arange(count), 1) + 1)[:, None]
            * cosines
            * self._survey.widths[axis]
        )

    def _wavenumbers_of(self, axis: int, count: int) -> Array:
        least = 0.5 if all(self._is_held(f, axis) for f in self._problem.evolving) else 0.0
        return np.maximum(np.arange(count), least) * np.pi / self._lengths[axis]

    def _is_held(self, field: str, axis: int) -> bool:
        """Whether a wall of the axis sets the field's value."""
        conditions = (x for end in (0, 1) for x in self._problem.boundary.on(Side(axis, end)))
        return any(
            not any(map(any, x.derivatives)) and field in {u.field for u in x.symbols}
            for x in conditions
        )

    def _leak(self, field: str, axis: int) -> float:
        """The factor by which a wrong flux accumulates in the field, which is at least one.

        It is the duration in units of the time that diffusion takes to cross the axis, or one if a
        wall sets the field's value.
        """
        equation = self._problem.equation
        second = equation.vocabulary.plain(field).along(axis, 2)
        leading = equation.leading(field)
        rows = [row for _, row in self._rows if second in row and leading in row]
        if self._is_held(field, axis) or leading.derivative[0] != 1 or not rows:
            return 1.0
        diffusivity = self._rms(rows[0][second]) / self._rms(rows[0][leading])
        return max(1.0, diffusivity * self._lengths[0] / self._lengths[axis] ** 2)

    def _size(self, field: str, spread: float) -> float:
        """The size that a field's errors are relative to: its standard deviation.

        A field that starts uniform may stay so. Its size has a floor from ``spread``, its natural
        size.
        """
        u = self._values(field)
        mean = np.tensordot(self._survey.widths[0], u, 1).ravel() @ self._volumes.ravel()
        deviation = self._rms(u - mean)
        rms = self._rms(u)
        initial = dict(self._problem.fields.each(self._problem.initial))[field]
        if np.abs(initial - initial.mean()).max() > 1e-9 * spread:
            return deviation or spread
        return max(deviation, 0.05 * (spread if rms < 1e-3 * spread else min(spread, rms)))

    def _values(self, field: str) -> np.ndarray:
        return self._survey.array(
            self._survey.known[self._problem.equation.vocabulary.plain(field)]
        )

    def _rms(self, values: np.ndarray | float) -> float:
        return math.sqrt(np.where(self._weights > 0, np.abs(values) ** 2 * self._weights, 0).sum())

    def _wall(self, values: np.ndarray, side: Side) -> np.ndarray:
        return values.take(-side.end, side.axis).ravel()


def _mean(values: np.ndarray, weights: Array) -> float:
    return float(np.where(weights.ravel() > 0, np.abs(values) * weights.ravel(), 0).sum())


def percent(error: float) -> str:
    if not error < 1:
        return "100% or more"
    return f"{100 * error:.2g}%" if 1e-4 <= error < 0.995 else f"{error:.0e}".replace("e-0", "e-")
