"""The paper's four claims, each put to the runs as ratios between methods with the same seed."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from statistics import fmean, stdev
from typing import NamedTuple

from scipy.stats import t as student

from ...conservation import INTEGRALS
from ._rows import METHOD_NAMES, Rows, markdown_table, mean_by_seed

_RIVALS = ("pinn", "soft")


class Ratio(NamedTuple):
    """A geometric mean over the trials, with its 95% confidence interval."""

    value: float
    low: float
    high: float

    @classmethod
    def of(cls, above: Mapping[int, float], below: Mapping[int, float]) -> "Ratio":
        pairs = [(above[seed], below[seed]) for seed in above if seed in below]
        logs = [math.log(a / b) for a, b in pairs if a > 0 and b > 0]
        if len(logs) < 2:
            return cls(math.exp(logs[0]) if logs else math.nan, 0, math.inf)
        reach = student.ppf(0.975, len(logs) - 1) * stdev(logs) / math.sqrt(len(logs))
        return cls(*(math.exp(fmean(logs) + side * reach) for side in (0, -1, 1)))

    def __str__(self) -> str:
        if math.isnan(self.value):
            return "n/a"
        value, low, high = (f"{float(f'{x:.2g}'):,.12g}" for x in self)
        return value if self.high == math.inf else f"{value} [{low}, {high}]"

    def side(self, threshold: float) -> int:
        """1 or −1 if the whole interval lies above or below the threshold, and otherwise 0."""
        return (self.low > threshold) - (self.high < threshold)


class Claim(NamedTuple):
    statement: str
    meaning: str  # What the table's ratios are.
    table: str
    # One for each comparison: 1 if it bears the claim out, −1 if it is contrary, 0 if unclear.
    outcomes: Sequence[int]

    @property
    def verdict(self) -> str:
        count = Counter(self.outcomes)
        if count[1] == len(self.outcomes):
            return "held"
        if count[1]:
            return "held in part"
        return "did not hold" if count[-1] else "not shown"


def judge(rows: Rows) -> list[Claim]:
    return [_conservation(rows), _accuracy(rows), _epochs(rows), _curvature(rows)]


def verdict_table(claims: Sequence[Claim]) -> str:
    lines = [
        [
            claim.statement,
            f"**{claim.verdict}**",
            *(str(claim.outcomes.count(k)) for k in (1, 0, -1)),
        ]
        for claim in claims
    ]
    return markdown_table(["Claim", "Verdict", "Comparisons for", "Unclear", "Against"], lines)


def _ratio(
    rows: Rows, problem: str, conserve: str | None, column: str, methods: tuple[str, str]
) -> Ratio:
    return Ratio.of(*(mean_by_seed(rows.of(problem, m, conserve), column) for m in methods))


def _conservation(rows: Rows) -> Claim:
    lines, outcomes = [], []
    for problem in rows.problems:
        for conserve, integrals in INTEGRALS.items():
            for integral in integrals:
                by_target, by_frames = (
                    _ratio(rows, problem, conserve, f"{kind}_{integral}", ("soft", "proj"))
                    for kind in ("error", "frame_error")
                )
                outcomes.append(by_target.side(1e3))
                lines.append([f"`{problem}`", conserve, integral, str(by_target), str(by_frames)])
    header = ["Problem", "Conserves", "Integral", "Against the target", "Against the frames"]
    return Claim(
        "Conservation is three to four orders better than with the soft constraint",
        "Error c of PINN-SC over that of PINN-Proj. The claim needs 1,000 against the target c(t) "
        "that both were given. Against the reference's own frames, the target's misfit counts too.",
        markdown_table(header, lines),
        outcomes,
    )


def _accuracy(rows: Rows) -> Claim:
    return _lower_for_projection(rows, "Error u is slightly lower", "error_u", [*INTEGRALS])


def _epochs(rows: Rows) -> Claim:
    return _lower_for_projection(rows, "It takes the fewest epochs", "evaluations", [None])


def _curvature(rows: Rows) -> Claim:
    statement = "The Hessian's top eigenvalue is smaller"
    return _lower_for_projection(
        rows, statement, "top_eigenvalue", ["linear", "quadratic"], rivals=["pinn"]
    )


def _lower_for_projection(
    rows: Rows,
    statement: str,
    column: str,
    choices: Sequence[str | None],
    rivals: Sequence[str] = _RIVALS,
) -> Claim:
    lines, outcomes = [], []
    for problem in rows.problems:
        for conserve in choices:
            ratios = [_ratio(rows, problem, conserve, column, ("proj", rival)) for rival in rivals]
            outcomes += [-ratio.side(1) for ratio in ratios]
            lines.append([f"`{problem}`", conserve or "mean of the three", *map(str, ratios)])
    header = ["Problem", "Conserves", *(f"Over {METHOD_NAMES[rival]}" for rival in rivals)]
    meaning = f"`{column}` of PINN-Proj over its rival's. The claim needs less than 1."
    return Claim(statement, meaning, markdown_table(header, lines), outcomes)
