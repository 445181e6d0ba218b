"""A problem's measurements: checked against its domain, and with their stated noise."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import Faults, InputError, require_choice
from ..files import Measured, Sensor, Table, arrange, on_rows
from ..grids import Fields, Span
from ._formulas import read_number

Noise = float | str | Mapping[str, float | str]
# A point may lie outside the domain by this fraction of the axis, since a coordinate on the wall
# may have been rounded past it.
_SLACK = 1e-6


@dataclass(frozen=True, eq=False)
class Observations:
    """The measurements of each field. They are shuffled, so that any slice is a fair sample."""

    measured: Mapping[str, Measured]
    notes: tuple[str, ...]

    @property
    def count(self) -> int:
        return sum(x.values.size for x in self.measured.values())

    @property
    def time(self) -> Span:
        times = np.concatenate([x.points[:, 0] for x in self.measured.values()])
        return float(times.min()), float(times.max())

    def mirrored(self, total: float | None) -> "Observations":
        """The observations at the times ``total`` − t, or as they are for None."""
        if total is None:
            return self
        measured = {
            field: x._replace(points=np.column_stack([total - x.points[:, 0], x.points[:, 1:]]))
            for field, x in self.measured.items()
        }
        return Observations(measured, self.notes)

    def has_noise(self, field: str) -> bool:
        """Whether the field's noise is stated, and so need not be estimated."""
        return not np.isnan(self.measured[field].noise[0])

    def variation(self, field: str) -> float:
        """The standard deviation of the values, or their size if they are all equal."""
        values = self.measured[field].values
        return float(values.std()) or float(np.abs(values).max()) or 1.0


def read_observations(
    table: Table,
    axes: Sequence[str],
    spans: Sequence[Span | None],
    fields: Sequence[str],
    noise: Noise | None,
    sensors: Mapping[str, Any] | None,
    constants: Mapping[str, Any],
) -> Observations:
    """Reads the table's measurements and checks them. A span of None admits any coordinate."""
    if not isinstance(sensors, Mapping | None):
        raise InputError("Give the sensors' places by their names, as in {'T1': 0.1, 'T2': 0.3}.")
    placed = {str(k): _sensor(k, x, axes, fields, constants) for k, x in (sensors or {}).items()}
    stated = Fields(tuple(fields)).for_each(noise, "the noise")
    shuffled = {}
    try:
        measured, notes = arrange(table, axes, fields, placed)
        times = np.concatenate([data.points[:, 0] for data in measured.values()])
        if spans[0] is None and times.min() == times.max():
            raise InputError(
                f"All its readings are at t = {times[0]:g}. Name the time's column with --t-key, "
                "or give the time span with --time."
            )
        for field, data in measured.items():
            if field in stated:
                if not np.isnan(data.noise).all():
                    notes.append(f"The given noise of {field} replaces the file's uncertainties.")
                level = _noise(stated[field], data.values, constants)
                data = data._replace(noise=np.full(data.values.size, level))
            data = _checked(data, table.row_word, field, axes, spans)
            order = np.random.default_rng(0).permutation(data.values.size)
            shuffled[field] = Measured(*(array[order] for array in data))
    except InputError as error:
        raise InputError(f"Cannot use {table.source}. {error}") from None
    return Observations(shuffled, tuple(notes))


def _checked(
    data: Measured, word: str, field: str, axes: Sequence[str], spans: Sequence[Span | None]
) -> Measured:
    faults = Faults()

    def refuse(is_bad: np.ndarray, what: str, values: np.ndarray, remedy: str) -> None:
        if is_bad.any():
            first = np.flatnonzero(is_bad)[data.rows[is_bad].argmin()]
            value = "missing" if np.isnan(values[first]) else f"{values[first]:.8g}"
            faults.extend(on_rows(word, np.unique(data.rows[is_bad]), f"{what} is {value}{remedy}"))

    points = data.points.copy()
    for axis, span, x in zip(axes, spans, points.T, strict=True):
        refuse(~np.isfinite(x), axis, x, ". Fill it in, or remove the row.")
        if span is not None:
            slack = _SLACK * (span[1] - span[0])
            remedy = f", outside {span[0]:g} to {span[1]:g}. Check the units, or widen the range."
            refuse((x < span[0] - slack) | (x > span[1] + slack), axis, x, remedy)
            x.clip(*span, out=x)
    refuse(
        ~np.isfinite(data.values), field, data.values, ". Leave it empty if it was not measured."
    )
    if not np.isnan(data.noise).all():
        is_usable = (data.noise > 0) & np.isfinite(data.noise)
        remedy = ". Give an uncertainty above zero for every value, or for none."
        refuse(~is_usable, f"the uncertainty of {field}", data.noise, remedy)
    faults.raise_all()
    return data._replace(points=points)


def _noise(given: Any, values: np.ndarray, constants: Mapping[str, Any]) -> float:
    is_relative = isinstance(given, str) and given.strip().endswith("%")
    number = read_number(given.strip()[:-1] if is_relative else given, "noise", constants)
    level = number * values.std() / 100 if is_relative else number
    if isinstance(level, complex) or not 0 < level < math.inf:
        raise InputError(
            f"The noise is {given!r}. Give a standard deviation above zero, or leave it out to "
            "have it estimated."
        )
    return float(level)


def _sensor(
    name: str, given: Any, axes: Sequence[str], fields: Sequence[str], constants: Mapping[str, Any]
) -> Sensor:
    field = None
    space = axes[1:]
    if isinstance(given, Mapping):
        for key in given:
            require_choice(f"key of the sensor {name},", key, [*space, "field"])
        field = given.get("field")
        given = [given[axis] for axis in space if axis in given]
    elif isinstance(given, str):
        field, _, place = given.rpartition("@")
        field = field.strip() or None
        given = place.split(":")
    if field is not None:
        require_choice("field", field, fields)
    numbers = [read_number(x, f"place of {name}", constants) for x in np.ravel(given).tolist()]
    if len(numbers) != len(space) or any(isinstance(x, complex) for x in numbers):
        raise InputError(
            f"The sensor {name} is at {given!r}. Give one real number for each axis in space: "
            f"{', '.join(space)}."
        )
    return Sensor(tuple(x.real for x in numbers), field)
