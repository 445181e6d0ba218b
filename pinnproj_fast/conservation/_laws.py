"""Which integrals an equation and its boundaries conserve.

Divide the residual F by its coefficient of u_t. If ∫(F − u_t) vanishes for every field that meets
the boundary conditions, then d/dt ∫u vanishes wherever F does; and likewise Re ∫ū (F − u_t) for
∫|u|². Such an identity is tested on random smooth fields, with exact derivatives and Gauss
quadrature. So it serves functions as well as formulas, and a false one passes with probability 0.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import torch
from numpy.polynomial import legendre
from scipy.linalg import null_space
from torch import Tensor

from ..equations import Complex, Equation, Symbol, as_tensor
from ..problems import INTEGRAL_NAMES, Array, Condition, Definition, Grid, Side

_NODES_BY_DIMENSION = {1: 192, 2: 72, 3: 40}
_MODES = 7
_TOLERANCE = 1e-11  # Of the integral of the absolute values.
# Of the initial range. The small ones keep 1/h and log(u) finite, and the large ones change sign.
_AMPLITUDES = (0.1, 0.2, 0.3, 0.4, 1.0, 3.0)


def conserved_integrals(problem: Definition) -> list[tuple[str, str]]:
    """The pairs (field, integral) that are shown to be constant."""
    trials = _TrialFields(problem)
    verdicts: dict[tuple[str, str], list[bool]] = {}
    for index, amplitude in enumerate(_AMPLITUDES):
        known, coordinates = trials.draw(amplitude, (index + 0.37) / len(_AMPLITUDES))
        for field in problem.fields.names:
            rates = imbalances(problem.equation, field, known, coordinates)
            leading = as_tensor(known[problem.equation.leading(field)], coordinates[0])
            for integral, density in densities(field, rates - leading, known, coordinates).items():
                size = float((trials.weight * density.abs()).sum())
                if np.isfinite(size):
                    density = density if integral == "linear" else density.real
                    vanishes = abs((trials.weight * density).sum()) <= _TOLERANCE * size
                    verdicts.setdefault((field, integral), []).append(bool(vanishes))
    return [
        (field, integral)
        for field in problem.fields.names
        for integral in INTEGRAL_NAMES
        if len(found := verdicts.get((field, integral), [])) >= 2 and all(found)
        if field not in problem.velocities
        or (integral == "linear" and _has_zero_mean_velocity(problem, field))
    ]


def imbalances(
    equation: Equation, field: str, known: Mapping[Symbol, Any], coordinates: Sequence[Tensor]
) -> Tensor:
    """The field's highest time derivative, less what its equation says that this should be."""
    like, leading = coordinates[0], equation.leading(field)
    residuals = [as_tensor(x, like) for x in equation.residuals(known, coordinates)]
    # A long step keeps the residual's other terms from rounding the slope.
    step = max(float(x.abs().nan_to_num(0, 0).max()) for x in residuals) * 1e6 or 1.0
    slopes = [as_tensor(x, like) for x in equation.slopes(known, coordinates, leading, step)]
    short = [as_tensor(x, like) for x in equation.slopes(known, coordinates, leading, step / 2)]
    for residual, slope, other in zip(residuals, slopes, short, strict=True):
        if slope.abs().max() > 0 and torch.allclose(slope, other, rtol=1e-6, atol=0):
            return residual / slope
    return torch.full_like(like, torch.nan)


def densities(
    field: str, rate: Tensor, known: Mapping[Symbol, Any], coordinates: Sequence[Tensor]
) -> dict[str, Tensor]:
    """What a rate of change of the field adds to each integral. Of ∫|u|², the real part counts."""
    u = as_tensor(known[Symbol(field, (0,) * len(coordinates))], coordinates[0])
    return {"linear": rate, "quadratic": 2 * u.conj() * rate}


def _has_zero_mean_velocity(problem: Definition, field: str) -> bool:
    velocity, weight = problem.velocities[field], problem.grid.weight
    return bool(abs((velocity * weight).sum()) <= 1e-9 * (np.abs(velocity) * weight).sum())


