"""The plots of the README and the docs."""

from collections.abc import Callable
from pathlib import Path
from statistics import fmean

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

import pinnproj_fast as pp
from pinnproj_fast.study.report import COLOURS, STYLE, Rows, mean_by_seed

GREY = "#999999"


def draw_plots(cells: list[dict], rows: Rows, folder: Path) -> None:
    with rc_context(STYLE | {"font.size": 10, "axes.titlesize": 11}):
        headline(cells, rows).savefig(folder / "headline.png", dpi=150)
        error_against_time(cells).savefig(folder / "error_against_time.png", dpi=150)
        long_run(cells).savefig(folder / "long_run.png", dpi=150)
        checked_against_true(cells).savefig(folder / "checked_error.png", dpi=150)


def checked_against_true(cells: list[dict]) -> Figure:
    figure = Figure(figsize=(5.5, 5), layout="constrained")
    axes = figure.subplots()
    (runs,) = (cell["value"] for cell in cells if cell["column"] == "Points")
    ends = np.array([1e-8, 10])
    axes.fill_between(ends, ends / 3, 3 * ends, color="#EEEEEE", label="within a factor of 3")
    marks = {
        "solved": (COLOURS["proj"], "o"),
        "suspect": ("#D55E00", "^"),
        "unfinished": (GREY, "s"),
    }
    for status, (colour, marker) in marks.items():
        true, checked = np.reshape([run[:2] for run in runs if run[2] == status], (-1, 2)).T
        axes.loglog(
            true, checked.clip(max=ends[1]), marker, color=colour, label=status, markersize=4
        )
    axes.axvline(0.01, color=GREY, linewidth=0.8)
    axes.set(title=f"The checked error of {len(runs)} runs", xlim=ends, ylim=ends)
    axes.set(xlabel="true error", ylabel="checked error")
    axes.legend(frameon=False, loc="upper left")
    return figure


def long_run(cells: list[dict]) -> Figure:
    figure = Figure(figsize=(6.5, 3.4), layout="constrained")
    axes = figure.subplots()
    table = {
        (x["row"], x["column"]): x["value"] for x in cells if x["table"] == "a long run by default"
    }
    for row, colour in (("plain PINN", GREY), ("projected", COLOURS["proj"])):
        times, errors = np.array(table[row, "Errors"])[:, 1:]
        axes.semilogy(
            times, errors, color=colour, label=f"{row}, {table[row, 'Time']:.0f} s", linewidth=2
        )
    axes.set(title="A KdV soliton over four laps", xlabel="t", ylabel="relative L2 error")
    axes.legend(frameon=False)
    note = "Both with the default settings and seed 0, on two cores."
    figure.supxlabel(note, fontsize=9, color="#555555")
    return figure


def error_against_time(cells: list[dict]) -> Figure:
    figure = Figure(figsize=(6.5, 3.8), layout="constrained")
    axes, curves = figure.subplots(), [cell for cell in cells if cell["column"] == "Curve"]
    for cell, colour in zip(curves, (COLOURS["proj"], GREY), strict=True):
        axes.loglog(*zip(*cell["value"], strict=True), color=colour, label=cell["row"], linewidth=2)
    axes.set(title="Burgers' equation with a shock", xlabel="seconds", ylabel="relative L2 error")
    axes.legend(frameon=False)
    figure.supxlabel(curves[0]["machine"].split(";")[0], fontsize=9, color="#555555")
    return figure


def headline(cells: list[dict], rows: Rows) -> Figure:
    steps = {c["row"]: c for c in cells if (c["table"], c["column"]) == ("steps", "Time")}
    figure = Figure(figsize=(10, 2.5), layout="constrained")
    speed, conservation = figure.subplots(1, 2)
    times = {
        "DeepXDE, no projection": steps["PINN, DeepXDE"]["value"],
        "eager torch, no projection": steps["PINN, eager torch"]["value"],
        "pinnproj-fast, projected": steps["PINN-Proj, `native`"]["value"],
    }
    _bars(speed, times, "{:.3g} ms")
    speed.set(title="A training step on KdV", xlabel="ms", xlim=(0, 1.2 * max(times.values())))
    errors = {
        label: fmean(
            mean_by_seed(rows.of("kdv", method, "both"), "error_linear", "error_quadratic").values()
        )
        for label, method in (
            ("no projection", "pinn"),
            ("soft constraint", "soft"),
            ("projected", "proj"),
        )
    }
    _bars(conservation, errors, "{:.0e}")
    conservation.set(title="How far ∫u and ∫u² miss their targets", xscale="log", xlim=(1e-8, 20))
    conservation.set_xlabel("summed over 100 times; mean of 10 trials")
    processor = steps["PINN-Proj, `native`"]["machine"].split(";")[0]
    note = f"{processor}. The same network (8 × 20) and 10,000 points for all, in float32."
    figure.supxlabel(note, fontsize=9, color="#555555")
    return figure


def draw_profiles(model: pp.Model, problem: pp.Problem, answer: Callable, path: Path) -> None:
    """Each field along the first axis, through the middle of any other, beside the known answer."""
    (axis, ends), *others = problem.domain.items()
    t = np.interp([0, 1 / 27, 1 / 9, 1 / 3, 1], [0, 1], problem.time)
    coords = [
        t,
        np.linspace(*ends, 401),
        *(np.array([0.51 * b + 0.49 * a]) for _, (a, b) in others),
    ]
    found = model(*np.ix_(*coords)).detach().numpy().reshape(t.size, 401, -1)
    with rc_context(STYLE | {"font.size": 9}):
        figure = Figure(figsize=(2 + 2.2 * len(model.fields), 2.4), layout="constrained")
        row = figure.subplots(1, len(model.fields), squeeze=False)[0]
        for k, (axes, known) in enumerate(zip(row, answer(*coords), strict=True)):
            for now, colour in enumerate(colormaps["Blues"](np.linspace(0.35, 1, t.size))):
                axes.plot(coords[1], found[now, :, k].real, color=colour)
                axes.plot(coords[1][::10], known[now].ravel()[::10].real, "k.", markersize=2)
            axes.set(xlabel=axis, title="Re " * np.iscomplexobj(found) + model.fields[k])
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=100)
    Image.open(path).convert("RGB").quantize(48).save(path, optimize=True)  # A third of the size.


def _bars(axes: Axes, values: dict[str, float], label: str) -> None:
    """The last bar is this package's."""
    colours = [GREY] * (len(values) - 1) + [COLOURS["proj"]]
    bars = axes.barh(list(values), list(values.values()), color=colours, height=0.65)
    axes.bar_label(bars, fmt=label, padding=3)
    axes.invert_yaxis()
    axes.tick_params(left=False)
