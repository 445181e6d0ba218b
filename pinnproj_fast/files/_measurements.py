"""Which of a table's columns are the axes, the fields, the sensors and the uncertainties."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._errors import InputError
from ..equations import AXIS_NAMES
from ..grids import Array
from ._names import axis_named, bare, find_key, is_time, listed, match_columns, several_could_be
from ._table import MAX_OBSERVATIONS, Table

_NOISE = r"sigma|σ|noise|std|stdev|stddev|sd|uncertainty|unc|error|err"
_SENSOR_COLUMNS = ("sensor", "probe", "station", "channel", "id", "name", "sensor_id")
_FIELD_COLUMNS = ("field", "variable", "quantity")
_NOT_VALUES = ("index", "id", "row", "unnamed: 0")
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\d.]|,\d)"


class Sensor(NamedTuple):
    place: tuple[float, ...]
    field: str | None  # None if there is only one.


class Measured(NamedTuple):
    """One field's values. The noise is NaN where the table gives none."""

    points: Array  # Rows of (t, x, …).
    values: np.ndarray
    noise: Array
    rows: np.ndarray  # The table's number for the row of each.


def arrange(
    table: Table, axes: Sequence[str], fields: Sequence[str], sensors: Mapping[str, Sensor]
) -> tuple[dict[str, Measured], list[str]]:
    """The values of each field that has any, and notes on what was decided."""
    layout = _Layout(table, axes, fields)
    series = layout.series(sensors)
    if len(series) * table.rows.size > 20 * MAX_OBSERVATIONS:
        raise _too_many(len(series) * table.rows.size)
    noises = {x.key: key for x in series if (key := layout.noise_of(x))}
    wanted = [*layout.axis_keys.values(), *(x.key for x in series), *noises.values()]
    numbers = table.numbers(list(dict.fromkeys(wanted)))
    parts: dict[str, list[Measured]] = {}
    for each in series:
        kept = each.rows & ~np.isnan(values := numbers[each.key])
        known = [numbers[key][kept] for key in layout.axis_keys.values()]
        points = np.column_stack([*known, *(np.full(kept.sum(), x) for x in each.place)])
        noise = numbers[noises[each.key]] if each.key in noises else np.full(kept.size, np.nan)
        if np.iscomplexobj(points) or np.iscomplexobj(noise):
            raise InputError("A time, a place or an uncertainty is complex. Give real ones.")
        found = Measured(points, values[kept], noise[kept], table.rows[kept])
        parts.setdefault(each.field, []).extend([found] * bool(kept.any()))
    whole = {f: Measured(*map(np.concatenate, zip(*x, strict=True))) for f, x in parts.items() if x}
    if not whole:
        raise InputError("It has no values. Fill in a column for at least one field.")
    if (count := sum(x.values.size for x in whole.values())) > MAX_OBSERVATIONS:
        raise _too_many(count)
    notes = [*table.notes, *layout.notes]
    if table.has_dates(layout.axis_keys["t"]):
        notes.append("The times are in seconds, and dates count from the earliest.")
    if unread := [key for key in layout.free if key not in wanted and table.has_numbers(key)]:
        notes.append(f"These columns are not read: {listed(unread)}.")
    return {field: whole[field] for field in fields if field in whole}, notes


def _too_many(count: int) -> InputError:
    return InputError(
        f"It has {count:,} values, and the limit is {MAX_OBSERVATIONS:,}. Average them, or take a "
        "sample with --count (count= in load_observations)."
    )


def _how_to_choose(name: str) -> str:
    flag = f"--{name}-key" if name in AXIS_NAMES else "--field"
    return f"Choose with {flag} (columns= in load_observations)."


class _Series(NamedTuple):
    key: str  # The column with its values.
    field: str
    place: tuple[float, ...]  # Empty if columns give it.
    rows: np.ndarray  # Which rows belong to it.


