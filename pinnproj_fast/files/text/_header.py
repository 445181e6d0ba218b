"""Which line of a text is its table's header."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from .._numbers import is_number
from ..times import is_stamp
from ._source import MOST_TITLE_LINES, SEPARATORS, Text, records

_LONGEST_HEADER = 200_000
_ROWS_THAT_SETTLE = 3  # The settings above a logger's table can look like a header and two rows.
# Matches the start of a number or of a date, which may be the name of a day or a month.
is_moment = re.compile(r"[\s'(+-]*[.,]?\d|(?:[^\W\d]{2,9}[.,]? +){1,2}\d\d?\b.*\d{4}").match
_UNIT = re.compile(r"[(\[][^\s\d+-]\S*[)\]]")
SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
# Loggers leave the cells of these last columns off where they are empty.
_REMARKS = re.compile(r"(?i)([ck]omm?ent|rem|bemerk|note|event|coupler|host|stop|end of|serial).*|")


class Header(NamedTuple):
    start: int  # The first line below it.
    separator: str
    names: tuple[str, ...]
    keys: tuple[int, ...] = ()  # The columns that have a number or a date in each row of data.


def _readings(text: Text) -> Iterator[list[Header]]:
    """The cells of each line near the top, under each separator."""
    for index, line in enumerate(text.top[:MOST_TITLE_LINES]):
        found = []
        for separator in SEPARATORS if len(line) <= _LONGEST_HEADER else ():
            lines = [line.lstrip("#% "), *text.top[index + 1 : index + 10]]
            reader, cells = records((x[:_LONGEST_HEADER] for x in lines), separator), list[str]()
            for cell in (x.strip() for x in next(reader)):
                if separator == " " and cells and _UNIT.fullmatch(cell):
                    cell = f"{cells.pop()} {cell}"
                cells += [re.sub(r"^'(.*)'$", r"\1", cell)] if cell or separator != " " else []
            # Blanks separate cells only where nothing else stands between them.
            if separator != " " or not re.search(r"[;|,](?![^(\[]*[)\]])(?!\d)", line):
                found.append(Header(index + reader.line_num, separator, tuple(cells)))
        yield found


def first_row(text: Text, is_wanted: Callable[[Sequence[str]], bool]) -> Header | None:
    return next((x for line in _readings(text) for x in line if is_wanted(x.names)), None)


def without_header(text: Text, names: Sequence[str] = ()) -> Header | None:
    """A header for a table that has none: with those names, or else with the columns' positions."""

    def is_row(cells: Sequence[str]) -> bool:
        is_wide = len(cells) == len(names) if names else len(cells) > 1
        return is_wide and sum(bool(is_moment(x)) for x in cells) >= max(2, len(cells) / 2)

    if (first := first_row(text, is_row)) is None:
        return None
    names = tuple(names or (str(k + 1) for k in range(len(first.names))))
    time = names.index("t") if "t" in names else 0
    return Header(first.start - 1, first.separator, names, (time,))


def find_header(
    text: Text, keys_in: Callable[[Sequence[str]], Sequence[int] | None]
) -> Header | None:
    """The line that best fits the rows below it, since a title may look like a header too.

    ``keys_in`` gives the positions of the axes among some names. It gives an empty list if only
    the rows can show them, and None if the names are no header.
    """
    candidates: list[Header] = []
    votes = Counter[tuple[bool, Header]]()
    for line, rows in zip(text.top, _readings(text), strict=False):
        is_comment = line.lstrip().startswith(("#", "%")) and not SPREADSHEET_ERROR.match(line)
        fits = [fit for x in candidates for row in rows if not is_comment and (fit := _fit(x, row))]
        if fits:
            (is_named, has_dates, *_), best = max(fits, key=lambda fit: fit[0])
            votes[bool(is_named or has_dates), best] += 1
            if is_named and votes[True, best] == _ROWS_THAT_SETTLE:
                return best
        for row in (x for x in rows if any(x.names) and not any(map(is_stamp, x.names))):
            is_known = any({*row.names} == {*header.names} for _, header in votes)
            keys = None if is_known or is_number(row.names[0]) else keys_in(row.names)
            is_data = any(map(is_moment, row.names if fits else row.names[:1]))
            if keys is not None and (keys or not is_data):
                candidates.append(row._replace(keys=tuple(keys)))
    if votes:
        return max(votes, key=lambda x: (x[0], min(votes[x], _ROWS_THAT_SETTLE), x[1].start))[1]
    return next((x for x in reversed(candidates) if x.keys), None)


def _fit(header: Header, row: Header) -> tuple[tuple[int, ...], Header] | None:
    """How well the names suit a row of data, and the header with that row's key column."""
    names, cells, is_named = header.names, row.names, bool(header.keys)
    least, same = least_width(names), header.separator == row.separator
    if len(cells) < max(least - 1, min(least, 2)) or not (same or len(cells) == least):
        return None
    dated = [k for k, cell in enumerate(cells[: len(names)]) if is_stamp(cell)]
    moments = [k for k in header.keys or range(least) if k < len(cells) and is_moment(cells[k])]
    if not (moments := moments or dated) or (not is_named and any(cells[len(names) :])):
        return None
    # A date may stand only in each day's first row, but the clock stands in all.
    key = max(dated if {*dated} & {*moments} else moments[:1], key=lambda k: ":" in cells[k])
    # A row of units repeats itself, and a title has empty cells.
    merit = header.start if is_named else len({*names} - {""})
    is_whole = least <= len(cells) <= len(names)
    found = header._replace(separator=row.separator, keys=(key,))
    return (is_named, bool(dated), same, is_whole, merit), found


def least_width(names: Sequence[str]) -> int:
    """How many cells a row must have."""
    return max((k for k, x in enumerate(names, 1) if not _REMARKS.fullmatch(x)), default=1)
