"""The plots of the README and the docs."""

from pathlib import Path
from statistics import fmean

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pinnproj_fast.study.report import COLOURS, STYLE, Rows, mean_by_seed

GREY = "#999999"


def draw_plots(cells: list[dict], rows: Rows, folder: Path) -> None:
    with rc_context(STYLE | {"font.size": 10, "axes.titlesize": 11}):
        headline(cells, rows).savefig(folder / "headline.png", dpi=150)
        error_against_time(cells).savefig(folder / "error_against_time.png", dpi=150)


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


def _bars(axes: Axes, values: dict[str, float], label: str) -> None:
    """The last bar is this package's."""
    colours = [GREY] * (len(values) - 1) + [COLOURS["proj"]]
    bars = axes.barh(list(values), list(values.values()), color=colours, height=0.65)
    axes.bar_label(bars, fmt=label, padding=3)
    axes.invert_yaxis()
    axes.tick_params(left=False)
