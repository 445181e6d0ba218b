"""The quadrature and the volume element that a file's coordinates call for."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..equations import AXIS_NAMES
from ..grids import Array, AxisRule, Solution, VolumeElement, rule_for, rule_of_edges
from ._names import bare

_RADII = ("r", "rr", "radius")
_ELEMENTS = {
    "cylinder": ("2*pi*{}", lambda r: 2 * np.pi * r),
    "sphere": ("4*pi*{}^2", lambda r: 4 * np.pi * r**2),
    "latitude": ("cos(pi/180*{})", lambda degrees: np.cos(np.radians(degrees))),
}


class Coordinate(NamedTuple):
    """An axis, with what the file says of it."""

    key: str
    values: np.ndarray
    unit: str = ""
    edges: np.ndarray | None = None  # Increasing, and one more than the values.
    is_periodic: bool = False
    # "cylinder" or "sphere" for a radius, "latitude", "longitude", or "stored" if the file holds
    # any volume element as numbers.
    geometry: str | None = None


def declared_rule(coordinate: Coordinate) -> AxisRule | None:
    """For increasing values. None if the file leaves it open."""
    x = coordinate.values
    if coordinate.edges is not None:
        return rule_of_edges(coordinate.edges)
    step = np.diff(x)
    circles = coordinate.geometry == "longitude" and np.allclose(step, 360 / x.size, rtol=1e-3)
    if coordinate.is_periodic or circles:
        return rule_for("periodic", x)
    if coordinate.geometry == "latitude" and x[0] - step[0] < -90 and x[-1] + step[-1] > 90:
        if x[0] == -90 and x[-1] == 90:
            return rule_for("nodes", x)
        return rule_of_edges(np.array([-90, *(x[1:] + x[:-1]) / 2, 90]))
    return None


def volume_element(space: Sequence[Coordinate], notes: list[str]) -> VolumeElement | None:
    """That of a radius or a latitude. One that is only named like it gets a note."""
    keys = [bare(coordinate.key).lower() for coordinate in space]
    for position, (key, coordinate) in enumerate(zip(keys, space, strict=True)):
        name, geometry, x = AXIS_NAMES[position + 1], coordinate.geometry, coordinate.values
        if geometry is None and key in _RADII and {*keys} == {key, "z"}:
            geometry = "cylinder"
        is_possible = np.abs(x).max() <= 90 if geometry == "latitude" else x[0] >= 0
        if geometry in _ELEMENTS and is_possible:
            form, function = _ELEMENTS[geometry]
            kind = "latitude" if geometry == "latitude" else f"the radius of a {geometry}"
            notes.append(
                f"{coordinate.key} is {kind}, so the integrals have the weight "
                f"{form.format(name)}. For another, give --weight."
            )
            shape = [-1 if k == position else 1 for k in range(len(space))]
            values = function(x)
            if geometry == "sphere" and (edges := coordinate.edges) is not None:
                values = 4 / 3 * np.pi * np.diff(edges**3) / np.diff(edges)  # Each shell's mean.
            return VolumeElement(values.reshape(shape), form.format(name))
        if geometry != "stored" and key in (*_RADII, "lat", "latitude"):
            usual = f"{name} or {name}^2" if key in _RADII else f"cos(pi/180*{name})"
            notes.append(
                f"{coordinate.key} is taken as Cartesian, since the file does not say otherwise. "
                f"If it is not, train with --weight, such as {usual}."
            )
    return None


def stored_element(solution: Solution, volumes: Array, notes: list[str]) -> VolumeElement | None:
    """What a file's own cell volumes add to the solution's quadrature, if anything."""
    values = volumes / solution.weight
    if np.allclose(values[(slice(1, -1),) * values.ndim], 1, rtol=1e-4, atol=0):
        return None
    notes.append("The integrals use the file's own cell volumes.")
    return VolumeElement(values, None)
