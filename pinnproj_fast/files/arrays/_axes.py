"""Which of a file's arrays could be each axis."""

import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from ..._errors import InputError
from ...equations import AXIS_NAMES
from .._names import axis_loosely_named, axis_named, bare, find_key, several_could_be
from .._request import Request
from ._catalog import Entry
from ._cf import declared_axis

# How sure it is that an array is an axis.
LOOSE, NAMED, EXACT, GIVEN = range(4)
_MOST_CANDIDATES = 6
_SAMPLES = re.compile(
    r"n?_?(sample|member|ens(emble)?|reali[sz]ation|run|traj(ector(y|ies))?|batch|case|seed|number"
    r"|sim(ulation)?|trial)s?(_\w+)?"
)
_COMPONENTS = re.compile(r"n?_?(comp(onent)?|field|var(iable)?|channel|species|vector)s?")


class Axis(NamedTuple):
    key: str
    values: np.ndarray
    certainty: int
    dimension: str | None = None
    mesh: tuple[tuple[int, ...], int] | None = None  # A mesh's shape, and along which it varies.
    copies: tuple[str, ...] = ()  # Other arrays with the same coordinates.


Candidates = Mapping[str, list[Axis]]  # For each of t, x, y and z.


def keys_of(axes: Mapping[str, Axis]) -> set[str]:
    """Those of all the arrays that hold the axes' coordinates."""
    return {key for axis in axes.values() for key in (axis.key, *axis.copies)}


def counts(values: np.ndarray) -> bool:
    return values.dtype.kind in "fiu" and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def role_named(name: str) -> str | None:
    """Whether a dimension's name says that it runs over samples or over fields."""
    plain = bare(name).lower()
    return (
        "sample" if _SAMPLES.fullmatch(plain) else "field" if _COMPONENTS.fullmatch(plain) else None
    )


def candidate_axes(entries: Mapping[str, Entry], request: Request) -> Candidates:
    given = {a: find_key(k, list(entries)) for a, k in request.keys.items() if isinstance(k, str)}
    found: dict[str, list[Axis]] = {name: [] for name in AXIS_NAMES}
    for key, entry in entries.items():
        name = declared_axis(key, entry) or axis_named(key)
        certainty = LOOSE if name is None else EXACT if key == name else NAMED
        if name is None and entry.rank == 1:
            name = axis_loosely_named(key)
        if name is None or name in request.keys or key in request.fields.values():
            continue
        # --y-key x says that y has the coordinates of x, which is then still an axis too.
        is_taken = key in given.values() and (name != "x" or key == given.get("t"))
        if not is_taken and (axis := as_axis(key, entry, certainty, name == "t")):
            _add(found[name], axis)
    dimensions = [name for entry in entries.values() for name in entry.dimensions or ()]
    for name, key in request.keys.items():
        if name not in given:
            along = next(
                (x for x in dimensions if name in (axis_named(x), axis_loosely_named(x))), None
            )
            found[name] = [Axis(name, np.ravel(key), GIVEN, along)]
        elif axis := as_axis(given[name], entries[given[name]], GIVEN, name == "t"):
            found[name] = [axis]
        else:
            raise InputError(f"{given[name]} is not a row of coordinates. Change --{name}-key.")
    if not any(found[name] for name in AXIS_NAMES[1:]):  # Some dimension must be space.
        times = {axis.key for axis in found["t"]}
        for key, entry in entries.items():
            is_free = entry.dimensions == (bare(key),) and key not in times and not role_named(key)
            if is_free and (axis := as_axis(key, entry, LOOSE, False)):
                found["x"].append(axis)
    for name, axes in found.items():
        if len(axes) > _MOST_CANDIDATES:
            raise several_could_be(name, [axis.key for axis in axes])
    return found


def curved_meshes(entries: Mapping[str, Entry], names: Collection[str]) -> list[str]:
    """Arrays that are named like one of those axes, but vary along several dimensions."""
    return [
        key
        for key, entry in entries.items()
        if entry.rank > 1
        and (declared_axis(key, entry) or axis_named(key)) in names
        and as_axis(key, entry, NAMED, False) is None
    ]


def _add(axes: list[Axis], new: Axis) -> None:
    """A row and a mesh of the same coordinates are one axis. Meshes that disagree tell no order."""
    for k, old in enumerate(axes):
        if old.dimension == new.dimension and np.array_equal(old.values, new.values):
            first, second = (old, new) if old.certainty >= new.certainty else (new, old)
            meshes = {axis.mesh for axis in (old, new) if axis.mesh}
            mesh = meshes.pop() if len(meshes) == 1 else None
            axes[k] = first._replace(mesh=mesh, copies=(*old.copies, second.key))
            return
    axes.append(new)


def as_axis(key: str, entry: Entry, certainty: int, is_time: bool) -> Axis | None:
    """A row of coordinates, or a mesh that varies along one dimension."""
    is_one_frame = is_time and entry.shape == (1,) and entry.dimensions is not None
    if 0 in entry.shape or not (entry.rank or is_one_frame):
        return None
    if entry.rank > 1:  # Most fields show in their first lines that they are no mesh.
        corner = entry.read(tuple(slice(2) for _ in entry.shape))
        if corner.dtype.kind not in "fiuc" or len(_varying(corner)) > 1:
            return None
    whole = entry.whole()
    varying = _varying(whole) if entry.rank > 1 else [int(np.argmax(entry.shape))]
    if len(varying) != 1:
        return None
    (along,) = varying
    values = np.moveaxis(whole, along, -1).reshape(-1, entry.shape[along])[0]
    dimension = entry.dimensions[along] if entry.dimensions else None
    return Axis(key, values, certainty, dimension, (entry.shape, along) if entry.rank > 1 else None)


def _varying(values: np.ndarray) -> list[int]:
    """The dimensions along which it changes by more than rounding."""
    long = [k for k, length in enumerate(values.shape) if length > 1]
    changes = {k: np.abs(np.diff(values, axis=k)).max() for k in long}
    return [k for k, change in changes.items() if not change * 1e6 <= max(changes.values())]
