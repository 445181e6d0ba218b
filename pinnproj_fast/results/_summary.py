"""summary.png: the solution, its error, c(t) against the targets, and the history of the loss."""

import math
from collections.abc import Mapping
from textwrap import fill, shorten
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from ..grids import Array
from ..models import Model, parts_of
from ..problems import Definition
from ._fit_plots import count_rows, draw_fit
from ._fit_report import estimates_in_words

_MOST_CELLS = 1000  # On each axis of a panel.
_COLOURS = {"linear": "#0072B2", "quadratic": "#D55E00"}


def draw_summary(
    problem: Definition,
    u: np.ndarray,
    targets: Mapping[str, np.ndarray],
    metrics: Mapping[str, Any],
    model: Model,
) -> Figure:
    """Two rows for each field, below those of a fit. A complex value is shown by its modulus."""
    fields = problem.fields
    # A bare Figure needs no display, and leaves the caller's pyplot state alone.
    of_fit = count_rows(problem, metrics)
    count = of_fit + 2 * len(fields.names)
    history = metrics.get("history")
    figure = Figure(figsize=(13, 3.5 * (count + bool(history))), layout="constrained")
    layout = figure.add_gridspec(count + bool(history), 3)
    rows = np.array([[figure.add_subplot(layout[i, j]) for j in range(3)] for i in range(count)])
    if history:
        _draw_history(figure.add_subplot(layout[-1, :]), history)
    panels = rows[of_fit:].reshape(-1, 2, 3)
    title = f"{shorten(problem.name, 60)}: method {metrics['method']}"
    if metrics["method"] != "pinn" and isinstance(metrics["conserve"], str):
        title += f", conserve {metrics['conserve']}"
    title += f", {metrics['evaluations']:,} evaluations in {metrics['seconds']:.1f} s"
    if "verdict" in metrics:
        title = f"{fill(metrics['verdict'], 140)}\n{title}"
    if of_fit:
        draw_fit(rows[:of_fit], problem, model, metrics)
        title += "\n" + fill("; ".join(estimates_in_words(metrics)), 140)
    figure.suptitle(title, parse_math=False)
    references = dict(fields.each(problem.reference.u)) if problem.reference else {}
    estimated = {} if references else _estimated_errors(problem, model)
    for (field, values), (above, below) in zip(fields.each(u), panels, strict=True):
        error = metrics.get(f"error_u_{field}", metrics["error_u"])
        _draw_solution(above, problem, field, values, references.get(field))
        if field in references:
            size = "" if error is None else f", relative L2 {error:.1e}"
            _draw_error(above[1], problem, values - references[field], f"Error{size}")
        else:
            _draw_error(above[1], problem, estimated.get(field), "Estimated error")
        _draw_integrals(below, problem, field, values, targets)
    return figure


def _draw_history(axes: Axes, history: Mapping[str, Any]) -> None:
    for name, losses in {"total": history["loss"], **history["terms"]}.items():
        style: Any = {"color": "k", "linewidth": 2.5} if name == "total" else {"marker": "."}
        positive = [loss or np.nan for loss in losses]  # A logarithmic axis has no zero.
        axes.plot(history["evaluations"], positive, label=name, **style)
    axes.set(title="Loss, term by term", xlabel="evaluations")
    if any(history["loss"]):
        axes.set_yscale("log")
    axes.legend(ncols=4, fontsize="small")


def _shown(values: np.ndarray) -> Array:
    return np.abs(values) if np.iscomplexobj(values) else values


def _thinned(problem: Definition, u: Array) -> tuple[list[Array], Array]:
    """The coordinates and the frames, with no more cells than a panel has pixels."""
    kept = [slice(None, None, math.ceil(size / _MOST_CELLS)) for size in problem.grid.shape]
    coords = [axis[rows] for axis, rows in zip(problem.grid.coords, kept, strict=True)]
    return coords, u[(slice(None), *kept)]


def _estimated_errors(problem: Definition, model: Model) -> dict[str, np.ndarray]:
    """At the cells, and at the frames that are drawn."""
    if (error_map := parts_of(model).error_map) is None:
        return {}
    times = problem.times if problem.dimensions == 1 else problem.times[-1:]
    outputs = torch.from_numpy(error_map.at(*np.ix_(times, *problem.grid.coords)))
    return dict(problem.fields.each(problem.fields.join(outputs).numpy()))


