"""Named columns, whose text becomes numbers only once it is known which of them are needed."""

import itertools
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._errors import Faults
from ..grids import Solution
from ._numbers import is_number, marks_shown, missing_codes, parse_numbers
from ._request import Spelling

END = "\0"  # Stands between the cells of a column of text, which is one string to save memory.
_GAP = "{key} is {cells}: a missing value. Fill it in. If it is last, the file may be truncated."


@dataclass(frozen=True, eq=False)
class Table(Spelling):
    """What ``load_observations`` returns. A problem says which of its columns mean what.

    Attributes:
        rows: each row's number, for messages.
        source: its name in messages.
        keys: the column of an axis or a field, where the user has named it.
        solution: the one that it is a sample of, if any.
        faults: the broken lines. They are reported together with the faults in the cells.
        chosen: which rows are fitted, if not all. The others still help to read the dates.
    """

    columns: Mapping[str, Any]
    rows: np.ndarray
    source: str = "the observations"
    row_word: str = "row"
    keys: Mapping[str, str] = field(default_factory=dict)
    solution: Solution | None = None
    notes: tuple[str, ...] = ()
    faults: tuple[str, ...] = ()
    chosen: np.ndarray | None = None

    def is_text(self, key: str) -> bool:
        return isinstance(cells := self.columns[key], str) or cells.dtype.kind in "OUS"

    def cells(self, key: str, count: int | None = None) -> list[str]:
        """The column as text, or only the first ``count`` cells that are not empty."""
        if not isinstance(cells := self.columns[key], str):
            return [str(cell).strip().removesuffix(".0") for cell in cells[:count]]
        if count is not None:
            return [
                cell[0].strip()
                for cell in itertools.islice(re.finditer(rf"[^{END}\s][^{END}]*", cells), count)
            ]
        return (
            [*map(str.strip, cells.split(END))]
            if " " in cells or "\t" in cells
            else cells.split(END)
        )

    def has_numbers(self, key: str) -> bool:
        return not self.is_text(key) or any(map(is_number, self.cells(key, 10_000)))

    def has_dates(self, key: str) -> bool:
        """Whether the column holds NumPy's dates or durations."""
        return not self.is_text(key) and self.columns[key].dtype.kind in "Mm"

    def numbers(
        self,
        keys: Sequence[str],
        notes: list[str] | None = None,
        measured: Collection[str] | None = (),
    ) -> dict[str, np.ndarray]:
        """The values of those columns, with NaN for a missing one.

        Only the ``measured`` columns are searched for codes such as -9999. If that is None, the
        table must be whole, and a missing value is refused.
        """
        found, faults, notes = {}, Faults(), [] if notes is None else notes
        mark = self.decimal or self._decimal_mark([key for key in keys if self.is_text(key)])
        for key in keys:
            if self.is_text(key):
                values = self._parsed(key, mark, measured is None, notes, faults)
            else:
                values = self.columns[key].astype(np.result_type(self.columns[key], float))
            with faults.collected():
                for code in (
                    missing_codes(key, values, self.missing) if key in (measured or ()) else ()
                ):
                    count = (values == code).sum()
                    notes.append(f"{code:g} stands for a missing reading in {count:,} of {key}.")
                    values[values == code] = np.nan
            found[key] = values
        faults.raise_all()
        return found

    def _decimal_mark(self, keys: Sequence[str]) -> str:
        """The mark that the columns show. It is empty if they show both marks or neither."""
        columns = (self.columns[key] for key in keys)
        if not any("," in (x if isinstance(x, str) else END.join(map(str, x))) for x in columns):
            return "."
        marks = {mark for key in keys for mark in marks_shown(self.cells(key))}
        return marks.pop() if len(marks) == 1 else ""

    def _parsed(
        self, key: str, mark: str, is_whole: bool, notes: list[str], faults: Faults
    ) -> np.ndarray:
        """The numbers of a column of text. Each kind of bad cell adds one fault."""
        cells = self.cells(key)
        values, causes, unit = parse_numbers(cells, mark, self.missing or ())
        causes = {cells[k]: _GAP for k in np.flatnonzero(np.isnan(values) & is_whole)} | causes
        notes += [f"{key} is in {unit}, and is not converted."] * bool(unit)
        for cause in dict.fromkeys(causes.values()):
            rows = [k for k, cell in enumerate(cells) if causes.get(cell) == cause]
            shown = ", ".join([*dict.fromkeys(repr(cells[k][:40]) for k in rows)][:5])
            faults += on_rows(self.row_word, self.rows[rows], cause.format(key=key, cells=shown))
        return values

    def __repr__(self) -> str:
        count = (self.rows if self.chosen is None else self.chosen).size
        return f"Table({count:,} rows of {', '.join(self.columns)})"


def factorise(cells: Iterable[str]) -> tuple[list[str], np.ndarray]:
    """The different cells in the order of their first rows, and which of them each row has."""
    found = defaultdict[str, int](itertools.count().__next__)
    index = np.fromiter(map(found.__getitem__, cells), np.int64)
    return [*found], index


def on_rows(word: str, rows: Any, fault: str) -> list[str]:
    """One message for all the rows or lines that have a fault, or none if there are none."""
    more = f" The same holds for {len(rows) - 1:,} more of the {word}s." * (len(rows) > 1)
    return [f"In {word} {row}, {fault}{more}" for row in rows[:1]]
