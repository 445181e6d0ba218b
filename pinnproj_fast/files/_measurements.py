"""A table's readings, as the points and values of each field."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._errors import Faults, InputError
from ..grids import Array
from ._layout import Layout, Sensor, Series
from ._names import listed
from ._request import require_readings
from ._table import Table
from .times import read_values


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
    faults, notes, series = Faults(table.faults), [*table.notes], list[Series]()
    with faults.collected():
        layout = Layout(table, axes, fields, notes)
        with faults.collected():
            series = layout.series(sensors, faults)
        noises = {x.key: key for x in series if (key := layout.noise_of(x))}
        measured = dict.fromkeys([*(x.key for x in series), *noises.values()])
        times, places = layout.times(measured), layout.places
        t, numbers = read_values(
            table, times, [*places, *measured], notes, layout.labels + places, measured
        )
    faults.raise_all()
    is_chosen = np.full(t.size, table.chosen is None)
    is_chosen[table.chosen if table.chosen is not None else []] = True
    parts: dict[str, list[Measured]] = {field: [] for field in fields}
    for key, field, place, rows, name in series:
        if not (rows := rows[is_chosen[rows] & ~np.isnan(numbers[key][rows])]).size:
            notes.append(f"{name} has no values.")
            continue
        known = [t[rows], *(numbers[x][rows] for x in places)]
        points = np.column_stack([*known, *(np.full(rows.size, x) for x in place)])
        noise = numbers[noises[key]][rows] if key in noises else np.full(rows.size, np.nan)
        if np.iscomplexobj(points) or np.iscomplexobj(noise):
            raise InputError("A time, a place or an uncertainty is complex. Give real ones.")
        parts[field].append(Measured(points, numbers[key][rows], noise, table.rows[rows]))
        require_readings(sum(x.rows.size for own in parts.values() for x in own))
    whole = {f: Measured(*map(np.concatenate, zip(*x, strict=True))) for f, x in parts.items() if x}
    if not whole:
        raise InputError("It has no values. Fill in a column for at least one field.")
    unread = [key for key in layout.free if key not in (*numbers, *times.values())]
    if unread := [key for key in unread if table.has_numbers(key)]:
        notes.append(f"These columns are not read: {listed(unread)}.")
    return whole, notes
