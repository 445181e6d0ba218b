"""The paper's two figures."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._hessian import SpectralDensity
from .._plan import SOFT_WEIGHT, Run
from .._record import Record
from ._rows import METHOD_NAMES

STYLE: Any = {
    "font.size": 8,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "lines.linewidth": 1.2,
}
COLOURS = {"pinn": "#D55E00", "soft": "#009E73", "proj": "#0072B2"}  # Okabe and Ito's.

_SYMBOLS = {"linear": "∫u", "quadratic": "∫u²"}
_DASHES = {"pinn": "-.", "soft": ":", "proj": "-"}
_LINEAR_RANGE = 0.03  # Of the eigenvalue axis: a few widths of the Gaussian around zero.


def draw_integrals(records: Mapping[Run, Record], problems: Sequence[str], note: str) -> Figure:
    """Figure 1, from the first trial. Beside each c(t) is its miss, which is too small to see."""
    figure = Figure(figsize=(10, 0.9 + 1.75 * len(problems)), layout="constrained")
    panels = figure.subplots(len(problems), 4, squeeze=False, sharex=True)
    for problem, row in zip(problems, panels, strict=True):
        row[0].set_ylabel(problem, fontweight="bold")
        for integral, values, misses in zip(_SYMBOLS, row[::2], row[1::2], strict=True):
            for method, name in METHOD_NAMES.items():
                if record := records.get(_first_run(problem, method, integral)):
                    curve = {k: np.array(v, float) for k, v in record["curves"][integral].items()}
                    style = {"color": COLOURS[method], "linestyle": _DASHES[method]}
                    label = f"{name} (diverged)" if record["row"]["diverged"] else name
                    values.plot(curve["t"], curve["model"], label=label, **style)
                    miss = np.abs(curve["model"] - curve["target"])
                    misses.plot(curve["t"], np.where(miss > 0, miss, np.nan), **style)
            if values.lines:
                values.plot(curve["t"], curve["reference"], "k--", lw=0.8, label="reference")
            values.ticklabel_format(useOffset=False)
            misses.set(ylim=(1e-12, 1), yscale="log", yticks=[1e-12, 1e-9, 1e-6, 1e-3, 1])
    titles = [t for s in _SYMBOLS.values() for t in (f"c(t) = {s}", f"|{s} − target|")]
    for top, bottom, title in zip(panels[0], panels[-1], titles, strict=True):
        top.set_title(title)
        bottom.set_xlabel("t")
    _finish(figure, f"The integral over time, when it alone is conserved{note}")
    return figure


def draw_spectra(records: Mapping[Run, Record], problems: Sequence[str], note: str) -> Figure:
    """Figure 2, from the first trial."""
    figure = Figure(figsize=(10, 1.1 + 1.6 * len(problems)), layout="constrained")
    panels = figure.subplots(len(problems), 2, squeeze=False, sharex=True, sharey=True)
    for problem, row in zip(problems, panels, strict=True):
        row[0].set_ylabel(f"{problem}\ndensity")
        for integral, axes in zip(_SYMBOLS, row, strict=True):
            axes.set_xscale("symlog", linthresh=_LINEAR_RANGE, linscale=0.7)
            axes.set(ylim=(1e-4, 2e2), yscale="log")
            for line, method in enumerate(("pinn", "proj")):
                record = records.get(_first_run(problem, method, integral), {})
                top = (
                    _draw_density(axes, method, record["density"]) if "density" in record else None
                )
                lacking = "diverged" if record else f"{METHOD_NAMES[method]} was not run"
                text = lacking if top is None else f"top eigenvalue {top:,.1f}"
                place = {"ha": "right", "va": "top", "transform": axes.transAxes}
                axes.text(0.99, 0.98 - 0.12 * line, text, color=COLOURS[method], **place)
    for top_panel, bottom, symbol in zip(panels[0], panels[-1], _SYMBOLS.values(), strict=True):
        top_panel.set_title(f"PINN-Proj conserves {symbol}")
        bottom.set_xlabel("eigenvalue (linear near zero, logarithmic beyond)")
        low, high = bottom.get_xlim()
        ticks = [x for x in bottom.get_xticks() if low <= x <= high]
        bottom.set_xticks([x for x in ticks if not 0 < abs(x) < _LINEAR_RANGE])  # They would touch.
    _finish(figure, f"Spectral density of the Hessian of the trained loss{note}")
    return figure


def _draw_density(axes: Axes, method: str, stored: Mapping[str, Any]) -> float:
    density = SpectralDensity(np.array(stored["nodes"]), np.array(stored["weights"]))
    # The peaks are far narrower than the spectrum, so an even grid would step over them.
    grid = np.unique(density.nodes[:, None] + np.linspace(-8, 8, 65) * density.variance**0.5)
    heights = np.maximum(density(grid), 1e-12)
    style: Any = {"color": COLOURS[method], "linewidth": 0.9, "alpha": 0.85}
    axes.plot(grid, heights, label=METHOD_NAMES[method], **style)
    return float(density.nodes.max())


def _first_run(problem: str, method: str, integral: str) -> Run:
    conserve = "none" if method == "pinn" else integral
    return Run(problem, method, conserve, SOFT_WEIGHT if method == "soft" else None, 0)


def _finish(figure: Figure, title: str) -> None:
    entries = {str(line.get_label()): line for axes in figure.axes for line in axes.lines}
    named = {label: line for label, line in entries.items() if not label.startswith("_")}
    if named:
        figure.legend(named.values(), named, loc="outside lower center", ncols=len(named))
    figure.suptitle(title, fontsize=11)
    figure.align_ylabels()
