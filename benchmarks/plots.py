"""The plots of the README and the docs."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.figure import Figure
from PIL import Image

import pinnproj_fast as pp
from pinnproj_fast.study.report import COLOURS, STYLE

GREY = "#999999"


def draw_plots(cells: list[dict], folder: Path) -> None:
    with rc_context(STYLE | {"font.size": 10, "axes.titlesize": 11}):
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
