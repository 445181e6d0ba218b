"""The rows of results.csv, and ways to pick among them."""

import csv
import io
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from statistics import fmean
from typing import Any

from ...problems import RECIPES
from .._folder import FORMAT_VERSION
from .._plan import SOFT_WEIGHT
from .._record import COLUMNS

Row = Mapping[str, Any]

METHOD_NAMES = {"pinn": "PINN", "soft": "PINN-SC", "proj": "PINN-Proj"}


class Rows:
    def __init__(self, rows: Iterable[Row]) -> None:
        def place(row: Row) -> tuple[Any, ...]:
            order = list(RECIPES).index(row["problem"]), list(METHOD_NAMES).index(row["method"])
            return *order, row["conserve"], row["soft_weight"] or 0, row["seed"]

        self.all = sorted(rows, key=place)
        self.problems = list(dict.fromkeys(row["problem"] for row in self.all))

    def of(
        self, problem: str, method: str, conserve: str | None = None, weight: float = SOFT_WEIGHT
    ) -> list[Row]:
        """Without ``conserve``, the runs for every choice of integrals."""
        return [
            row
            for row in self.all
            if (row["problem"], row["method"]) == (problem, method)
            and (method == "pinn" or conserve in (None, row["conserve"]))
            and row["soft_weight"] in (None, weight)
        ]

    def to_csv(self) -> str:
        text = io.StringIO()
        writer = csv.DictWriter(text, [*COLUMNS, "format_version"], lineterminator="\n")
        writer.writeheader()
        writer.writerows({**row, "format_version": FORMAT_VERSION} for row in self.all)
        return text.getvalue()


def mean_by_seed(rows: Sequence[Row], *columns: str) -> dict[int, float]:
    """Each trial's mean over these rows and columns. A trial with a missing value has none."""
    found: dict[int, list[Any]] = defaultdict(list)
    for row in rows:
        found[row["seed"]] += [row[column] for column in columns]
    return {seed: fmean(values) for seed, values in found.items() if None not in values}


def markdown_table(header: Sequence[str], lines: Iterable[Sequence[str]]) -> str:
    text = [f"| {' | '.join(cells)} |" for cells in (header, *lines)]
    return "\n".join([text[0], "|" + "---|" * len(header), *text[1:]])
