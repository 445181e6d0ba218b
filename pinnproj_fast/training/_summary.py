"""summary.png: the solution, its error, and c(t) against the targets."""

from collections.abc import Mapping
from textwrap import shorten
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from ..problems._grid import Array
from ..problems._problem import Problem

_SYMBOLS = {"linear": "∫u", "quadratic": "∫u²"}
_COLOURS = {"linear": "#0072B2", "quadratic": "#D55E00"}


def draw_summary(
    problem: Problem, u: Array, targets: Mapping[str, Array], metrics: Mapping[str, Any]
) -> Figure:
    # A bare Figure needs no display, and leaves the caller's pyplot state alone.
    figure = Figure(figsize=(13, 7), layout="constrained")
    (solution, error, profiles), (*curves, misses) = figure.subplots(2, 3)
    title = f"{shorten(problem.name, 60)}: method {metrics['method']}"
    title += f", conserve {metrics['conserve']}" if metrics["method"] != "pinn" else ""
    title += f", {metrics['evaluations']:,} evaluations in {metrics['seconds']:.1f} s"
    figure.suptitle(title, parse_math=False)

    _draw_field(solution, problem, u, "Solution u", cmap="viridis")
    if problem.reference is None:
        error.set_axis_off()
        error.text(
            0.5, 0.5, "No reference solution,\nso no error to show", ha="center", va="center"
        )
    else:
        size = "" if metrics["error_u"] is None else f", relative L2 {metrics['error_u']:.1e}"
        difference = u - problem.reference.u
        _draw_field(error, problem, difference, f"Error{size}", cmap="RdBu_r", norm=CenteredNorm())
    _draw_profiles(profiles, problem, u)

    t = problem._times
    for axes, (name, found) in zip(curves, problem._grid.integrals(u).items(), strict=True):
        axes.plot(t, found, color=_COLOURS[name], linewidth=2.5, label="model")
        if name in targets:
            axes.plot(t, targets[name], "k--", linewidth=1, label="target")
            miss = np.abs(found - targets[name])
            misses.plot(
                t, np.where(miss > 0, miss, np.nan), color=_COLOURS[name], label=_SYMBOLS[name]
            )
        # Without a least range, the axis would blow rounding up to look like drift.
        (low, high), middle = axes.get_ylim(), found.mean()
        if np.isfinite(middle):
            axes.set_ylim(
                min(low, middle - 1e-3 * abs(middle)), max(high, middle + 1e-3 * abs(middle))
            )
        axes.ticklabel_format(useOffset=False)
        axes.set(title=f"c(t) = {_SYMBOLS[name]}", xlabel="t")
        axes.legend()
    if any(np.isfinite(line.get_ydata()).any() for line in misses.lines):
        misses.set(title="|c(t) − target|", xlabel="t", yscale="log")
        misses.legend()
    else:
        misses.set_axis_off()
    return figure


def _draw_field(axes: Axes, problem: Problem, u: Array, title: str, **style: Any) -> None:
    """All times in 1D; otherwise the last time, through the middle of z."""
    coords = problem._grid.coords
    if len(coords) == 1:
        mesh = axes.pcolormesh(coords[0], problem._times, u, **style)
        axes.set(title=title, xlabel="x", ylabel="t")
    else:
        frame, where = u[-1], f"t = {problem.time[1]:g}"
        if len(coords) == 3:
            middle = coords[2].size // 2
            frame, where = frame[..., middle], f"{where}, z = {coords[2][middle]:g}"
        mesh = axes.pcolormesh(coords[0], coords[1], frame.T, **style)
        axes.set(title=f"{title} ({where})", xlabel="x", ylabel="y")
    axes.figure.colorbar(mesh, ax=axes)


def _draw_profiles(axes: Axes, problem: Problem, u: Array) -> None:
    x, *others = problem._grid.coords
    middle = tuple(axis.size // 2 for axis in others)
    for frame, colour in ((0, "#999999"), (len(u) // 2, "#56B4E9"), (-1, "#009E73")):
        line: Any = (frame, slice(None), *middle)
        axes.plot(x, u[line], color=colour, linewidth=2.5, label=f"t = {problem._times[frame]:.3g}")
        if problem.reference is not None:
            label = "reference" if frame == -1 else None
            axes.plot(x, problem.reference.u[line], "k--", linewidth=0.8, label=label)
    axes.set(title="Profiles through the middle" if others else "Profiles", xlabel="x")
    axes.legend()
