"""The header of a table in text, and the rows below it."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from ..._errors import InputError
from ._cells import SEPARATORS, is_number, is_spreadsheet_error, split
from ._dates import is_date

MOST_COLUMNS = 1000
_MOST_TITLE_LINES = 1000
_LONGEST_HEADER = 200_000


class Header(NamedTuple):
    start: int  # The first line below it.
    separator: str
    names: list[str]


def find_header(
    lines: Sequence[str],
    is_header: Callable[[list[str]], bool],
    is_data: Callable[[list[str], Header], bool],
) -> Header | None:
    """The last line before the data that could be one, since a title may look like one too."""
    found = None
    for index, line in enumerate(lines[:_MOST_TITLE_LINES]):
        if found and any(is_data(cells, found) for _, cells in readings(line)):
            break
        for separator, names in readings(line.lstrip("#% ")):
            if is_header(names) and not (separator == " " and _is_prose(line)):
                found = Header(index + 1, separator, names)
                break
    return found


def _is_prose(line: str) -> bool:
    """Blanks separate names only where nothing else stands between them."""
    return re.search(r"[\t;|,](?![^(\[]*[)\]])", line.strip()) is not None


def first_row(lines: Sequence[str], is_wanted: Callable[[list[str]], bool]) -> Header | None:
    """The first line whose cells are wanted."""
    for index, line in enumerate(lines[:_MOST_TITLE_LINES]):
        for separator, cells in readings(line):
            if is_wanted(cells):
                return Header(index + 1, separator, cells)
    return None


def readings(line: str) -> Iterator[tuple[str, list[str]]]:
    """Its cells under each separator."""
    for separator in SEPARATORS if len(line) <= _LONGEST_HEADER else ():
        yield separator, split(line, separator)


def is_moment(cell: str) -> bool:
    return is_number(cell) or is_date(cell) or is_spreadsheet_error(cell)


def read_rows(
    lines: Sequence[str],
    found: Header,
    is_data: Callable[[Sequence[str]], bool],
    notes: list[str],
) -> tuple[list[int], list[list[str]]]:
    """The rows of data and their line numbers, without blanks, comments, units and footers."""
    start, separator, header = found
    named = [key for key in header if key]
    for key in (key for key, count in Counter(named).items() if count > 1):
        raise InputError(f"It has two columns named {key!r}. Rename one.")
    width = header.index(named[-1]) + 1
    numbers: list[int] = []
    rows: list[list[str]] = []
    aside = None
    for number, line in enumerate(lines[start:], start + 1):
        if line.lstrip().startswith(("#", "%")) and not is_spreadsheet_error(line):
            continue
        if not rows and separator not in line:  # NumPy's header need not match its separator.
            separator = next((s for s in SEPARATORS if len(split(line, s)) == width), separator)
        cells = split(line, separator)
        if not any(cells) or cells[:width] == header[:width]:
            continue
        if not is_data(cells):
            aside = aside or (number if rows else None)
            continue
        if aside or len(cells) < width or any(cells[len(header) :]):
            raise InputError(
                f"Line {aside or number} does not hold the {width} values that its header names. "
                "Mend it. If it is the last line, the file may be truncated."
            )
        numbers.append(number)
        rows.append((cells + [""] * len(header))[: len(header)])
    if not rows:
        raise InputError(
            "It has a header, but no rows of numbers. Export it again, with no units in cells."
        )
    if aside:
        notes.append(f"The text from line {aside} on is not read.")
    return numbers, rows
