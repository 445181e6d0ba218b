"""The paper's tables in Markdown, each cell as: our mean ± standard deviation (the paper's)."""

import math
from collections.abc import Collection, Sequence
from statistics import fmean, stdev

from ...conservation import INTEGRALS
from ...problems import RECIPES
from .._plan import SWEEP_WEIGHTS, swept_problems
from ._published import SWEEP, published
from ._rows import METHOD_NAMES, Row, Rows, markdown_table, mean_by_seed

_ERRORS = {"error_u": "Error u", "error_linear": "Error c_L", "error_quadratic": "Error c_Q"}


def error_table(rows: Rows, method: str) -> str:
    """Tables 1 to 3."""
    choices = {"none": INTEGRALS["both"]} if method == "pinn" else INTEGRALS
    lines = []
    for problem in rows.problems:
        for conserve, integrals in choices.items():
            if not (runs := rows.of(problem, method, conserve)):
                continue
            cells = [
                _cell(_values(runs, column), published(problem, method, conserve, column), runs)
                if column.removeprefix("error_") in ("u", *integrals)
                else ""
                for column in _ERRORS
            ]
            lines.append([f"`{problem}`", conserve, *cells])
    return markdown_table(["Problem", "Conserves", *_ERRORS.values()], lines)


def time_table(rows: Rows) -> str:
    """Table 4."""
    lines = []
    for problem in rows.problems:
        for method, name in METHOD_NAMES.items():
            if not (runs := rows.of(problem, method)):
                continue
            seconds, epochs = _values(runs, "seconds"), _values(runs, "evaluations")
            each = f"{1e3 * sum(seconds) / sum(epochs):.1f}"
            if method == "pinn" or {run["conserve"] for run in runs} == {*INTEGRALS}:
                time, count = (
                    published(problem, method, None, x) for x in ("seconds", "evaluations")
                )
                cells = [_cell(seconds, time, runs, 1), _cell(epochs, count, runs, 0)]
                is_cut = any(run["stop_reason"] == "max_evaluations" for run in runs)
                ratio = "cut short" if is_cut else f"{time / fmean(seconds):.1f}×"
                cells += [f"{each} ({1e3 * time / count:.1f})", ratio]
            else:
                cells = [_cell(seconds, None, runs, 1), _cell(epochs, None, runs, 0), each, ""]
            lines.append([f"`{problem}`", name, *cells])
    header = ["Problem", "Method", "Seconds", "Epochs", "ms an epoch", "Their seconds over ours"]
    return markdown_table(header, lines)


def sweep_table(rows: Rows) -> str:
    """The spread is over the trials, of each trial's mean over the problems."""
    lines, problems = [], swept_problems(rows.problems)
    is_the_papers = problems == swept_problems([*RECIPES])
    for weight in SWEEP_WEIGHTS:
        groups = [rows.of(name, "soft" if weight else "pinn", "both", weight) for name in problems]
        shared = set.intersection(*({row["seed"] for row in group} for group in groups))
        runs = [row for group in groups for row in group if row["seed"] in shared]
        errors = (
            mean_by_seed(runs, "error_u"),
            mean_by_seed(runs, "error_linear", "error_quadratic"),
        )
        cells = (
            _cell(ours.values(), theirs if is_the_papers else None, runs)
            for ours, theirs in zip(errors, SWEEP[int(weight)], strict=True)
        )
        lines += [[f"{weight:g}", *cells]] * bool(runs)
    return markdown_table(["λ", "Error u", "Error c"], lines)


def _values(runs: Sequence[Row], column: str) -> list[float]:
    return [row[column] for row in runs if row[column] is not None]


def _cell(
    values: Collection[float], theirs: float | None, runs: Sequence[Row], digits: int | None = None
) -> str:
    """With ``digits`` after the point, or else with one power of ten for the mean and spread."""
    if not values:
        ours = "n/a"
    else:
        numbers = [fmean(values), *([stdev(values)] if len(values) > 1 else [])]
        ours = (
            _scientific(*numbers)
            if digits is None
            else " ± ".join(f"{number:,.{digits}f}" for number in numbers)
        )
    text = ours
    if theirs is not None:
        text += f" ({_scientific(theirs) if digits is None else f'{theirs:,g}'})"
    diverged = sum(row["diverged"] for row in runs)
    return f"{text}, **{diverged} of {len(runs)} diverged**" if diverged else text


def _scientific(*numbers: float) -> str:
    """
    >>> _scientific(0.00123, 0.0004), _scientific(0.0999999)
    ('1.23e-3 ± 0.40e-3', '1.00e-1')
    """
    power = math.floor(math.log10(float(f"{numbers[0]:.2e}"))) if numbers[0] else 0
    return " ± ".join(f"{n / 10.0**power:.2f}{f'e{power}' if power else ''}" for n in numbers)