def _draw_solution(
    row: np.ndarray, problem: Definition, field: str, u: np.ndarray, reference: np.ndarray | None
) -> None:
    solution, _, profiles = row
    name = f"|{field}|" if problem.fields.is_complex else field
    _draw_field(solution, problem, u, f"Solution {name}", cmap="viridis")
    _draw_profiles(profiles, problem, _shown(u), None if reference is None else _shown(reference))


def _draw_error(axes: Axes, problem: Definition, error: np.ndarray | None, title: str) -> None:
    if error is None:
        axes.set_axis_off()
        axes.text(0.5, 0.5, "The error is not known", ha="center", va="center")
    else:
        _draw_field(axes, problem, error, title, cmap="RdBu_r", norm=CenteredNorm())


def _draw_integrals(
    row: np.ndarray,
    problem: Definition,
    field: str,
    u: np.ndarray,
    targets: Mapping[str, np.ndarray],
) -> None:
    *curves, misses = row
    t = problem.times
    for axes, (name, integral) in zip(curves, problem.grid.integrals(u).items(), strict=True):
        symbol = problem.fields.symbol(field, name)
        axes.plot(t, _shown(integral), color=_COLOURS[name], linewidth=2.5, label="model")
        if (target := targets.get(problem.fields.label(field, name))) is not None:
            axes.plot(t, _shown(target), "k--", linewidth=1, label="target")
            miss = np.abs(integral - target)
            misses.plot(t, np.where(miss > 0, miss, np.nan), color=_COLOURS[name], label=symbol)
        # Without a least range, the axis would blow rounding up to look like drift.
        low, high = axes.get_ylim()
        middle = _shown(integral).mean()
        if np.isfinite(middle):
            axes.set_ylim(
                min(low, middle - 1e-3 * abs(middle)), max(high, middle + 1e-3 * abs(middle))
            )
        axes.ticklabel_format(useOffset=False)
        title = f"|c(t)| = |{symbol}|" if np.iscomplexobj(integral) else f"c(t) = {symbol}"
        axes.set(title=title, xlabel="t")
        axes.legend()
    if any(np.isfinite(line.get_ydata()).any() for line in misses.lines):
        misses.set(title="|c(t) − target|", xlabel="t", yscale="log")
        misses.legend()
    else:
        misses.set_axis_off()


def _draw_field(axes: Axes, problem: Definition, u: Array, title: str, **style: Any) -> None:
    """Draws all times in 1D, and otherwise the last time. In 3D it cuts through the middle."""
    names = problem.grid.axes
    coords, u = _thinned(problem, _shown(u))
    if len(coords) == 1:
        mesh = axes.pcolormesh(coords[0], problem.times, u, **style)
        axes.set(title=title, xlabel=names[0], ylabel="t")
    else:
        frame = u[-1]
        where = f"t = {problem.time[1]:g}"
        if len(coords) == 3:
            middle = coords[2].size // 2
            frame = frame[..., middle]
            where = f"{where}, {names[2]} = {coords[2][middle]:g}"
        mesh = axes.pcolormesh(coords[0], coords[1], frame.T, **style)
        axes.set(title=f"{title} ({where})", xlabel=names[0], ylabel=names[1])
    axes.figure.colorbar(mesh, ax=axes)


def _draw_profiles(axes: Axes, problem: Definition, u: Array, reference: Array | None) -> None:
    (x, *others), u = _thinned(problem, u)
    reference = None if reference is None else _thinned(problem, reference)[1]
    middle = tuple(axis.size // 2 for axis in others)
    for frame, colour in ((0, "#999999"), (len(u) // 2, "#56B4E9"), (-1, "#009E73")):
        line: Any = (frame, slice(None), *middle)
        axes.plot(x, u[line], color=colour, linewidth=2.5, label=f"t = {problem.times[frame]:.3g}")
        if reference is not None:
            label = "reference" if frame == -1 else None
            axes.plot(x, reference[line], "k--", linewidth=0.8, label=label)
    axes.set(title="Profiles through the middle" if others else "Profiles", xlabel=problem.axes[1])
    axes.legend()
