"""Evaluating a model on a grid of any fineness, or at given points, for a file."""

from collections.abc import Mapping, Sequence
from math import prod

import numpy as np
import torch

from .._errors import InputError, require_count
from ..grids import MAX_VALUES, Array, Grid, Prediction, Span, cell_centres
from ..settings import USUAL_TIMES
from ._model import Model, parts_of, trained_range

_POINTS_AT_ONCE = 1 << 20


def predict_on_grid(model: Model, times: Array | None, cells: Sequence[int]) -> Prediction:
    """At the centres of even cells: by default as many as the model's own grid has."""
    parts, trained = parts_of(model), trained_range(model)
    own, (time, *space) = parts.grid, trained.spans
    if len(cells) not in (0, 1, len(space)):
        raise InputError(
            f"--cells has {len(cells)} numbers. Give one, or one for each of {', '.join(own.axes)}."
        )
    counts = [*cells] * len(space) if len(cells) == 1 else cells or own.shape
    counts = [require_count("--cells", count, 3, MAX_VALUES) for count in counts]
    times = np.linspace(*time, USUAL_TIMES) if times is None else np.unique(times)
    _require_room(model, times.size * prod(counts))
    trained.require_inside([torch.from_numpy(times)])
    coords = tuple(map(cell_centres, space, counts))
    edges = tuple(np.linspace(*span, count + 1) for span, count in zip(space, counts, strict=True))
    grid = Grid(coords, tuple(map(np.diff, edges)), _volume_element(own, space, coords), own.axes)
    axes = np.ix_(times, *coords)
    step = max(1, _POINTS_AT_ONCE // prod(counts))
    frames = [
        _evaluate(model, axes[0][k : k + step], *axes[1:]) for k in range(0, times.size, step)
    ]
    named = dict(zip(model.axes, (times, *coords), strict=True))
    return Prediction(named, dict(parts.fields.each(np.concatenate(frames))), grid, edges)


def predict_at(model: Model, points: Mapping[str, Array], times: Array | None) -> Prediction:
    """Points without times of their own are taken at each of ``times``."""
    if ("t" in points) == (times is not None):
        raise InputError(
            "The points have times of their own. Drop --times, or their column t."
            if "t" in points
            else "The points have no times. Add a column t, or give --times."
        )
    count = len(points[model.axes[1]])
    _require_room(model, count * (1 if times is None else times.size))
    if times is not None:
        tiled = {name: np.tile(x, times.size) for name, x in points.items()}
        points = {"t": times.repeat(count), **tiled}
    columns = {name: points[name] for name in model.axes}
    return Prediction(
        columns, dict(parts_of(model).fields.each(_evaluate(model, *columns.values())))
    )


def with_errors(model: Model, prediction: Prediction) -> Prediction:
    """The prediction with each field's estimated error: the model less the true solution."""
    parts, trained = parts_of(model), trained_range(model)
    if parts.error_map is None:
        raise InputError(
            "This model has no map of its error. A fit has none, nor has a run whose error could "
            "not be solved for, or one from an older release. Drop --error, or train again."
        )
    axes = [*prediction.axes.values()]
    axes = axes if prediction.grid is None else [*np.ix_(*axes)]
    for k in np.flatnonzero(trained.periodic).tolist():
        low, high = trained.spans[k]
        axes[k] = low + (axes[k] - low) % (high - low)
    errors = parts.fields.join(torch.from_numpy(parts.error_map.at(*axes))).numpy()
    named = {f"{name}_error": values for name, values in parts.fields.each(errors)}
    for name in named.keys() & {*prediction.axes, *prediction.fields}:
        raise InputError(f"The model has the name {name} already. Drop --error, or rename that.")
    return prediction._replace(errors=named)


def field_at(model: Model, field: str, points: Array) -> np.ndarray:
    """For a run's own checks and plots, at rows of (t, x, …) that it may not have reached."""
    with torch.no_grad():
        u = model(*points.T, extrapolate=True)
    return u.reshape(len(points), -1)[:, model.fields.index(field)].numpy()


def _evaluate(model: Model, *axes: Array) -> np.ndarray:
    with torch.no_grad():
        return model(*axes).cpu().numpy()


def _require_room(model: Model, points: int) -> None:
    if (values := points * len(model.fields)) > MAX_VALUES:
        raise InputError(
            f"That is {values:,} values, and the limit is {MAX_VALUES:,}. Ask for fewer."
        )


def _volume_element(own: Grid, spans: Sequence[Span], coords: Sequence[Array]) -> Array | None:
    """A model holds it only on its own cells, whose outer ones depend on the rule."""
    plain = Grid.of_cells(own.coords, spans)
    inner = tuple(slice(1, -1) if count > 3 else slice(None) for count in own.shape)
    values = (own.weight / plain.weight)[inner]
    if np.allclose(values, 1, rtol=1e-9, atol=0):
        return None
    known = tuple(x[part] for x, part in zip(own.coords, inner, strict=True))
    return Grid(known, own.widths).interpolate(values, coords).clip(min=0)
