"""Fields with one dimension over a mesh's nodes, which have a row of coordinates for each axis."""

from collections.abc import Mapping

import numpy as np

from ..._errors import InputError
from ...equations import AXIS_NAMES
from .._names import listed
from .._request import Request
from .._scattered import NotAGrid, onto_grid, spanning_axes
from ._axes import LOOSE, Axis, Candidates


def unfold_nodes(
    axes: Mapping[str, Axis],
    candidates: Candidates,
    fields: dict[str, np.ndarray],
    request: Request,
) -> tuple[dict[str, Axis], dict[str, np.ndarray]]:
    """The fields run along ``axes``. Their nodes are put on the grid that they fill."""
    for position, (name, axis) in enumerate(axes.items()):
        beside = {
            other: x
            for other in AXIS_NAMES[1:]
            for x in candidates[other]
            if name != "t" and other not in axes and _runs_beside(x, axis)
        }
        if not beside:
            continue
        steps = np.diff(axis.values)
        has_spare = any(u.shape[position] < axis.values.size for u in fields.values())
        if (steps > 0).all() or (steps < 0).all() or has_spare or request.axes:
            if keys := [x.key for x in beside.values() if x.certainty > LOOSE]:
                request.notes.append(
                    f"The values are read along {axis.key} alone, though {listed(keys)} has as "
                    "many entries. If those are the nodes of a mesh, interpolate onto a grid."
                )
            continue
        stacked = np.moveaxis(np.stack([*fields.values()], axis=-1), position, 0)
        unfolded, values = _onto_their_grid({name: axis, **beside}, stacked, request, [*axes])
        unfolded |= {other: x for other, x in axes.items() if other != name}
        names = sorted(unfolded, key=AXIS_NAMES.index)
        values = values.transpose([values.ndim - 1, *map([*unfolded].index, names)])
        return {x: unfolded[x] for x in names}, dict(zip(fields, values, strict=True))
    return dict(axes), fields


def _runs_beside(other: Axis, axis: Axis) -> bool:
    return (
        (other.certainty > LOOSE or other.dimension is not None)
        and other.mesh is None
        and other.key != axis.key
        and (other.dimension, other.values.size) == (axis.dimension, axis.values.size)
        and all(x.dtype.kind in "fiu" and np.isfinite(x).all() for x in (other.values, axis.values))
    )


def _onto_their_grid(
    nodes: Mapping[str, Axis], values: np.ndarray, request: Request, order: list[str]
) -> tuple[dict[str, Axis], np.ndarray]:
    keys = {name: axis.key for name, axis in nodes.items()}
    points = spanning_axes({name: axis.values for name, axis in nodes.items()}, keys, request)
    described = f"{listed([*keys.values()])} are the coordinates of {len(values):,} nodes"
    try:
        levels, unfolded = onto_grid(points, values)
    except NotAGrid:
        raise InputError(
            f"{described}, which fill no grid. Interpolate the values onto one. To read them along "
            f"{next(iter(keys.values()))} alone, give the order of their dimensions, as in --axes "
            f"{','.join(order)}."
        ) from None
    request.notes.append(f"{described}, which fill a grid.")
    return {name: nodes[name]._replace(values=x) for name, x in levels.items()}, unfolded
