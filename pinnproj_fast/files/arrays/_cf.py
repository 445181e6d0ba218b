"""What the CF conventions' attributes say of axes, times, cells and stored values."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._errors import InputError
from .._geometry import Coordinate
from .._names import axis_named, unit_in
from ._catalog import Entry

_EAST, _NORTH = (re.compile(rf"degrees?_?{x[0]}({x[1:]})?") for x in ("east", "north"))
_PRESSURES = ("pa", "hpa", "kpa", "mb", "mbar", "millibar", "millibars", "bar", "dbar", "decibar")
_STANDARD_AXES = {"projection_x_coordinate": "x", "projection_y_coordinate": "y"}
_STANDARD_AXES |= {"grid_longitude": "x", "grid_latitude": "y"}
_SECONDS = {
    **dict.fromkeys(("nanosecond", "ns"), 1e-9),
    **dict.fromkeys(("microsecond", "microsec", "us"), 1e-6),
    **dict.fromkeys(("millisecond", "millisec", "msec", "ms"), 1e-3),
    **dict.fromkeys(("second", "sec", "s"), 1.0),
    **dict.fromkeys(("minute", "min"), 60.0),
    **dict.fromkeys(("hour", "hr", "h"), 3600.0),
    **dict.fromkeys(("day", "d"), 86400.0),
}
_USUAL_CALENDARS = ("", "standard", "gregorian", "proleptic_gregorian")
_UNWRITTEN = np.float32(9.969209968386869e36)  # NetCDF's default fill value.


def declared_axis(key: str, entry: Entry) -> str | None:
    """Units tell the axis only of a coordinate variable: a field may be a pressure too."""
    standard = entry.text("standard_name")
    if axis := axis_named(entry.text("axis") or standard) or _STANDARD_AXES.get(standard):
        return axis
    unit = entry.text("units").lower()
    if entry.rank <= 1 and " since " in unit:
        return "t"
    if _EAST.fullmatch(unit) or _NORTH.fullmatch(unit):
        return "x" if _EAST.fullmatch(unit) else "y"
    is_vertical = unit in _PRESSURES or entry.text("positive").lower() in ("up", "down")
    return "z" if is_vertical and entry.dimensions == (key.rpartition("/")[2],) else None


def auxiliary_keys(entries: Mapping[str, Entry]) -> set[str]:
    """Those that describe other arrays, and so are no fields."""
    names = {key for key in entries if key.endswith(("_bnds", "_bounds"))}
    for key, entry in entries.items():
        for attribute in ("bounds", "climatology", "coordinates", "ancillary_variables"):
            names |= {_beside(key, name) for name in entry.text(attribute).split()}
        names |= {*measures_of(key, entry)}
    return names


def measures_of(key: str, entry: Entry) -> list[str]:
    """The keys of a field's cell areas and volumes."""
    names = re.split(r"(?:area|volume):", entry.text("cell_measures"))[1:]
    return [_beside(key, name.strip()) for name in names]


def coordinate_of(
    name: str, key: str, values: np.ndarray, entries: Mapping[str, Entry], notes: list[str]
) -> Coordinate:
    """The axis ``name``, from the values of the array ``key`` if there is one."""
    entry = entries.get(key) or Entry.of(values)
    unit = entry.text("units") or unit_in(key)
    if name == "t":
        if unit.startswith("day as %Y%m%d") and entry.text("calendar") in _USUAL_CALENDARS:
            values = _dates_in_digits(key, values)
        return _time(key, values, unit, entry.text("dtype").startswith("timedelta"), notes)
    geometry, standard = entry.geometry, entry.text("standard_name")
    for kind, form in (("longitude", _EAST), ("latitude", _NORTH)):
        is_named = standard.endswith(kind) or (
            unit.startswith("deg") and key.lower() in (kind, kind[:3])
        )
        if form.fullmatch(unit.lower()) or (is_named and not unit.startswith("rad")):
            geometry, unit = kind, "degrees"
    bounds = entries.get(_beside(key, entry.text("bounds") or f"{key.rpartition('/')[2]}_bnds"))
    edges = None if bounds is None else _edges(key, bounds, values.size, notes)
    return Coordinate(key, values, unit, edges, entry.is_periodic, geometry)


