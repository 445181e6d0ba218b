"""The rows below a table's header, and what becomes of the lines that are no rows."""

import csv
import re
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import accumulate, compress, islice

import numpy as np

from ..._errors import InputError
from .._names import distinct_names, listed
from .._numbers import is_number
from .._request import Spelling
from .._table import END, Table, on_rows
from ._header import SPREADSHEET_ERROR, Header, is_moment, least_width
from ._source import Text, records

_ROWS_AT_ONCE = 500
_NO_DIGIT = re.compile(rf"{END}(?!-?\d)")
_NO_LABEL = re.compile(r"(?i)|.*\d.*|n/?a[nt]?|inf.*")  # A row of depths has a plain word there.
_FORMATS = re.compile(r"(\d+[dns] ){2,}\d+[dns]")  # The row below the header in the USGS's files.


def read_table(text: Text, header: Header, spelling: Spelling) -> Table:
    """The rows of data, with notes on the lines that are none and faults for the broken ones."""
    start, separator, names, (key, *_) = header
    least, most = max(least_width(names), key + 1), len(names)
    # Where the first column holds names, one of them may be "#2".
    firsts = (row[0] for row in records(text.top[start:], separator) if len(row) >= least)
    has_names = key and not any(map(is_number, firsts))
    comment = ("# ", "% ") if has_names else ("#", "%")
    parts: list[list[str]] = []
    odd, numbers = dict[int, list[str]](), array("q")

    def is_data(cells: list[str]) -> bool:
        # Where spaces part the cells, a remark in the last column may have several words.
        has_remark = separator == " " and least < most and names[-1]
        has_width = len(cells) >= least and (has_remark or not "".join(cells[most:]).strip())
        is_plain = has_width and is_moment(cells[key]) and not cells[0].startswith(comment)
        return bool(is_plain) and not _FORMATS.fullmatch(" ".join(cells))

    for lines, rows in _chunks(text, header, least):
        # Most chunks hold only data, which two searches show without a look at each row.
        packed = _packed(rows) if numbers and {*map(len, rows)} == {most} else []
        if not packed or _NO_DIGIT.search(END + packed[key]) or re.search("[#%]", packed[0]):
            kept = [*map(is_data, rows)]
            odd |= {line: row for line, row, x in zip(lines, rows, kept, strict=True) if not x}
            lines = [*compress(lines, kept)]
            packed = _packed([(row + [""] * most)[:most] for row in compress(rows, kept)])
        numbers.extend(lines)
        parts += [packed] * bool(lines)
    notes, faults = _judge(odd, header, numbers, comment)
    if not numbers:
        raise InputError("\n".join(faults) or "It has a header, but no rows. Export it again.")
    columns = dict(zip(distinct_names(names), _packed(parts), strict=True))
    table = Table(columns, np.array(numbers), row_word="line", **spelling.options())
    return replace(table, notes=tuple(notes), faults=tuple(faults))


def _packed(rows: list[list[str]]) -> list[str]:
    return [END.join(column) for column in zip(*rows, strict=True)]


def _chunks(
    text: Text, header: Header, width: int
) -> Iterator[tuple[Sequence[int], list[list[str]]]]:
    """The records below the header, a few hundred at a time, with the line on which each starts."""
    reader, line = records(text.lines(header.start), header.separator), header.start + 1
    try:
        while rows := [*islice(reader, _ROWS_AT_ONCE)]:
            starts: Sequence[int] = range(line, header.start + reader.line_num + 2)
            if len(starts) > len(rows) + 1:  # A quoted cell has a line break.
                starts = [*accumulate((1 + "".join(x).count("\n") for x in rows), initial=line)]
                for line, row in zip(starts, rows, strict=False):  # noqa: B007
                    if any("\n" in x and x.count(header.separator) >= width - 1 for x in row):
                        raise csv.Error("a quoted cell holds whole rows")
            yield starts[:-1], rows
            line = starts[-1]
    except csv.Error:
        raise InputError(f"A quote opens near line {line}, and is not closed. Close it.") from None


def _judge(
    odd: dict[int, list[str]], header: Header, numbers: Sequence[int], comment: tuple[str, ...]
) -> tuple[list[str], list[str]]:
    """Notes and faults for the lines that are no rows of data. A reading is never just dropped."""
    names, key = header.names, header.keys[0]
    first, last = (numbers[0], numbers[-1]) if numbers else (np.inf, np.inf)
    skipped, footer, broken, timeless = [], [], [], []
    for line, row in odd.items():
        cells = [cell.strip() for cell in row]
        moment = "".join(cells[key : key + 1])
        has_values = any(map(is_number, cells[:key] + cells[key + 1 :])) or len(names) == 1
        is_error = bool(SPREADSHEET_ERROR.match(moment))
        is_header = [*filter(None, cells)] == [*filter(None, names)]
        if is_header or not any(cells) or _FORMATS.fullmatch(" ".join(cells)):
            continue
        if cells[0].startswith(comment) and not is_error:
            skipped.append(line)
        elif is_moment(moment) and has_values:
            broken.append(line)
        elif line > last and not is_error:
            footer.append(line)
        elif has_values and (line > first or is_error or _NO_LABEL.fullmatch(moment)):
            timeless.append(line)
        elif line > first and len({*cells} & {*names} - {""}) > 1:
            raise InputError(f"Line {line} is a header with other columns. Save each table apart.")
        elif line > first or has_values:
            skipped.append(line)
    notes = [f"The text from line {line} on is not read." for line in footer[:1]]
    notes += on_rows("line", skipped, "a comment or a title is not read.")
    faults = [
        f"Line {listed([*map(str, broken)])} does not hold the {len(names)} values that its header "
        "names. Mend it. If it is the last line, the file may be truncated."
    ] * bool(broken)
    for moment in ("".join(odd[line][key : key + 1]).strip() for line in timeless[:1]):
        what = f"{moment[:40]!r}, which is no number or date" if moment else "missing"
        faults += on_rows("line", timeless, f"{names[key]} is {what}. Mend or remove the row.")
    return notes, faults
