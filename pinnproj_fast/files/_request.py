"""What the user has said about a file, and how names are recognised where they have not."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from .._errors import InputError, suggestion
from ..equations import MAX_FIELDS
from ..grids import MAX_VALUES

_ALIASES = {
    "t": ("t", "tt", "ts", "time", "times", "validtime"),
    "x": ("x", "xx", "xs", "xc", "lon", "longitude", "pos", "position"),
    "y": ("y", "yy", "ys", "yc", "lat", "latitude"),
    "z": ("z", "zz", "zs", "zc", "lev", "level"),
}
_UNIT = re.compile(r"\s*[(\[].*[)\]]\s*$")
_DECORATION = re.compile(
    r"coordinates?|coords?|grid|mesh|star|values|vals|axis|array|vec|span|cent(?:re|er)s|edges"
    r"|[\W_]"
)


@dataclass(frozen=True)
class Request:
    """What the caller wants from a file.

    Attributes:
        fields: for each wanted field, its key in the file. Empty for all that there are.
        keys: for an axis, its key or its values.
        notes: collects what the reader decides.
    """

    fields: Mapping[str, str]
    keys: Mapping[str, Any]
    axes: Sequence[str] | None
    sample: int | None
    grid: str | Sequence[str]
    decimal: str | None
    notes: list[str] = field(default_factory=list)


def bare(name: str) -> str:
    """A key without its unit and its groups."""
    return _UNIT.sub("", name).strip().rsplit("/", 1)[-1]


def axis_named(name: str) -> str | None:
    """Which axis a key stands for, if any.

    >>> axis_named("Time [s]"), axis_named("grid/x-coordinate"), axis_named("u")
    ('t', 'x', None)
    """
    core = _DECORATION.sub("", bare(name).lower())
    return next((axis for axis, names in _ALIASES.items() if core in names), None)


def find_key(wanted: str, keys: Sequence[str]) -> str:
    for plain in (str, bare, lambda key: bare(key).lower()):
        found = [key for key in keys if plain(key) == plain(wanted)]
        if len(found) == 1:
            return found[0]
    raise InputError(f"It has no {wanted!r}.{suggestion(wanted, keys)} It has: {listed(keys)}.")


def listed(items: Sequence[str]) -> str:
    return ", ".join([*items[:20], *["…"] * (len(items) > 20)]) or "nothing"


def require_room(values: float, fields: int = 1) -> None:
    if fields > MAX_FIELDS:
        raise InputError(f"It has {fields} fields, over the limit of {MAX_FIELDS}. Use --field.")
    if values > MAX_VALUES:
        raise InputError(
            f"It is too large: {values:,.0f} values, and the limit in memory is {MAX_VALUES:,}. "
            "Choose one field with --field, or save fewer frames or a coarser grid."
        )