def _time(
    key: str, values: np.ndarray, unit: str, is_duration: bool, notes: list[str]
) -> Coordinate:
    """A writer picks the unit of dates as it likes, so they all become seconds."""
    step, _, origin = unit.partition(" since ")
    seconds = _SECONDS.get(step.lower(), _SECONDS.get(step.lower().removesuffix("s")))
    if values.dtype.kind in "Mm":
        is_date = values.dtype.kind == "M"
        notes.append(f"{key} is read in seconds{f' since {values.min()}' * is_date}.")
        start = values.min() if is_date else np.timedelta64(0, "s")
        return Coordinate(key, (values - start) / np.timedelta64(1, "s"))
    if seconds is None or seconds == 1 or not (origin or is_duration):
        return Coordinate(key, values, unit)
    since = " since the first frame" * bool(origin)
    notes.append(f"{key} is stored in {unit}, and is read in seconds{since}.")
    counted = (values - values.min() if origin else values).astype(np.float64)
    return Coordinate(key, counted * seconds if seconds > 1 else counted / round(1 / seconds))


def _dates_in_digits(key: str, values: np.ndarray) -> np.ndarray:
    """CDO's absolute times, such as 20200131.75. As plain numbers they jump at a month's end."""
    try:
        days = [f"{x // 10000:04}-{x // 100 % 100:02}-{x % 100:02}" for x in map(int, values)]
        dates = np.array(days, "datetime64[s]")
    except (ValueError, OverflowError):
        raise InputError(f"{key} is not all dates, as its units say. Mend it.") from None
    return dates + np.rint(86400 * (values % 1)).astype("timedelta64[s]")


def _edges(key: str, bounds: Entry, count: int, notes: list[str]) -> np.ndarray | None:
    if bounds.shape in ((count, 2), (2, count)):
        pairs = bounds.whole().astype(np.float64)
        low, high = np.sort(np.sort(pairs if len(pairs) == count else pairs.T, axis=1), axis=0).T
        if (high > low).all() and (np.abs(low[1:] - high[:-1]) <= 1e-3 * (high - low)[1:]).all():
            return np.append(low, high[-1])
    notes.append(f"The bounds of {key} are not those of adjoining cells, so they are not used.")
    return None


def unpack(values: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    """Missing and packed values, for arrays that do not come through NetCDF's library."""
    if values.dtype.kind not in "fiu":
        return values
    stored = values.dtype
    missing = values == _UNWRITTEN if stored.kind == "f" and stored.itemsize > 2 else False
    for name in attributes.keys() & {"_FillValue", "missing_value"}:
        missing = missing | np.isin(values, np.asarray(attributes[name]).astype(stored))

    def first(name: str, default: float) -> np.float64:
        return np.float64(np.ravel(attributes.get(name, default))[0])

    usual = first("valid_min", -np.inf), first("valid_max", np.inf)
    low, high = np.ravel(attributes.get("valid_range", usual)).astype(float)
    if stored.kind == "i" and "true" in str(attributes.get("_Unsigned")).lower():
        values = values.astype(f"u{stored.itemsize}")
        low, high = (x + 256**stored.itemsize * (x < 0) for x in (low, high))
    missing = missing | (values < low) | (values > high)
    if not (missing.any() or attributes.keys() & {"scale_factor", "add_offset"}):
        return values
    return np.where(missing, np.nan, values * first("scale_factor", 1) + first("add_offset", 0))


def _beside(key: str, name: str) -> str:
    """The key of an array that another in its group names."""
    return key[: key.rfind("/") + 1] + name
