"""The quadrature and the volume element that a file's coordinates call for."""

from collections.abc import Callable, Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from ..equations import AXIS_NAMES
from ..grids import Array, AxisRule, Solution, VolumeElement, rule_for, rule_of_edges
from ._names import bare
from ._request import Request

_RADII = ("r", "rr", "radius")
# For each geometry: what the axis is, and its factor in the volume element.
_ELEMENTS: dict[str, tuple[str, str, Callable[[Array], Array]]] = {
    "cylinder": ("the radius of a cylinder", "2*pi*{}", lambda r: 2 * np.pi * r),
    "sphere": ("the radius of a sphere", "4*pi*{}^2", lambda r: 4 * np.pi * r**2),
    "latitude": ("latitude", "cos(pi/180*{})", lambda degrees: np.cos(np.radians(degrees))),
    "polar": ("a polar radius", "{}", lambda r: r),
    "ball": ("the radius of a ball", "{}^2", np.square),
    "colatitude": ("colatitude", "sin({})", np.sin),
}
# The usual weights of axes that are only named like one of those.
_USUAL = dict.fromkeys(_RADII, "{0} or {0}^2") | {"theta": "sin({0})", "colatitude": "sin({0})"}
_USUAL |= dict.fromkeys(("lat", "latitude"), "cos(pi/180*{0})")


class Coordinate(NamedTuple):
    """An axis, with what the file says of it."""

    key: str
    values: np.ndarray
    unit: str = ""
    edges: np.ndarray | None = None  # Increasing, and one more than the values.
    is_periodic: bool = False
    # One of _ELEMENTS, "longitude", or "stored" if the file holds any volume element as numbers.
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


def volume_element(space: Sequence[Coordinate], request: Request) -> VolumeElement | None:
    """The volume element that the file's radii and latitudes give, or None if it has none.

    An axis that is merely named like a radius or an angle adds to ``request.weight_doubts``.
    """
    keys = [bare(coordinate.key).lower() for coordinate in space]
    kinds, formulas, factors = [], [], []
    for position, (key, coordinate) in enumerate(zip(keys, space, strict=True)):
        name, geometry, x = AXIS_NAMES[position + 1], coordinate.geometry, coordinate.values
        if geometry is None and key in _RADII and {*keys} == {key, "z"}:
            geometry = "cylinder"
        is_possible = np.abs(x).max() <= 90 if geometry == "latitude" else x[0] >= 0
        if geometry in _ELEMENTS and is_possible:
            kind, form, function = _ELEMENTS[geometry]
            values = function(x)
            if geometry == "sphere" and (edges := coordinate.edges) is not None:
                values = 4 / 3 * np.pi * np.diff(edges**3) / np.diff(edges)  # Each shell's mean.
            kinds.append(f"{coordinate.key} is {kind}")
            formulas.append(form.format(name))
            factors.append(values.reshape([-1 if k == position else 1 for k in range(len(space))]))
        elif geometry != "stored" and key in _USUAL:
            request.weight_doubts.append(
                f"The file does not say whether {coordinate.key} is Cartesian. To train, give "
                f"--weight (weight= in Python): {_USUAL[key].format(name)}, or 1 if it is."
            )
    if not factors:
        return None
    formula = "*".join(formulas)
    request.notes.append(
        f"{' and '.join(kinds)}, so the integrals have the weight {formula}. For another, give "
        "--weight."
    )
    return VolumeElement(np.asarray(prod(factors)), formula)


def stored_element(solution: Solution, volumes: Array, notes: list[str]) -> VolumeElement | None:
    """What a file's own cell volumes add to the solution's quadrature, if anything."""
    values = volumes / solution.weight
    if np.allclose(values[(slice(1, -1),) * values.ndim], 1, rtol=1e-4, atol=0):
        return None
    notes.append("The integrals use the file's own cell volumes.")
    return VolumeElement(values, None)
