"""From arrays in a known order to a solution: spare points, directions and quadrature."""

from collections.abc import Callable, Mapping

import numpy as np

from .._errors import InputError
from ..equations import AXIS_NAMES
from ..grids import Array, Solution, grid_kinds, rules_of, set_element, solution_of_frames
from ._fields import name_fields
from ._geometry import Coordinate, declared_rule, stored_element, volume_element
from ._numbers import missing_codes
from ._request import Request

_PLAIN_UNITS = ("", "1", "-", "s", "sec", "second", "seconds", "m", "meter", "meters", "metre")


def assemble(
    axes: Mapping[str, Coordinate],
    found: Mapping[str, np.ndarray],
    request: Request,
    shorten: Callable[[str], str] = str,
    volumes: np.ndarray | None = None,
) -> Solution:
    """Each field runs along ``axes``, time first. An axis may have one entry too many."""
    notes, fields = request.notes, name_fields(found, request, shorten)
    u = np.stack(list(fields.values()), axis=-1)
    kinds, coordinates = ["", *grid_kinds(request.grid, len(axes) - 1)], []
    for position, (name, given) in enumerate(axes.items()):
        coordinate = given._replace(values=_real_axis(name, given.values))
        if coordinate.values.size > u.shape[position]:
            coordinate = _without_spare(name, coordinate, kinds[position], notes)
        if (np.diff(x := coordinate.values) <= 0).any():
            order = np.argsort(x, kind="stable")
            coordinate, u = coordinate._replace(values=x[order]), u.take(order, position)
            if position and volumes is not None:
                volumes = volumes.take(order, position - 1)
            notes.append(f"{name} was put in increasing order.")
        for repeated in coordinate.values[1:][np.diff(coordinate.values) == 0]:
            raise InputError(f"Its axis {name} has {repeated:g} twice. Remove one of the two.")
        if coordinate.unit.lower() not in _PLAIN_UNITS:
            notes.append(f"{coordinate.key} is in {coordinate.unit}, and is not converted.")
        coordinates.append(coordinate)
    if tuple(axes) != (names := AXIS_NAMES[: len(axes)]):
        notes.append(
            f"The axes {', '.join(x.key for x in coordinates)} are now {', '.join(names)}."
        )
    time, *space = coordinates
    for code in missing_codes("It", u, request.missing):
        u = np.where(u == code, np.nan, u)
    _require_finite(u, [x.values for x in coordinates], list(fields))
    values = u if len(fields) > 1 else u[..., 0]
    solution = solution_of_frames(
        time.values, [x.values for x in space], values, [*fields], kinds[1:]
    )
    for position, (coordinate, kind) in enumerate(zip(space, kinds[1:], strict=True)):
        if (rule := declared_rule(coordinate)) is None:
            continue
        if kind in ("auto", rule.kind):
            rules_of(solution)[position] = rule
        else:
            notes.append(f"The file has {coordinate.key} as {rule.kind}, but --grid says {kind}.")
    element = volume_element(space, request)
    if element is None and volumes is not None:
        element = stored_element(solution, volumes, notes)
    doubts = request.weight_doubts * (volumes is None)
    set_element(solution, element, " ".join(doubts) or None)
    solution.notes = [*notes, *doubts]
    return solution


def _without_spare(name: str, given: Coordinate, kind: str, notes: list[str]) -> Coordinate:
    x, spare = given.values, f"{name} has one entry more than the data"
    if name == "t" or kind == "periodic":
        notes.append(f"{spare}. Its last, {x[-1]:g}, is dropped.")
        return given._replace(values=x[:-1], edges=None)
    if kind == "nodes":
        raise InputError(
            f"{spare}, so its entries cannot be the nodes. Give --grid cells if they are the "
            "cells' edges, or --grid periodic if the last repeats the first."
        )
    other = " If its last only repeats the first, give --grid periodic." * (kind == "auto")
    notes.append(f"{spare}, so it is taken for the cells' edges.{other}")
    return given._replace(values=(x[1:] + x[:-1]) / 2, edges=np.sort(x))


def _real_axis(name: str, given: np.ndarray) -> Array:
    if np.iscomplexobj(given) and not given.imag.any():
        given = given.real
    if given.dtype.kind not in "fiu" or not np.isfinite(given).all():
        raise InputError(f"Its axis {name} has missing values, or is not real numbers. Mend it.")
    return given.astype(np.float64)


def _require_finite(u: np.ndarray, axes: list[Array], fields: list[str]) -> None:
    missing = ~np.isfinite(u)
    if missing.any():
        *index, field = np.unravel_index(missing.argmax(), u.shape)
        triples = zip(AXIS_NAMES, axes, index, strict=False)
        place = ", ".join(f"{name} = {x[i]:g}" for name, x, i in triples)
        other = " Or leave that field out with --field." * (len(fields) > 1)
        raise InputError(
            f"It has {missing.sum():,} missing values (marked as such, NaN or infinite), the first "
            f"in {fields[field]} at {place}. Fill them in, or cut that part off.{other}"
        )
