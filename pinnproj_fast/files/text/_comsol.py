"""COMSOL's spreadsheet export: a row for each node, and a column for each field at each time."""

import re
import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from .._errors import InputError
from ..equations import AXIS_NAMES
from ..grids import Array, Solution
from ._assembly import assemble
from ._request import Request, require_room
from ._scattered import NotAGrid, onto_grid
from ._text import SEPARATORS, read_numbers, split

_TIME = re.compile(r"@\s*t\s*=\s*([+-]?\d*\.?\d+(?:e[+-]?\d+)?)", re.IGNORECASE)
_NODES = re.compile(r"%\s*Nodes\W+(\d+)", re.IGNORECASE)


def is_comsol(lines: Sequence[str]) -> bool:
    marks = (line for line in lines[:100] if line.lstrip(' "').startswith("%"))
    return any(_TIME.search(line) or _NODES.match(line) for line in marks)


def read_comsol(lines: Sequence[str], request: Request) -> Solution:
    header = next((line for line in lines[:100] if _TIME.search(line)), None)
    if header is None:
        raise InputError(
            "It is a COMSOL export with no times. Export a time-dependent study as a spreadsheet."
        )
    *pieces, _ = _TIME.split(header)
    words = [re.findall(r'[^\s,;"%]+', re.sub(r"\s\(\S*\)", "", piece)) for piece in pieces[::2]]
    columns = [(own[-1], float(t)) for own, t in zip(words, pieces[1::2], strict=True)]
    dimensions = len(words[0]) - 1
    names, times = list(dict.fromkeys(name for name, _ in columns)), sorted({t for _, t in columns})
    if not 1 <= dimensions <= 3 or not len({*columns}) == len(columns) == len(names) * len(times):
        raise InputError(
            "Its columns are not the coordinates and then each field once at each time. Export "
            "one solution, without a parametric sweep."
        )
    table = _read_table(lines, lines.index(header), dimensions + len(columns), request)
    position = {column: dimensions + k for k, column in enumerate(columns)}
    values = table[:, [[position[name, t] for name in names] for t in times]]
    points = dict(zip(AXIS_NAMES[1:], table[:, :dimensions].real.T, strict=False))
    try:
        axes, values = onto_grid(points, values)
    except NotAGrid:
        axes, values = _resample(points, values)
    request.notes.append(f"{', '.join(names)} is read at {len(table):,} nodes.")
    fields = {name: np.moveaxis(values[..., k], -1, 0) for k, name in enumerate(names)}
    return assemble({"t": np.array(times), **axes}, fields, request)


def _read_table(lines: Sequence[str], header: int, width: int, request: Request) -> np.ndarray:
    body = {
        number: line.strip(" \t,;")
        for number, line in enumerate(lines[header + 1 :], header + 2)
        if line.strip(" \t,;") and not line.lstrip().startswith("%")
    }
    promised = next((int(found[1]) for line in lines[:header] if (found := _NODES.match(line))), 1)
    if len(body) < promised:
        raise InputError(f"It is truncated: {len(body):,} of {promised:,} rows. Export it again.")
    require_room(len(body) * width)
    first = next(iter(body.values()))
    separator = next((s for s in SEPARATORS if len(split(first, s)) == width), " ")
    rows = [split(line, separator) for line in body.values()]
    for number, row in zip(body, rows, strict=True):
        if len(row) != width:
            raise InputError(
                f"Line {number} has {len(row)} values, not {width}. Mend it. If it is the last "
                "line, the file may be truncated."
            )
    cells = {f"column {k}": column for k, column in enumerate(zip(*rows, strict=True), start=1)}
    return np.stack([*read_numbers(cells, list(body), request.decimal).values()], axis=-1)


def _resample(
    points: Mapping[str, np.ndarray], values: np.ndarray
) -> tuple[dict[str, Array], np.ndarray]:
    from scipy.interpolate import LinearNDInterpolator

    nodes = np.stack(list(points.values()), axis=-1)
    count = max(3, round(len(nodes) ** (1 / len(points))))
    axes = {name: np.linspace(x.min(), x.max(), count) for name, x in points.items()}
    mesh = np.stack(np.meshgrid(*axes.values(), indexing="ij"), axis=-1)
    middle = (nodes.min(axis=0) + nodes.max(axis=0)) / 2
    found = LinearNDInterpolator(nodes, values)(middle + (mesh - middle) * (1 - 1e-9))
    if not np.isfinite(found).all():
        raise InputError("Its nodes do not fill a box. Export a regular grid on a rectangle.")
    warnings.warn(
        f"The nodes form no grid, so they are interpolated linearly onto {count} points an axis, "
        "across any holes too. For exact values, export a regular grid.",
        RuntimeWarning,
        stacklevel=5,
    )
    return axes, found