class _Layout:
    def __init__(self, table: Table, axes: Sequence[str], fields: Sequence[str]) -> None:
        self._table, self._axes, self._fields = table, axes, fields
        self._all = np.ones(table.rows.size, bool)
        self.free = [key for key in table.columns if key.lower() not in _NOT_VALUES]
        self.notes: list[str] = []
        self._named: dict[str, str] = {}
        # The command's flags know the axes as x, y and z, and a single field as u.
        aliases = dict(zip(AXIS_NAMES, axes, strict=False))
        aliases |= {"u": fields[0]} if len(fields) == 1 else {}
        for name, key in table.keys.items():
            name = name if name in (*axes, *fields) else aliases.get(name, name)
            if name not in (*axes, *fields):
                raise InputError(f"A column is given for {name!r}, which is no axis or field.")
            self._named[name] = find_key(key, list(table.columns))
        self._named |= match_columns(
            [name for name in (*axes, *fields) if name not in self._named],
            [key for key in self.free if "=" not in key and key not in self._named.values()],
            self._resembling,
            _how_to_choose,
        )
        self.free = [key for key in self.free if key not in self._named.values()]
        if "t" not in self._named:
            raise self._lacking("t", "Name it with --t-key (columns= in load_observations).")
        self.axis_keys = {"t": self._named["t"]}

    def series(self, sensors: Mapping[str, Sensor]) -> list[_Series]:
        has_places = all(axis in self._named for axis in self._axes)
        if not sensors and has_places:
            self.axis_keys = {axis: self._named[axis] for axis in self._axes}
            return self._by_field()
        if not (sensors := sensors or self._sensors_in_header()):
            raise self._lacking(
                next(axis for axis in self._axes if axis not in self._named),
                "If each column is a sensor, give their places, as in --sensor "
                f"{(self.free or ['T1'])[0]}=0.1 (sensors= in Python). Or name the column with "
                "--x-key (columns= in load_observations).",
            )
        if label := self._labels(_SENSOR_COLUMNS):
            return self._by_label(label, sensors)
        keys = {name: find_key(name, list(self._table.columns)) for name in sensors}
        return [
            _Series(keys[name], self._field_of(name, sensor), sensor.place, self._all)
            for name, sensor in sensors.items()
        ]

    def noise_of(self, series: _Series) -> str | None:
        """The column for this one, else for its field, else for all."""
        for name in map(re.escape, (bare(series.key), series.field, "")):
            pattern = re.compile(rf"{name}[ _-]?(?i:{_NOISE})|(?i:{_NOISE})[ _-]?{name}")
            if found := [key for key in self.free if pattern.fullmatch(bare(key))]:
                if len(found) > 1:
                    raise several_could_be("the uncertainty", found, "Keep one.")
                return found[0]
        return None

    def _by_field(self) -> list[_Series]:
        named = [
            _Series(self._named[f], f, (), self._all) for f in self._fields if f in self._named
        ]
        if named:
            return named
        is_noise = re.compile(rf"(?:.*[ _-])?(?:{_NOISE})|(?:{_NOISE})[ _-].*", re.IGNORECASE)
        label = self._labels(_FIELD_COLUMNS)
        keys = [key for key in self.free if not is_noise.fullmatch(bare(key))]
        keys = [key for key in keys if self._table.has_numbers(key)]
        keys = [key for key in keys if bare(key) == "T" or not is_time(key)]
        keys = [key for key in keys if bare(key).lower() not in _SENSOR_COLUMNS]
        if len(keys) != 1 or (label is None and len(self._fields) > 1):
            remedy = f"Name it with --field {self._fields[0]}=… (columns= in load_observations)."
            raise self._lacking(" or ".join(self._fields), remedy)
        if label is None:
            self.notes.append(f"The column {keys[0]} is taken for {self._fields[0]}.")
            return [_Series(keys[0], self._fields[0], (), self._all)]
        rows = self._rows_by_label(label, self._fields, "is no field of the equation")
        return [_Series(keys[0], field, (), own) for field, own in rows.items()]

    def _by_label(self, label: str, sensors: Mapping[str, Sensor]) -> list[_Series]:
        rows = self._rows_by_label(label, list(sensors), "has no place. Give it with --sensor")
        return [
            each._replace(place=sensors[name].place, rows=each.rows & own)
            for each in self._by_field()
            for name, own in rows.items()
        ]

    def _rows_by_label(self, key: str, names: Sequence[str], fault: str) -> dict[str, np.ndarray]:
        labels = np.array([str(cell).strip() for cell in self._table.columns[key]])
        for row in np.flatnonzero(~np.isin(labels, names))[:1]:
            where = f"{self._table.row_word} {self._table.rows[row]}"
            raise InputError(f"In {where}, the {key} {str(labels[row])!r} {fault}.")
        return {name: labels == name for name in names}

    def _labels(self, names: Sequence[str]) -> str | None:
        """The column that says what each row is about, if there is one."""
        keys = (key for name in names for key in self._table.columns if bare(key).lower() == name)
        found = next((x for x in keys if x.lower() != "id" or not self._table.has_numbers(x)), None)
        self.free = [key for key in self.free if key != found]
        return found

    def _sensors_in_header(self) -> dict[str, Sensor]:
        """From names such as "T (x=0.25)". A bare number might only count the sensors."""
        found = {}
        for key in self._table.columns:
            places = [re.search(rf"(?<![^\W_]){a} ?= ?({_NUMBER})", key) for a in self._axes[1:]]
            if all(places) and not re.search(rf"(?<![^\W_])(?i:{_NOISE})(?![^\W_])", key):
                first = re.split(r"[\W_]", key)[0]
                place = tuple(float(x[1]) for x in places if x)
                found[key] = Sensor(place, first if first in self._fields else None)
        return found

    def _field_of(self, name: str, sensor: Sensor) -> str:
        if sensor.field is None and len(self._fields) > 1:
            raise InputError(
                f"The sensor {name} could measure any of {listed(self._fields)}. Say which, as in "
                f"--sensor {name}={self._fields[0]}@0.1, or {{'field': …, 'x': …}} in Python."
            )
        return sensor.field or self._fields[0]

    def _resembling(self, name: str, keys: list[str]) -> list[str]:
        if name == "t":
            # A log often has both a clock and the seconds since its start. The seconds then count.
            timed = [x for x in keys if is_time(x)]
            timed = [x for x in timed if bare(x) != "T"] or timed
            return [x for x in timed if not self._table.has_dates(x)] or timed
        is_axis = name in self._axes
        if self._table.solution is not None and is_axis:
            return [x for x in keys if x == AXIS_NAMES[self._axes.index(name)]]
        return [
            x
            for x in keys
            if bare(x).lower() == name.lower() or (is_axis and axis_named(x) == name)
        ]

    def _lacking(self, name: str, remedy: str) -> InputError:
        has = listed(list(self._table.columns))
        return InputError(f"It has no column for {name}, among {has}. {remedy}")
