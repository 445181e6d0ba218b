"""From arrays in a known order to a solution: edges, spare times, directions and parts."""

import re
from collections.abc import Mapping

import numpy as np

from .._errors import InputError
from ..equations import AXIS_NAMES
from ..grids import Array, Solution, rule_of_edges, rules_of
from ._request import Request, bare, find_key

_NEGLIGIBLE = 1e-6  # An imaginary part below this share of the field is an FFT's rounding.
_REAL_PART = re.compile(r"^(?:re|real)(?![a-z])|(?<![a-z])(?:re|real)$")


def assemble(
    axes: Mapping[str, np.ndarray], fields: Mapping[str, np.ndarray], request: Request
) -> Solution:
    """Each field runs along ``axes``, time first. An axis may have one entry too many."""
    notes, fields = request.notes, _name_fields(_join_parts(fields), request)
    u = np.stack(list(fields.values()), axis=-1)
    coords, edges = [], {}
    for position, (name, given) in enumerate(axes.items()):
        x = _real_axis(name, given)
        if name == "t" and x.size > len(u):
            notes.append(
                f"t has one entry more than there are frames. Its last, {x[-1]:g}, is dropped."
            )
            x = x[:-1]
        elif x.size > u.shape[position]:
            notes.append(f"{name} has one entry more than the data, so it holds the cells' edges.")
            edges[position - 1], x = np.sort(x), (x[1:] + x[:-1]) / 2
        if (np.diff(x) <= 0).any():
            order = np.argsort(x, kind="stable")
            x, u = x[order], u.take(order, position)
            notes.append(f"{name} was put in increasing order.")
        for repeated in x[1:][np.diff(x) == 0]:
            raise InputError(f"Its axis {name} has {repeated:g} twice. Remove one of the two.")
        coords.append(x)
    if tuple(axes) != AXIS_NAMES[: len(axes)]:
        notes.append(f"The axes {', '.join(axes)} are now {', '.join(AXIS_NAMES[: len(axes)])}.")
    _require_finite(u, dict(zip(axes, coords, strict=True)), list(fields))
    if np.iscomplexobj(u) and np.abs(u.imag).max() <= _NEGLIGIBLE * np.abs(u.real).max():
        notes.append("The imaginary part is only rounding, and is dropped.")
        u = u.real
    values = u if len(fields) > 1 else u[..., 0]
    solution = Solution(coords[0], coords[1:], values, fields=list(fields), grid=request.grid)
    for position, bounds in edges.items():
        rules_of(solution)[position] = rule_of_edges(bounds)
    solution.notes = notes
    return solution


def _real_axis(name: str, given: np.ndarray) -> Array:
    if np.iscomplexobj(given) and not given.imag.any():
        given = given.real
    if given.dtype.kind not in "fiu" or not np.isfinite(given).all():
        raise InputError(f"Its axis {name} has missing values, or is not real numbers. Mend it.")
    return given.astype(np.float64)


def _join_parts(fields: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """``u_real`` and ``u_imag``, or ``Re(u)`` and ``Im(u)``, are one complex field."""
    joined, keys = dict(fields), {key.lower(): key for key in fields}
    for lower, key in keys.items():
        partner = _REAL_PART.sub(lambda part: "im" if part[0] == "re" else "imag", lower)
        if partner != lower and partner in keys:
            name = _REAL_PART.sub("", lower).strip("_() ") or "u"
            joined[name] = joined.pop(key) + 1j * joined.pop(keys[partner])
    return joined


def _name_fields(fields: dict[str, np.ndarray], request: Request) -> dict[str, np.ndarray]:
    if request.fields:
        return {name: fields[find_key(key, list(fields))] for name, key in request.fields.items()}
    if len(fields) == 1:
        return {"u": next(iter(fields.values()))}
    request.notes.append(f"It has the fields {', '.join(fields)}. Choose among them with --field.")
    short = {bare(key): values for key, values in fields.items()}
    return short if len(short) == len(fields) else fields


def _require_finite(u: np.ndarray, axes: Mapping[str, Array], fields: list[str]) -> None:
    missing = ~np.isfinite(u)
    if missing.any():
        *index, field = np.unravel_index(missing.argmax(), u.shape)
        place = ", ".join(f"{a} = {x[i]:g}" for (a, x), i in zip(axes.items(), index, strict=True))
        raise InputError(
            f"It has {missing.sum():,} missing values (NaN or infinite), the first in "
            f"{fields[field]} at {place}. Fill them in, or cut that part off."
        )
