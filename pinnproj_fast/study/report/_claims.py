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
        value, low, high = map(_shown, self)
        return value if self.high == math.inf else f"{value} [{low}, {high}]"

    def side(self, threshold: float) -> int:
        """1 or −1 if the whole interval lies above or below the threshold, and otherwise 0."""
        return (self.low > threshold) - (self.high < threshold)


class Claim(NamedTuple):
    statement: str
    meaning: str  # What the table's ratios are.
    table: str
    ratios: Sequence[Ratio]  # One for each comparison whose runs are there.
    threshold: float
    side: int  # The claim needs the ratios above the threshold for 1, and below it for −1.

    @property
    def outcomes(self) -> list[int]:
        """For each ratio, 1 if it bears the claim out, −1 if it is contrary, and 0 if unclear."""
        return [self.side * ratio.side(self.threshold) for ratio in self.ratios]

    @property
    def verdict(self) -> str:
        count = Counter(self.outcomes)
        if count[1]:
            return "held" if count[1] == len(self.ratios) else "held in part"
        return "did not hold" if count[-1] else "not shown"

    @property
    def range(self) -> str:
        values = [ratio.value for ratio in self.ratios]
        return " to ".join(dict.fromkeys(_shown(f(values)) for f in (min, max) if values)) or "n/a"


def _shown(number: float) -> str:
    return f"{float(f'{number:.2g}'):,.12g}"


def judge(rows: Rows) -> list[Claim]:
    return [_conservation(rows), _accuracy(rows), _epochs(rows), _curvature(rows)]


def verdict_table(claims: Sequence[Claim]) -> str:
    lines = [
        [
            claim.statement,
            f"**{claim.verdict}**",
            claim.range,
            f"{'above' if claim.side > 0 else 'below'} {claim.threshold:,g}",
            *(str(claim.outcomes.count(k)) for k in (1, 0, -1)),
        ]
        for claim in claims
    ]
    header = ["Claim", "Verdict", "Ratios", "It needs", "Comparisons for", "Unclear", "Against"]
    return markdown_table(header, lines)


def _ratio(
    rows: Rows, problem: str, conserve: str | None, column: str, methods: tuple[str, str]
) -> Ratio:
    return Ratio.of(*(mean_by_seed(rows.of(problem, m, conserve), column) for m in methods))


def _conservation(rows: Rows) -> Claim:
    lines, found = [], []
    for problem in rows.problems:
        for conserve, integrals in INTEGRALS.items():
            for integral in integrals:
                by_target, by_frames = (
                    _ratio(rows, problem, conserve, f"{kind}_{integral}", ("soft", "proj"))
                    for kind in ("error", "frame_error")
                )
                found += [by_target] * (not math.isnan(by_target.value))
                lines.append([f"`{problem}`", conserve, integral, str(by_target), str(by_frames)])
    header = ["Problem", "Conserves", "Integral", "Against the target", "Against the frames"]
    return Claim(
        "Conservation is three to four orders better than with the soft constraint",
        "Error c of PINN-SC over that of PINN-Proj. The claim needs 1,000 against the target c(t) "
        "that both were given. Against the reference's own frames, the target's misfit counts too.",
        markdown_table(header, lines),
        found,
        1e3,
        1,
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
    lines, found = [], []
    for problem in rows.problems:
        for conserve in choices:
            ratios = [_ratio(rows, problem, conserve, column, ("proj", rival)) for rival in rivals]
            found += [ratio for ratio in ratios if not math.isnan(ratio.value)]
            lines.append([f"`{problem}`", conserve or "mean of the three", *map(str, ratios)])
    header = ["Problem", "Conserves", *(f"Over {METHOD_NAMES[rival]}" for rival in rivals)]
    meaning = f"`{column}` of PINN-Proj over its rival's. The claim needs less than 1."
    return Claim(statement, meaning, markdown_table(header, lines), found, 1, -1)
