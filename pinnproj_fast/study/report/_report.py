"""results.csv, report.md and the figures, from the stored runs."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path

from matplotlib import rc_context

from ..._disk import replacing
from .._folder import OUTPUTS
from .._plan import Run, swept_problems
from .._record import Record
from ._claims import judge, verdict_table
from ._figures import STYLE, draw_integrals, draw_spectra
from ._rows import METHOD_NAMES, Rows
from ._tables import error_table, sweep_table, time_table

_TABLE, _REPORT, *_FIGURES = OUTPUTS


def write_report(
    folder: Path,
    records: Mapping[Run, Record],
    quick: bool,
    max_evaluations: int | None,
    runs_left: int,
) -> None:
    rows = Rows(record["row"] for record in records.values())
    machines = Counter(record["machine"] for record in records.values())
    title, *opening = _opening(rows, machines, quick, max_evaluations)
    stopped = f"**The study was stopped with {runs_left} runs left.** Repeat the command to go on."
    report = "\n\n".join([title, *[stopped] * bool(runs_left), *opening, *sections(rows)])
    for name, text in ((_TABLE, rows.to_csv()), (_REPORT, report + "\n")):
        with replacing(folder / name) as file:
            file.write(text.encode())
    with rc_context(STYLE):
        for name, draw in zip(_FIGURES, (draw_integrals, draw_spectra), strict=True):
            figure = draw(records, rows.problems, " (quick run)" if quick else "")
            with replacing(folder / name) as file:
                figure.savefig(file, format="png", dpi=200)


def _opening(
    rows: Rows, machines: Mapping[str, int], quick: bool, max_evaluations: int | None
) -> list[str]:
    parts = [f"# PINN-Proj, reproduced{' (quick run)' if quick else ''}"]
    if quick:
        parts.append("**This is a quick run.** It is too small to judge the paper's claims.")
    if max_evaluations is not None:
        cut = sum(row["stop_reason"] == "max_evaluations" for row in rows.all)
        parts.append(f"The limit of {max_evaluations:,} evaluations cut {cut} of the runs short.")
    trials = len({row["seed"] for row in rows.all})
    diverged = [Run._make(map(row.get, Run._fields)).label for row in rows.all if row["diverged"]]
    parts += [
        f"Runs: {len(rows.all)}. Trials: {trials}. Diverged: {len(diverged)}"
        + (f" ({', '.join(diverged)})." if diverged else ".")
        + " A run has diverged if its loss or Error u is not finite, or its Error u is above 1."
        " Its finite figures stay in the means.",
        "\n".join(f"- {count} runs on {machine}" for machine, count in machines.items()),
        "A cell is our mean ± standard deviation over the trials, with the paper's mean in "
        'brackets. The paper is Baez et al., "Guaranteeing Conservation of Integrals with '
        'Projection in Physics-Informed Neural Networks". Its data differ from the problems that '
        "it states and we solve, and it ran on an RTX 4090. Error u is the relative L2 error; "
        "Error c is the sum over the 100 times of the distance from the target c(t).",
    ]
    return parts


def sections(rows: Rows) -> list[str]:
    """The claims, tables and figures in Markdown. A table with no runs is left out."""
    claims = judge(rows)
    parts = [
        "## The claims",
        "Each comparison is a geometric mean of ratios between runs with the same seed. It counts "
        "for or against a claim only if its whole 95% confidence interval, in square brackets, "
        "does.",
        verdict_table(claims),
    ]
    if len({row["seed"] for row in rows.all}) == 1:
        parts.append("**With one trial these ratios have no interval**, so no claim is judged.")
    methods = {row["method"] for row in rows.all}
    for number, (method, name) in enumerate(METHOD_NAMES.items(), start=1):
        if method in methods:
            parts += [f"## Table {number}: errors of {name}", error_table(rows, method)]
    parts += [
        "## Table 4: seconds and epochs",
        "An epoch is one evaluation of the loss and its gradient. The paper averages over the "
        "three choices of integrals, so its figures stand only beside runs of all three.",
        time_table(rows),
    ]
    if "soft" in methods:
        swept = ", ".join(f"`{name}`" for name in swept_problems(rows.problems))
        parts += [
            "## The λ sweep",
            f"PINN-SC with both integrals, averaged over {swept}. λ = 0 is the plain PINN. The "
            "paper averages over its four problems in 1D, so its figures stand only beside those.",
            sweep_table(rows),
        ]
    parts += [
        f"## Figure 1\n\n![c(t) over time]({_FIGURES[0]})",
        f"## Figure 2\n\n![Hessian spectral densities]({_FIGURES[1]})",
        "## The claims in detail",
    ]
    for claim in (claim for claim in claims if claim.ratios):
        parts += [f"### {claim.statement}: {claim.verdict}", claim.meaning, claim.table]
    return parts
