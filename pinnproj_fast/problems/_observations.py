"""A problem's measurements: checked against its domain, and with their stated noise."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import InputError, require_choice
from ..files import Measured, Sensor, Table, arrange
from ..grids import Fields, Span
from ._formulas import read_number

Noise = float | str | Mapping[str, float | str]
_SLACK = 1e-6  # Of an axis's length: a point on the wall may have been rounded past it.


@dataclass(frozen=True, eq=False)
class Observations:
    """By field. They are in a random order, so that any run of them is a fair sample."""

    measured: Mapping[str, Measured]
    notes: tuple[str, ...]

    @property
    def count(self) -> int:
        return sum(x.values.size for x in self.measured.values())

    @property
    def time(self) -> Span:
        times = np.concatenate([x.points[:, 0] for x in self.measured.values()])
        return float(times.min()), float(times.max())

    def has_noise(self, field: str) -> bool:
        """Whether it is stated."""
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
    """A span of None admits any value."""
    if not isinstance(sensors, Mapping | None):
        raise InputError("Give the sensors' places by their names, as in {'T1': 0.1, 'T2': 0.3}.")
    placed = {str(k): _sensor(k, x, axes, fields, constants) for k, x in (sensors or {}).items()}
    stated, found = Fields(tuple(fields)).for_each(noise, "the noise"), {}
    try:
        measured, notes = arrange(table, axes, fields, placed)
        for field, own in measured.items():
            if field in stated:
                if not np.isnan(own.noise).all():
                    notes.append(f"The given noise of {field} replaces the file's uncertainties.")
                level = _noise(stated[field], own.values, constants)
                own = own._replace(noise=np.full(own.values.size, level))
            own = _checked(own, table.row_word, field, axes, spans)
            order = np.random.default_rng(0).permutation(own.values.size)
            found[field] = Measured(*(array[order] for array in own))
    except InputError as error:
        raise InputError(f"Cannot use {table.source}. {error}") from None
    return Observations(found, tuple(notes))


def _checked(
    own: Measured, word: str, field: str, axes: Sequence[str], spans: Sequence[Span | None]
) -> Measured:
    def refuse(is_bad: np.ndarray, what: str, values: np.ndarray, remedy: str) -> None:
        if is_bad.any():
            first, rows = np.flatnonzero(is_bad)[own.rows[is_bad].argmin()], {*own.rows[is_bad]}
            value = "missing" if np.isnan(values[first]) else f"{values[first]:.8g}"
            more = f" So it is in {len(rows) - 1:,} more." * (len(rows) > 1)
            raise InputError(f"In {word} {own.rows[first]}, {what} is {value}{remedy}{more}")

    points = own.points.copy()
    for axis, span, x in zip(axes, spans, points.T, strict=True):
        refuse(~np.isfinite(x), axis, x, ". Fill it in, or remove the row.")
        if span is not None:
            slack = _SLACK * (span[1] - span[0])
            remedy = f", outside {span[0]:g} to {span[1]:g}. Check the units, or widen the range."
            refuse((x < span[0] - slack) | (x > span[1] + slack), axis, x, remedy)
            x.clip(*span, out=x)
    refuse(~np.isfinite(own.values), field, own.values, ". Leave it empty if it was not measured.")
    if not np.isnan(own.noise).all():
        is_usable = (own.noise > 0) & np.isfinite(own.noise)
        remedy = ". Give one above zero for every value, or for none."
        refuse(~is_usable, f"the uncertainty of {field}", own.noise, remedy)
    return own._replace(points=points)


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
    field, space = None, axes[1:]
    if isinstance(given, Mapping):
        for key in given:
            require_choice(f"key of the sensor {name},", key, [*space, "field"])
        field, given = given.get("field"), [given[axis] for axis in space if axis in given]
    elif isinstance(given, str):
        field, _, place = given.rpartition("@")
        field, given = field.strip() or None, place.split(":")
    if field is not None:
        require_choice("field", field, fields)
    numbers = [read_number(x, f"place of {name}", constants) for x in np.ravel(given).tolist()]
    if len(numbers) != len(space) or any(isinstance(x, complex) for x in numbers):
        raise InputError(f"The sensor {name} is at {given!r}. Give its {' and '.join(space)}.")
    return Sensor(tuple(x.real for x in numbers), field)
