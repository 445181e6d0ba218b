"""The rows that a fit adds to summary.png: measurements, fit, misfit and unknown functions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm

from ..grids import Array
from ..models import Model, field_at
from ..problems import Definition

_MOST_POINTS = 2000  # Observations drawn for each field in 1D. Fewer are drawn in 2D and 3D.
_MOST_SENSORS = 12  # With more sensors than this, a map replaces the curves in time.


def count_rows(problem: Definition, metrics: Mapping[str, Any]) -> int:
    if problem.observations is None:
        return 0
    return len(problem.observations.measured) + -(-len(_functions(metrics)) // 3)


def draw_fit(
    rows: np.ndarray, problem: Definition, model: Model, metrics: Mapping[str, Any]
) -> None:
    assert problem.observations is not None
    measured = problem.observations.measured
    for (field, data), row in zip(measured.items(), rows, strict=False):
        # Evaluating the model at each distinct time costs a pass over the grid.
        count = _MOST_POINTS // problem.dimensions**2
        points, values = data.points[:count], data.values[:count]
        fitted = field_at(model, field, points)
        facts = metrics["observations"][field]
        _draw_measurements(row[0], problem, model, field, points, _shown(values))
        row[1].plot(_shown(fitted), _shown(values), ".", color="#0072B2", markersize=4)
        row[1].axline((_shown(fitted)[0],) * 2, slope=1, color="k", linewidth=0.8)
        row[1].set(title=f"Measured {field} against the fit", xlabel="fit", ylabel="measured")
        _draw_misfit(row[2], problem, points, (values - fitted).real, facts)
    spare = list(rows[len(measured) :].ravel())
    for name, table in _functions(metrics).items():
        _draw_function(spare.pop(0), name, table)
    for axes in spare:
        axes.set_axis_off()


def _functions(metrics: Mapping[str, Any]) -> dict[str, Any]:
    return {name: x for name, x in metrics["unknowns"].items() if isinstance(x["value"], list)}


def _shown(values: np.ndarray) -> Array:
    return np.abs(values) if np.iscomplexobj(values) else values


def _draw_measurements(
    axes: Axes, problem: Definition, model: Model, field: str, points: Array, values: Array
) -> None:
    """Draws the measurements as curves in time if there are few sensors, or else as a map."""
    places, sensors = np.unique(points[:, 1:], axis=0, return_inverse=True)
    if len(places) > _MOST_SENSORS:
        _draw_map(axes, problem, points, values, f"Measured {field}", cmap="viridis")
        return
    for k, place in enumerate(places):
        line = np.column_stack([problem.times, np.tile(place, (problem.times.size, 1))])
        label = ", ".join(f"{a} = {x:.3g}" for a, x in zip(problem.axes[1:], place, strict=True))
        is_from_sensor = sensors.ravel() == k
        axes.plot(
            points[is_from_sensor, 0],
            values[is_from_sensor],
            ".",
            color=f"C{k}",
            markersize=4,
            alpha=0.6,
        )
        axes.plot(problem.times, _shown(field_at(model, field, line)), color=f"C{k}", label=label)
    axes.set(title=f"Measured {field} (dots) and the fit", xlabel="t")
    axes.legend(fontsize="small")


def _draw_misfit(
    axes: Axes, problem: Definition, points: Array, misfits: Array, facts: Mapping[str, Any]
) -> None:
    kind = "stated" if facts["noise_is_stated"] else "estimated"
    title = f"Misfit: RMS {facts['misfit']:.2g}, {kind} noise {facts['noise']:.2g}"
    _draw_map(axes, problem, points, misfits, title, cmap="RdBu_r", norm=CenteredNorm())


def _draw_map(
    axes: Axes, problem: Definition, points: Array, values: Array, title: str, **style: Any
) -> None:
    dots = axes.scatter(points[:, 1], points[:, 0], c=values, s=12, **style)
    axes.set(title=title, xlabel=problem.axes[1], ylabel="t", xlim=problem.spans[1])
    axes.figure.colorbar(dots, ax=axes)


def _draw_function(axes: Axes, name: str, table: Mapping[str, Any]) -> None:
    """Draws an unknown function. Any axis after the second is sliced at its middle."""
    names = [key for key in table if key not in ("value", "standard_error")]
    values, errors = (np.array(table[key], float) for key in ("value", "standard_error"))
    if len(names) == 1:
        x = table[names[0]]
        axes.fill_between(x, values - 2 * errors, values + 2 * errors, color="#56B4E9", alpha=0.4)
        axes.plot(x, values, color="#0072B2")
        axes.set(title=f"{name}, with two standard errors", xlabel=names[0])
        return
    while values.ndim > 2:
        values = values[..., values.shape[-1] // 2]
    axes.figure.colorbar(axes.pcolormesh(table[names[0]], table[names[1]], values.T), ax=axes)
    axes.set(title=name, xlabel=names[0], ylabel=names[1])