class _TrialFields:
    """Random fields that meet the boundary conditions, or at least those that are constants."""

    def __init__(self, problem: Definition) -> None:
        self._problem, self._rng = problem, np.random.default_rng(0)
        self._unit, weights = legendre.leggauss(_NODES_BY_DIMENSION[problem.dimensions])
        spans = problem.spans[1:]
        coords = tuple(low + (self._unit + 1) / 2 * (high - low) for low, high in spans)
        self._grid = Grid(coords, (weights,) * len(coords))
        self.weight = torch.tensor(self._grid.weight.ravel())
        self._pins = [pin for c in problem.boundary.conditions for pin in self._pins_of(c)]

    def draw(self, amplitude: float, when: float) -> tuple[dict[Symbol, Any], list[Tensor]]:
        problem, known = self._problem, {}
        first, last = problem.time
        for field, initial in problem.fields.each(problem.initial):
            level = initial.mean()
            size = amplitude * (np.abs(initial - level).max() or abs(level) or 1.0)
            size += abs(level) * (amplitude > 1)
            # A constant meets all fixed values if they agree, and all fixed derivatives of zero.
            pins = [pin for pin in self._pins if pin[0] == field]
            level = next((value for _, _, order, value in pins if order == 0), level)
            met = [(side, k) for _, side, k, value in pins if value == (0 if k else level)]
            for order in range(problem.equation.order_in_time(field) + 1):
                modes = self._random_modes(met, problem.fields.is_complex)
                if order == 1 and field in problem.velocities:  # The mean stays as it started.
                    other = self._random_modes(met, False)
                    modes = modes - other * (self._mean(modes) / self._mean(other))
                modes = modes * size / (last - first) ** order / np.abs(self._sum(modes)).max()
                wanted = {d[1:] for name, d in problem.equation.symbols if name == field}
                for orders in wanted | {(0,) * problem.dimensions}:
                    values = self._sum(modes, orders) + level * (order + sum(orders) == 0)
                    tensor = torch.tensor(values.ravel())
                    symbol = Symbol(field, (order, *orders))
                    known[symbol] = Complex.of(tensor) if problem.fields.is_complex else tensor
        points = self._grid.points(np.array([first + when * (last - first)]))
        return known, list(torch.tensor(points).unbind(1))

    def _pins_of(self, condition: Condition) -> Iterator[tuple[str, Side, int, complex]]:
        """The residuals that fix a field, or a derivative normal to the side, at a constant."""
        equation, spans = condition.equation, np.array(self._problem.spans)
        for side in condition.sides:
            points = self._rng.uniform(spans[:, 0], spans[:, 1], (16, len(spans)))
            points[:, side.axis] = spans[side]
            at = torch.tensor(points).unbind(1)
            state = {u: torch.tensor(self._rng.uniform(1, 2, 16)) for u in equation.symbols}
            for symbol in equation.symbols:
                order = symbol.derivative[side.axis]
                slopes = equation.slopes(state, at, symbol, 1.0)
                for residual, slope in zip(equation.residuals(state, at), slopes, strict=True):
                    root = state[symbol] - as_tensor(residual, at[0]) / as_tensor(slope, at[0])
                    is_constant = (root - root[0]).abs().max() <= 1e-12 * (1 + root[0].abs())
                    if order == sum(symbol.derivative) and is_constant:
                        yield symbol.field, side, order, np.round(root[0].item(), 11)

    def _random_modes(self, met: Sequence[tuple[Side, int]], is_complex: bool) -> np.ndarray:
        shape = (_MODES,) * len(self._grid.shape)
        modes: np.ndarray = self._rng.standard_normal(shape)
        if is_complex:
            modes = modes + 1j * self._rng.standard_normal(shape)
        modes = modes * reduce(np.multiply.outer, [0.5 ** np.arange(_MODES)] * len(shape))
        for axis in range(1, len(shape) + 1):
            ends = [(2.0 * side.end - 1, order) for side, order in met if side.axis == axis]
            if ends:
                rows = [self._basis(axis, np.array([end]), order)[0] for end, order in ends]
                free = null_space(np.array([row / np.abs(row).max() for row in rows]))
                modes = _along(free @ free.T, modes, axis - 1)
        return modes

    def _basis(self, axis: int, unit: Array, order: int) -> Array:
        """A derivative of each mode at each point."""
        low, high = self._problem.spans[axis]
        rate = 2 / (high - low)
        if not self._problem.boundary.periodic[axis]:
            derivatives = legendre.legder(np.eye(_MODES), order, rate)
            return legendre.legvander(unit, len(derivatives) - 1) @ derivatives
        index = np.arange(_MODES)
        frequency = np.pi * ((index + 1) // 2)
        phase = np.outer(unit, frequency) + (order - index % 2) * np.pi / 2
        return (frequency * rate) ** order * np.cos(phase)

    def _sum(self, modes: np.ndarray, orders: Sequence[int] = (0, 0, 0)) -> np.ndarray:
        for axis in range(modes.ndim):
            modes = _along(self._basis(axis + 1, self._unit, orders[axis]), modes, axis)
        return modes

    def _mean(self, modes: np.ndarray) -> Any:
        return (self._sum(modes) * self._grid.weight).sum()


def _along(matrix: Array, values: np.ndarray, axis: int) -> np.ndarray:
    return np.moveaxis(np.tensordot(matrix, values, (1, axis)), 0, axis)
