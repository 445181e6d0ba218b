"""The equations that a solution's error obeys, while that error is small.

If F(u) = 0 is an equation or a condition, and the solution v misses it by r = F(v), then the error
e = v − u obeys F′(v) e = r. Complex fields are split into their real parts.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment

from ...conservation import Sampler
from ...equations import Derivative, Equation, Expression, Symbol, as_tensor, evaluate
from ...galerkin import Row
from ...grids import Array
from ...problems import Definition, Side, count_conditions

Key = tuple[int, Derivative]  # An output, and one of its derivatives.

# A pressure's own diffusion, relative to what the other equations give it. Without it, a pressure
# that alternates from cell to cell would have no effect on them, and could take any size.
_STABILISATION = 0.03
_PINNING = 1e-3  # The same for a term that holds a floating field's level.


class Samples:
    """A solution's fields and derivatives on the product of some points for each axis."""

    def __init__(
        self, problem: Definition, coords: Sequence[Array], known: Mapping[Symbol, Any]
    ) -> None:
        self.coords = coords
        self.shape = tuple(x.size for x in coords)
        self._problem = problem
        self._known = known
        mesh = np.meshgrid(*coords, indexing="ij")
        self._columns = [torch.from_numpy(x.ravel()) for x in mesh]

    @classmethod
    def take(
        cls,
        problem: Definition,
        sample: Sampler,
        wanted: Collection[Symbol],
        coords: Sequence[Array],
    ) -> "Samples":
        return cls(problem, coords, sample({*wanted}, list(coords)) if wanted else {})

    def of(self, expression: Expression) -> np.ndarray:
        values: dict[Any, Any] = {
            **self._known,
            **dict(zip(self._problem.axes, self._columns, strict=True)),
        }
        return self._array(evaluate(expression, values))

    def residuals(self, equation: Equation) -> list[np.ndarray]:
        return list(map(self._array, equation.residuals(self._known, self._columns)))

    def rows(self, equation: Equation, units: Array) -> list[Row]:
        """A row for each real part of each residual. The error of output k is in ``units[k]``."""
        fields = self._problem.fields
        directions = (1, 1j)[: fields.parts]
        by_part = [equation.linearise(self._known, self._columns, x) for x in directions]
        rows = []
        for index, (residual, _) in enumerate(by_part[0]):
            for real_part in (np.real, np.imag)[: fields.parts]:
                slopes = {}
                for part, linearised in enumerate(by_part):
                    for u, slope in linearised[index][1].items():
                        output = fields.outputs_of(u.field)[part]
                        values = real_part(slope.numpy()).reshape(self.shape) * units[output]
                        # A slope such as that of sqrt(u) at zero is infinite at single points.
                        values[~np.isfinite(values)] = 0
                        if values.any():
                            slopes[output, u.derivative] = values
                rows.append(Row(-real_part(residual.numpy()).reshape(self.shape), slopes))
        return rows

    def _array(self, values: Any) -> np.ndarray:
        if not (isinstance(values, torch.Tensor) and values.shape == self._columns[0].shape):
            values = as_tensor(values, self._columns[0])
        return values.numpy().reshape(self.shape)


