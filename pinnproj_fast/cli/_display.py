"""What a person sees during and after a run."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from itertools import combinations, islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from ..optimizers import STOP_REASONS
from ..results import estimates_in_words
from ._printable import printable
from ._ranks import is_rank_zero

if TYPE_CHECKING:
    from ..study import Status

# Between updates on a terminal, and between lines in a log. Drawing takes a core from the kernel.
_TERMINAL_SECONDS, _LOG_SECONDS = 0.2, 2.0
_MOST_CORRELATIONS = 15  # The rest are in the metrics.


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """Rich would exit here. A run whose reader has gone, as after ``| head``, must go on."""
        os.dup2(os.open(os.devnull, os.O_WRONLY), self.file.fileno())
        self.quiet = True


def _console(*, stderr: bool) -> Console:
    plain: dict[str, Any] = {"markup": False, "emoji": False, "highlight": False}
    return _Console(stderr=stderr, quiet=not is_rank_zero(), **plain)


def print_note(message: str) -> None:
    _console(stderr=True).print(printable(f"Note: {message}"), soft_wrap=True)


@contextmanager
def live_progress(name: str) -> Iterator[Callable[..., None]]:
    """One line on standard error: redrawn on a terminal, and otherwise repeated now and then."""
    console = _console(stderr=True)
    live, due, name = console.is_interactive, 0.0, printable(name)
    with console.status(
        Text(f"{name}: setting up"), refresh_per_second=1 / _TERMINAL_SECONDS
    ) as status:

        def report(
            loss: float,
            evaluations: int,
            seconds: float,
            reached: float,
            seconds_left: float | None,
        ) -> None:
            nonlocal due
            if seconds < due:
                return
            due = seconds + (_TERMINAL_SECONDS if live else _LOG_SECONDS)
            line = f"{name}: loss {loss:.3e}, {evaluations:,} evaluations, {seconds:.1f} s"
            if seconds_left is not None:
                line += (
                    f"; at t = {reached:.4g}, about {timedelta(seconds=round(seconds_left))} left"
                )
            if live:
                status.update(Text(line))
            else:
                console.print(line)

        yield report


@contextmanager
def study_progress() -> Iterator[Callable[["Status"], None]]:
    """Redrawn only between runs, so that drawing takes nothing from their timings."""
    console = _console(stderr=True)
    with Live(console=console, auto_refresh=False, transient=True) as live:

        def show(status: "Status") -> None:
            line = f"[{status.done}/{status.total}] {status.run.label}"
            if status.seconds_left is not None:
                line += f", about {timedelta(seconds=round(status.seconds_left))} left"
            if status.diverged:
                line += f", {status.diverged} diverged so far"
            if console.is_interactive:
                live.update(Group(line, ProgressBar(status.total, status.done)), refresh=True)
            else:
                console.print(line, soft_wrap=True)

        yield show


def print_summary(metrics: Mapping[str, Any], out: Path | None, *, stderr: bool) -> None:
    def size(name: str) -> str:
        return "n/a" if metrics[name] is None else f"{metrics[name]:.2e}"

    misfits = [
        name for name in ("target_misfit_linear", "target_misfit_quadratic") if name in metrics
    ]
    rules = metrics["quadrature"]
    engine = metrics["engine"]
    details = [metrics.get("instruction_set"), f"threads: {metrics['threads']}"]
    details += [f"ranks: {metrics['ranks']}"] * (metrics["ranks"] > 1)
    each = 1e3 * metrics["seconds"] / max(1, metrics["evaluations"])
    rows = {
        "Status": metrics["verdict"],
        **_rows_of_fit(metrics),
        "Run": "{problem}, {method}, {preset}, seed {seed}".format_map(metrics),
        "Conserves": metrics["conserve_note"] or None,
        "Quadrature": "\n".join(f"{axis}: {rule}" for axis, rule in rules.items()),
        "Error u (relative L2)": size("error_u"),
        "Error estimate": metrics["error_estimate_note"]
        and f"{size('error_estimate')}. {metrics['error_estimate_note']}",
        "Error c, linear (summed over times)": size("error_linear"),
        "Error c, quadratic": size("error_quadratic"),
        "Targets against the reference": ", ".join(size(name) for name in misfits) or None,
        "Loss": size("loss"),
        "Residual (RMS)": f"{size('residual')}, and {size('fresh_residual')} on fresh points",
        "Windows": metrics["windows"] if metrics["windows"] > 1 else None,
        "Evaluations": f"{metrics['evaluations']:,} at {each:.1f} ms",
        "Seconds": f"{metrics['seconds']:.1f}, and {metrics['setup_seconds']:.1f} to set up",
        "Stopped because": STOP_REASONS[metrics["stop_reason"]],
        "Engine": f"{engine} ({', '.join(filter(None, details))})",
        "Engine note": metrics["engine_note"],
        "Saved in": out,
    }
    _print_table(rows, stderr=stderr)


def _rows_of_fit(metrics: Mapping[str, Any]) -> dict[str, str | None]:
    if "observations" not in metrics:
        return {}
    correlations, misfits = metrics["correlations"], []
    pairs = (f"{a}, {b}: {correlations[a][b]:.3f}" for a, b in combinations(correlations, 2))
    for field, facts in metrics["observations"].items():
        kind = "stated" if facts["noise_is_stated"] else "estimated"
        misfits.append(
            f"{field}: {facts['count']:,} values, misfit {facts['misfit']:.3g} (RMS), {kind} noise "
            f"{facts['noise']:.3g}"
        )
    return {
        "Unknowns (± standard error)": "\n".join(estimates_in_words(metrics)) or None,
        "Correlations": "\n".join(islice(pairs, _MOST_CORRELATIONS)) or None,
        "Observations": "\n".join(filter(None, [*misfits, metrics["observations_note"]])),
    }


def print_facts(facts: Mapping[str, Any]) -> None:
    kind = "complex" if facts["complex"] else "real"
    rows = {"Fields": f"{', '.join(facts['fields'])}: {kind}, of shape {tuple(facts['shape'])}"}
    for name, axis in facts["axes"].items():
        spacing = "evenly" if axis["even"] else "unevenly"
        rows[name] = f"{axis['size']} points, {spacing} from {axis['first']:g} to {axis['last']:g}"
        if name in facts["domain"]:
            low, high = facts["domain"][name]
            rows[name] += f"\nDomain {low:g} to {high:g}; {facts['quadrature'][name]}"
    rows["Weight"] = facts["weight"]
    for found in facts["integrals"].values():
        first = f"{found['first']:.6g}"
        first += f"{found['first_imag']:+.6g}i" if "first_imag" in found else ""
        rows[found["symbol"]] = (
            f"starts at {first}; drift {found['drift']:.3g}, or {found['relative_drift']:.1e} of "
            "its size"
        )
    rows["Notes"] = "\n".join(facts["notes"])
    _print_with_warnings(rows, facts["warnings"])


def print_problem(facts: Mapping[str, Any]) -> None:
    fields = f"{', '.join(facts['fields'])}: {'complex' if facts['complex'] else 'real'}"
    if algebraic := facts["without_time_derivative"]:
        fields += f". No time derivative: {', '.join(algebraic)}"
    rows = {"Problem": facts["name"], "Fields": fields}
    for axis, (low, high) in {"t": facts["time"], **facts["domain"]}.items():
        cells = f", in {facts['cells'][axis]:,} cells" if axis in facts["cells"] else ""
        narrow = "\nNarrow at {centre:.3g}, with a width of {width:.2g}"
        rows[axis] = (
            f"{low:g} to {high:g}{cells}{''.join(map(narrow.format_map, facts['features'][axis]))}"
        )
    observed = (f"{count:,} of {field}" for field, count in facts["observations"].items())
    rows["Observations"] = ", ".join(observed) or None
    rows["Unknowns, at whose guesses the rest holds"] = ", ".join(facts["unknowns"]) or None
    for side, count in facts["conditions"].items():
        rows[f"Conditions at {side}"] = "{given} given, {needed} needed".format_map(count)
    for found in facts["integrals"].values():
        rows[found["symbol"]] = f"{found['law'] or 'has no law: ' + found['reason']}."
    _print_with_warnings(rows | {"Notes": "\n".join(facts["notes"]) or None}, facts["warnings"])


def _print_with_warnings(rows: Mapping[str, object], messages: list[str]) -> None:
    _print_table(rows, stderr=False)
    for message in messages:
        _console(stderr=False).print(printable(f"Warning: {message}"), soft_wrap=True)


def _print_table(rows: Mapping[str, object], *, stderr: bool) -> None:
    table = Table(show_header=False)
    table.add_column(style="bold")
    table.add_column(overflow="fold")
    for label, value in rows.items():
        if value is not None:
            table.add_row(printable(label), printable(str(value)))
    _console(stderr=stderr).print(table)
