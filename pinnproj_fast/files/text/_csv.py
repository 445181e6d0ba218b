"""CSV in long form: a column for each axis and each field, and a row for each point."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from .._errors import InputError
from ..equations import AXIS_NAMES
from ..grids import Solution
from ._assembly import assemble
from ._request import Request, axis_named, bare, find_key, listed, require_room
from ._scattered import onto_grid
from ._text import SEPARATORS, is_number, is_spreadsheet_error, read_numbers, split

MOST_TITLE_LINES = 1000
MOST_COLUMNS = 1000
LONGEST_HEADER = 100_000
_NOT_FIELDS = ("", "index", "id", "row", "unnamed: 0")


def read_csv(lines: Sequence[str], request: Request) -> Solution:
    start, separator, header, axes = _find_header(lines, request)
    at_axes = [header.index(key) for key in axes.values()]

    def is_data(cells: Sequence[str]) -> bool:
        return any(is_number(cells[k]) for k in at_axes if k < len(cells))

    numbers, rows = read_rows(lines, start, separator, header, is_data, request.notes)
    cells = dict(zip(header, zip(*rows, strict=True), strict=True))
    others = [key for key in header if key not in axes.values() and key.lower() not in _NOT_FIELDS]
    keys = [key for key in others if any(map(is_number, cells[key]))]
    with suppress(InputError):  # A complex field has no column of its own name.
        keys = [find_key(key, others) for key in request.fields.values()] or keys
    if len(keys) > 1 and not request.fields:  # A parameter or a label is no field.
        keys = [key for key in keys if len({*cells[key]}) > 1 or len(bare(key)) <= 2] or keys
    if not keys:
        raise InputError(
            f"It has no column of numbers besides the axes: {listed(header)}. Add one."
        )
    if ignored := [key for key in others if key not in keys and not request.fields]:
        request.notes.append(f"These columns are not read: {listed(ignored)}.")
    require_room(len(rows) * len(keys), len(keys))
    found = read_numbers({k: cells[k] for k in (*axes.values(), *keys)}, numbers, request.decimal)
    points = {name: found[key] for name, key in axes.items()}
    coords, values = onto_grid(points, np.stack([found[key] for key in keys], axis=-1))
    request.notes.append(f"The columns {listed([*axes.values(), *keys])} are read.")
    for name in [name for name, x in coords.items() if x.size == 1 and name != "t"]:
        values = values.squeeze(list(coords).index(name))
        del coords[name]
    return assemble(coords, {key: values[..., k] for k, key in enumerate(keys)}, request)


def _find_header(
    lines: Sequence[str], request: Request
) -> tuple[int, str, list[str], dict[str, str]]:
    """The first line of data, its separator, the columns' names, and which of them are the axes."""
    found = None
    for index, line in enumerate(lines[:MOST_TITLE_LINES]):
        for separator in SEPARATORS if len(line) <= LONGEST_HEADER else ():
            cells = split(line, separator)
            is_data = sum(map(is_number, cells)) >= max(3, len([*filter(None, cells)]) / 2)
            if is_data and found:
                return found
            if is_data and request.axes and len(cells) == len(request.axes):
                return index, separator, [*request.axes], _axes_in([*request.axes], request)
            header = split(line.lstrip("#% "), separator)
            axes = _axes_in(header, request) if 3 <= len(header) <= MOST_COLUMNS else {}
            if "t" in axes and len(axes) > 1 and not any(map(is_number, header)):
                found = index + 1, separator, header, axes  # A later line beats a title.
                break
    if found:
        return found
    raise InputError(
        "It has no header with columns for t, x and the values, as CSV in long form needs. Name "
        "other columns with --t-key and --x-key, or if there is no header with --axes t,x,u."
    )


def _axes_in(header: list[str], request: Request) -> dict[str, str]:
    axes = {}
    for name in AXIS_NAMES:
        if isinstance(key := request.keys.get(name), str):
            with suppress(InputError):
                axes[name] = find_key(key, header)
            if name not in axes:
                return {}
            continue
        named = [key for key in header if axis_named(key) == name]
        named = [key for key in named if key not in request.fields.values()]
        if len(named := [key for key in named if bare(key).lower() == name] or named) > 1:
            named = [key for key in named if key == name] or named
        if len(named) > 1:
            raise InputError(f"Any of {listed(named)} could be {name}. Choose with --{name}-key.")
        axes |= dict.fromkeys([name] * len(named), "".join(named))
    return axes


def read_rows(
    lines: Sequence[str],
    start: int,
    separator: str,
    header: list[str],
    is_data: Callable[[Sequence[str]], bool],
    notes: list[str],
) -> tuple[list[int], list[list[str]]]:
    """The rows of data and their line numbers, without blanks, comments, units and footers."""
    named = [key for key in header if key]
    for key in (key for key in named if named.count(key) > 1):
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