class ErrorEquations:
    """Gives the rows in the order and the scale that the stepper needs.

    ``coarse`` holds a few samples of the solution, from which the order and the scales are chosen.

    Attributes:
        units: each output's natural size.
    """

    def __init__(self, problem: Definition, coarse: Samples, spreads: Mapping[str, float]) -> None:
        self._problem = problem
        self._fields = [name for name in problem.fields.names for _ in range(problem.fields.parts)]
        self.units = np.array([spreads[name] for name in self._fields])
        rows = coarse.rows(problem.equation, self.units)
        self._order = self._governing(rows)
        self._scales = [1 / (self._size_of(rows[k]) or 1.0) for k in self._order]
        self._extra: dict[int, dict[Key, float]] = {}
        self._held = _missing_conditions(problem)

    def inside(self, samples: Samples) -> list[Row]:
        """Row k is the equation that governs output k."""
        rows = samples.rows(self._problem.equation, self.units)
        rows = [_scaled(rows[k], scale) for k, scale in zip(self._order, self._scales, strict=True)]
        for output, terms in self._extra.items():
            slopes = dict(rows[output].slopes)
            for key, slope in terms.items():
                slopes[key] = slopes.get(key, np.zeros(samples.shape)) + slope
            rows[output] = rows[output]._replace(slopes=slopes)
        return rows

    def on(self, side: Side, samples: Samples) -> list[Row]:
        """The side's conditions. At each point, the sizes of a row's terms add up to one."""
        rows = [
            x for each in self._problem.boundary.on(side) for x in samples.rows(each, self.units)
        ]
        for u in self._held.get(side, ()):
            for output in self._problem.fields.outputs_of(u.field):
                rows.append(
                    Row(np.zeros(samples.shape), {(output, u.derivative): np.ones(samples.shape)})
                )
        scaled = []
        for row in (x for x in rows if x.slopes):
            sizes = sum(
                np.abs(slope) * rate_of(self._problem, key) for key, slope in row.slopes.items()
            )
            scaled.append(_scaled(row, 1 / np.where(sizes > 0, sizes, np.inf)))
        return scaled

    def stabilise(self, coarse: Samples, step: float, cell_widths: Sequence[float]) -> None:
        """Adds small terms for each field that the splines would leave undetermined."""
        problem = self._problem
        rows = self.inside(coarse)
        axes = range(1, len(problem.spans))
        lowest = [1 / (high - low) for low, high in problem.spans[1:]]
        for output, name in enumerate(self._fields):
            plain = problem.equation.vocabulary.plain(name)
            terms = {}
            if all(other != output for other, _ in rows[output].slopes):
                finest = [1 / width for width in cell_widths]
                stiffness = _stiffness(rows, output, step, finest) / len(axes)
                for axis, width in zip(axes, cell_widths, strict=True):
                    terms[output, plain.along(axis, 2).derivative] = (
                        -_STABILISATION * stiffness * width**2
                    )
            if name in problem.floating:
                terms[output, plain.derivative] = _PINNING * _stiffness(rows, output, step, lowest)
            if terms:
                self._extra[output] = terms

    def _size_of(self, row: Row) -> float:
        """How far the residual moves if the fields change by their units across the domain."""
        return sum(
            float(np.abs(slope).mean()) * rate_of(self._problem, key)
            for key, slope in row.slopes.items()
        )

    def _governing(self, rows: Sequence[Row]) -> list[int]:
        """Each output's equation: one that has its highest time derivative, or else large terms."""
        scores = np.zeros((len(self._fields), len(rows)))
        for k, row in enumerate(rows):
            for key, slope in row.slopes.items():
                output, orders = key
                highest = self._problem.equation.order_in_time(self._fields[output])
                is_leading = 0 < orders[0] == highest
                share = np.abs(slope).mean() * rate_of(self._problem, key) / self._size_of(row)
                scores[output, k] += share * (1e100 if is_leading else 1)
        return linear_sum_assignment(np.log(scores + 1e-30), maximize=True)[1].tolist()


def rate_of(problem: Definition, key: Key) -> float:
    """The size of the derivative, for an output that changes by one over half of each span."""
    return problem.rate_of(Symbol("", key[1]))


def _scaled(row: Row, factor: Any) -> Row:
    return Row(row.constant * factor, {key: slope * factor for key, slope in row.slopes.items()})


def _stiffness(
    rows: Sequence[Row], output: int, step: float, wavenumbers: Sequence[float]
) -> float:
    """How much a ripple in one output moves its equation, once the other outputs have given way."""
    rates = [3 / step, *(1j * k for k in wavenumbers)]
    matrix = np.zeros((len(rows), len(rows)), complex)
    for i, row in enumerate(rows):
        for (j, orders), slope in row.slopes.items():
            matrix[i, j] += slope.mean() * math.prod(map(pow, rates, orders))
    others = np.delete(np.arange(len(rows)), output)
    response = np.linalg.lstsq(matrix[np.ix_(others, others)], matrix[others, output], None)[0]
    return float((matrix[output, output] - matrix[output, others] @ response).real)


def _missing_conditions(problem: Definition) -> dict[Side, list[Symbol]]:
    """The values that are taken to have no error, on each side that has too few conditions.

    A fit may leave a side open. Its error is then measured from the solution that has the fit's own
    values there.
    """
    held = {}
    plain = problem.equation.vocabulary.plain
    for side, given, least, _ in count_conditions(problem).counts if problem.observations else ():
        named = {u for condition in problem.boundary.on(side) for u in condition.symbols}
        symbols = [plain(x).along(side.axis, k) for k in range(3) for x in problem.evolving]
        free = sorted(
            (u for u in symbols if u not in named),
            key=lambda u: u.field in {x.field for x in named},
        )
        held[side] = free[: max(0, least - given)]
    return held
