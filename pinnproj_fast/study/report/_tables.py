"""The paper's tables in Markdown, each cell as: our mean ± standard deviation (the paper's)."""

import math
from collections.abc import Collection, Sequence
from statistics import fmean, stdev

from ...conservation import INTEGRALS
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
            runs = rows.of(problem, method, conserve)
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
            theirs = [published(problem, method, None, c) for c in ("seconds", "evaluations")]
            lines.append(
                [
                    f"`{problem}`",
                    name,
                    _cell(seconds, theirs[0], runs, digits=1),
                    _cell(epochs, theirs[1], runs, digits=0),
                    f"{1e3 * sum(seconds) / sum(epochs):.1f} ({1e3 * theirs[0] / theirs[1]:.1f})",
                    f"{theirs[0] / fmean(seconds):.1f}×",
                ]
            )
    header = ["Problem", "Method", "Seconds", "Epochs", "ms an epoch", "Their seconds over ours"]
    return markdown_table(header, lines)


def sweep_table(rows: Rows) -> str:
    """The spread is over the trials, of each trial's mean over the problems."""
    lines, problems = [], swept_problems(rows.problems)
    for weight in SWEEP_WEIGHTS:
        groups = [rows.of(name, "soft" if weight else "pinn", "both", weight) for name in problems]
        shared = set.intersection(*({row["seed"] for row in group} for group in groups))
        runs = [row for group in groups for row in group if row["seed"] in shared]
        errors = (
            mean_by_seed(runs, "error_u"),
            mean_by_seed(runs, "error_linear", "error_quadratic"),
        )
        cells = (
            _cell(ours.values(), theirs, runs)
            for ours, theirs in zip(errors, SWEEP[int(weight)], strict=True)
        )
        lines.append([f"{weight:g}", *cells])
    return markdown_table(["λ", "Error u", "Error c"], lines)


def _values(runs: Sequence[Row], column: str) -> list[float]:
    return [row[column] for row in runs if row[column] is not None]


def _cell(
    values: Collection[float], theirs: float, runs: Sequence[Row], digits: int | None = None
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
    text = f"{ours} ({_scientific(theirs) if digits is None else f'{theirs:,g}'})"
    diverged = sum(row["diverged"] for row in runs)
    return f"{text}, **{diverged} of {len(runs)} diverged**" if diverged else text


def _scientific(*numbers: float) -> str:
    """
    >>> _scientific(0.00123, 0.0004), _scientific(0.0999999)
    ('1.23e-3 ± 0.40e-3', '1.00e-1')
    """
    power = math.floor(math.log10(float(f"{numbers[0]:.2e}"))) if numbers[0] else 0
    return " ± ".join(f"{n / 10.0**power:.2f}{f'e{power}' if power else ''}" for n in numbers)
