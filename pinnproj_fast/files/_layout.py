"""Which of a table's columns are the axes, the fields, the sensors and the uncertainties."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._errors import Faults, InputError
from ..equations import AXIS_NAMES
from ._names import axis_named, bare, find_key, listed, match_columns, may_be_time, several_could_be
from ._table import Table, factorise, on_rows
from .times import is_stamp, time_columns

_NOISE = r"sigma|σ|noise|std|stdev|stddev|sd|uncertainty|unc|error|err"
_SENSOR_COLUMNS = ("sensor", "probe", "station", "channel", "id", "name", "sensor_id")
_SITES = r"(?i)(station|site)([ _]?(id|no|name))?"
_FIELD_COLUMNS = ("field", "variable", "quantity")
_NOT_VALUES = re.compile(r"(?i)index|id|row|record|unnamed: 0|\[column \d+\]")
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\d.]|,\d)"


class Sensor(NamedTuple):
    place: tuple[float, ...]
    field: str | None  # None if there is only one.


def _how_to_choose(name: str) -> str:
    flag = f"--{name}-key" if name in AXIS_NAMES else "--field"
    return f"Choose with {flag} (columns= in load_observations)."


class Series(NamedTuple):
    """The readings of one sensor, or of one field."""

    key: str  # The column with its values.
    field: str
    place: tuple[float, ...]  # Empty if columns give it.
    rows: np.ndarray  # The indices of its rows.
    name: str


class Layout:
    def __init__(
        self, table: Table, axes: Sequence[str], fields: Sequence[str], notes: list[str]
    ) -> None:
        self._table, self._axes, self._fields, self._notes = table, axes, fields, notes
        self._all = np.arange(table.rows.size)
        self.free = [key for key in table.columns if not _NOT_VALUES.fullmatch(key)]
        self.places: list[str] = []  # The columns of the axes in space, if they give the places.
        self.labels: list[str] = []  # The columns that name each row's sensor or field.
        self._named: dict[str, str] = {}
        # The command's flags know the axes as x, y and z, and a single field as u.
        aliases = dict(zip(AXIS_NAMES, axes, strict=False))
        aliases |= {"u": fields[0]} if len(fields) == 1 else {}
        for name, key in table.keys.items():
            name = name if name in (*axes, *fields) else aliases.get(name, name)
            if name not in (*axes, *fields):
                raise InputError(f"A column is given for {name!r}, which is no axis or field.")
            self._named[name] = find_key(key, list(table.columns), by_position=True)
        self._named |= match_columns(
            [name for name in (*axes, *fields) if name not in self._named],
            [key for key in self.free if "=" not in key and key not in self._named.values()],
            self._resembling,
            _how_to_choose,
        )
        self.free = [key for key in self.free if key not in self._named.values()]

    def times(self, taken: Collection[str] = ()) -> dict[str, str]:
        free = [key for key in self._table.columns if key not in (*taken, *self._named.values())]
        if not (found := time_columns(self._table, free, self._named.get("t"))):
            raise self._lacking("t", "Name it with --t-key (columns= in load_observations).")
        return found

    def series(self, sensors: Mapping[str, Sensor], faults: Faults) -> list[Series]:
        if not sensors and all(axis in self._named for axis in self._axes[1:]):
            self.places = [self._named[axis] for axis in self._axes[1:]]
            return self._by_field()
        if not (sensors := sensors or self._sensors_in_header()):
            raise self._lacking(
                next(axis for axis in self._axes[1:] if axis not in self._named),
                "If each column is a sensor, give their places, as in --sensor "
                f"{(self.free or ['T1'])[-1]}=0.1 (sensors= in Python). Or name the column with "
                "--x-key (columns= in load_observations).",
            )
        if label := self._column_of(sensors):
            self.labels.append(label)
            rows = self._rows_by_label(label, list(sensors), "has no place. Give it with --sensor")
            return [
                each._replace(
                    place=sensors[name].place,
                    name=name,
                    rows=own if each.rows is self._all else np.intersect1d(each.rows, own),
                )
                for each in self._by_field()
                for name, own in rows.items()
            ]
        found = []
        for name, sensor in sensors.items():
            with faults.collected():
                key = find_key(name, list(self._table.columns), by_position=True)
                found.append(
                    Series(key, self._field_of(name, sensor), sensor.place, self._all, key)
                )
        for key in (key for key in self.free if re.fullmatch(_SITES, bare(key))):
            if len(sites := {*self._table.cells(key)} - {""}) > 1:
                faults.append(
                    f"Its column {key} has {listed(sorted(sites))}. Keep the rows of one."
                )
        return found

    def _column_of(self, sensors: Collection[str]) -> str | None:
        """The column whose cells name the sensors, if each row is one reading."""
        for key in (key for key in self._table.columns if key not in self._named.values()):
            cells = {*self._table.cells(key, 5000)}
            is_named = bare(key).lower() in _SENSOR_COLUMNS and not {*sensors} <= {*self.free}
            # A sensor may also be given by its column's position, and any column may hold that.
            if cells & {*sensors} and (
                is_named or cells == {*sensors} or not self._table.has_numbers(key)
            ):
                return key
        return None

    def noise_of(self, series: Series) -> str | None:
        """The column for this one, else for its field, else for all."""
        for name in map(re.escape, (bare(series.key), series.field, "")):
            pattern = re.compile(rf"{name}[ _-]?(?i:{_NOISE})|(?i:{_NOISE})[ _-]?{name}")
            if found := [key for key in self.free if pattern.fullmatch(bare(key))]:
                if len(found) > 1:
                    raise several_could_be("the uncertainty", found, "Keep one.")
                return None if self._is_status(found[0]) else found[0]
        return None

    def _is_status(self, key: str) -> bool:
        """A column called Error is a logger's status if it holds words, or whole numbers and 0."""
        cells = {*self._table.cells(key, 5000)}
        is_flag = all(re.fullmatch(r"-?\d+", cell) for cell in cells) and "0" in cells
        return "err" in key.lower() and (is_flag or not self._table.has_numbers(key))

    def _by_field(self) -> list[Series]:
        keys = {field: self._named[field] for field in self._fields if field in self._named}
        if keys:
            return [Series(key, field, (), self._all, key) for field, key in keys.items()]
        is_noise = re.compile(rf"(?:.*[ _-])?(?:{_NOISE})|(?:{_NOISE})[ _-].*", re.IGNORECASE)
        label = next((key for key in self.free if bare(key).lower() in _FIELD_COLUMNS), None)
        times = self.times().values()
        free = [key for key in self.free if key not in times and not may_be_time(key, is_sure=True)]
        free = [key for key in free if not is_noise.fullmatch(bare(key))]
        free = [key for key in free if bare(key).lower() not in _SENSOR_COLUMNS]
        free = [key for key in free if self._table.has_numbers(key)]
        free = [key for key in free if not any(map(is_stamp, self._table.cells(key, 1)))]
        if len(free) != 1 or (label is None and len(self._fields) > 1):
            remedy = f"Name it with --field {self._fields[0]}=… (columns= in load_observations)."
            raise self._lacking(" or ".join(self._fields), remedy)
        if label is None:
            self._notes.append(f"The column {free[0]} is taken for {self._fields[0]}.")
            return [Series(free[0], self._fields[0], (), self._all, free[0])]
        self.labels.append(label)
        rows = self._rows_by_label(label, self._fields, "is no field of the equation")
        return [Series(free[0], field, (), own, field) for field, own in rows.items()]

    def _rows_by_label(self, key: str, names: Sequence[str], fault: str) -> dict[str, np.ndarray]:
        self.free = [other for other in self.free if other != key]
        labels, index = factorise(self._table.cells(key))
        others = [k for k, label in enumerate(labels) if label not in names]
        shown = listed([repr(labels[k]) for k in others])
        rows = self._table.rows[np.isin(index, others)]
        Faults(on_rows(self._table.row_word, rows, f"the {key} {shown} {fault}.")).raise_all()
        groups = np.split(np.argsort(index, kind="stable"), np.cumsum(np.bincount(index))[:-1])
        found = dict(zip(labels, groups, strict=True))
        return {name: found.get(name, self._all[:0]) for name in names}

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
        if name == "t":  # time_columns looks further, at the cells too.
            return []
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
