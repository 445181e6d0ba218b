"""COMSOL's spreadsheet export: a row for each node, and a column for each field at each time."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..._errors import Faults, InputError, warn
from ...equations import AXIS_NAMES
from ...grids import Array, Solution
from .._assembly import assemble
from .._geometry import Coordinate
from .._names import find_key, unit_in
from .._request import Request, require_room
from .._scattered import NotAGrid, onto_grid, spanning_axes
from ._header import Header
from ._rows import read_table
from ._source import SEPARATORS, Text, records

_NEIGHBOURS = 8  # The distance to this neighbour is a node's spacing.
_LARGE_HOLE = 1.5  # In such spacings.
_OUTSTANDING = 2.5  # A hole is this many times the gap that nine places in ten do not exceed.
_MOST_HEADER_LINES = 100
_NUMBER = r"[+-]?\d*\.?\d+(?:[eE][+-]?\d+)?"
_SETTING = re.compile(rf"([\w.]+)\s*=\s*({_NUMBER})")
# What follows an expression: its time, and the parameters of any sweep.
_AT = re.compile(rf"@\s*(?:\d+:\s*)?((?:[\w.]+\s*=\s*{_NUMBER}(?:[,;]\s*(?=[\w.]+\s*=[^=]))?)+)")
_TIME = re.compile(r"@[^@]{0,200}?\bt\s*=", re.IGNORECASE)
_NODES = re.compile(r"%\s*Nodes\W+(\d+)", re.IGNORECASE)
_LENGTH_UNIT = re.compile(r"%\s*Length unit\W+(\w+)", re.IGNORECASE)
_SECTION = re.compile(r"%\s*(Coordinates|Grid)\W*", re.IGNORECASE)
_UNIT = re.compile(r"(?<![-+*/^\s])\s+\(\S*\)$")


class Column(NamedTuple):
    name: str
    time: float
    sweep: str


def is_comsol(text: Text) -> bool:
    marks = (line for line in text.top[:_MOST_HEADER_LINES] if line.lstrip(' "').startswith("%"))
    return any(_TIME.search(line) or _NODES.match(line) for line in marks)


def read_comsol(text: Text, request: Request) -> Solution:
    top = text.top[:_MOST_HEADER_LINES]
    for section in filter(None, map(_SECTION.fullmatch, top)):
        kind = "Grid" if section[1].lower() == "grid" else "Sectionwise"
        raise InputError(f"It is in COMSOL's {kind} format. Export it with the format Spreadsheet.")
    header = next((line for line in top if _TIME.search(line)), None)
    if header is None:
        raise InputError(
            "It is a COMSOL export with no times. Export a time-dependent study as a spreadsheet."
        )
    keys, columns = _read_header(header)
    sweeps = list(dict.fromkeys(column.sweep for column in columns))
    if sweep := sweeps[request.choose_sample(len(sweeps))]:
        request.notes.append(f"It is the solution for {sweep}.")
    place = {x[:2]: len(keys) + k for k, x in enumerate(columns) if x.sweep == sweep}
    names, times = list(dict.fromkeys(name for name, _ in place)), sorted({t for _, t in place})
    if (
        not 1 <= len(keys) <= 3
        or len({*columns}) < len(columns)
        or len(place) < len(names) * len(times)
    ):
        raise InputError(
            "Its columns are not the coordinates and then each field once at each time. Export "
            "each expression once, with enough digits to tell the times apart."
        )
    table = _read_table(text, top.index(header) + 1, len(keys) + len(columns), request)
    values = table[:, [[place[name, t] for name in names] for t in times]]
    named = _axis_keys(keys, request)
    points = {name: table[:, keys.index(key)].real for name, key in named.items()}
    points = spanning_axes(points, named, request)
    try:
        axes, values = onto_grid(points, values)
    except NotAGrid:
        axes, values = _resample(points, values, fills_holes=request.grid == "nodes")
        request.notes.append("The nodes form no grid, so the values are interpolated onto one.")
    request.notes.append(f"{', '.join(names)} is read at {len(table):,} nodes.")
    unit = next((found[1] for line in top if (found := _LENGTH_UNIT.match(line))), "")
    coordinates = {"t": Coordinate("t", np.array(times))}
    for name, x in axes.items():
        geometry = "cylinder" if named[name].lower() == "r" else None  # An axisymmetric model.
        coordinates[name] = Coordinate(
            named[name], x, unit or unit_in(named[name]), geometry=geometry
        )
    fields = {name: np.moveaxis(values[..., k], -1, 0) for k, name in enumerate(names)}
    return assemble(coordinates, fields, request)


def _read_header(line: str) -> tuple[list[str], list[Column]]:
    """The coordinates' names, and the other columns. An expression may hold any separator."""
    *pieces, _ = _AT.split(line)
    texts = [piece.strip(' \t,;|"') for piece in pieces[::2]]
    if not texts:
        raise InputError("Its header has no time that can be read. Export it again.")
    # The first expression stands behind the coordinates, and by itself at the next time.
    again = [x for x in texts[1:] if x and re.search(rf'[\s,;|"]{re.escape(x)}$', texts[0])]
    last_word = re.findall(r'[^\s,;|"]+(?:\s\(\S*\))?$', texts[0])
    first = max(again or last_word or [""], key=len)
    keys = re.findall(r'[^\s,;|"%]+(?:\s\(\S*\))?', texts[0].removesuffix(first))
    columns = []
    for text, at in zip([first, *texts[1:]], pieces[1::2], strict=True):
        settings = dict(_SETTING.findall(at))
        if (time := settings.pop("t", None) or settings.pop("T", None)) is None:
            raise InputError(f"Its column {text} has no time. Export a time-dependent study.")
        sweep = ", ".join(f"{name} = {value}" for name, value in settings.items())
        columns.append(Column(_UNIT.sub("", text), float(time), sweep))
    return keys, columns


def _axis_keys(keys: list[str], request: Request) -> dict[str, str]:
    """In the file's order, but for those that the user has named."""
    given = {
        name: find_key(key, ["t"] if name == "t" else keys) for name, key in request.keys.items()
    }
    if request.axes:
        request.notes.append("--axes is not used: the header gives the order of the columns.")
    free = [key for key in keys if key not in given.values()]
    return {
        name: given.get(name) or free.pop(0) for name in AXIS_NAMES[1:] if name in given or free
    }


def _read_table(text: Text, start: int, width: int, request: Request) -> np.ndarray:
    first = [line.strip() for line in text.top[start:] if line[0] not in "%\n"][:1]
    widths = {x: sum(map(bool, next(records(first, x), []))) for x in SEPARATORS}
    separator = next((x for x in SEPARATORS if widths[x] == width), " ")
    names = tuple(f"column {k + 1}" for k in range(width))
    table = read_table(text, Header(start, separator, names, (0,)), request)
    Faults(table.faults).raise_all()
    promised = next((int(found[1]) for x in text.top[:start] if (found := _NODES.match(x))), 1)
    if (count := table.rows.size) < promised:
        raise InputError(f"It is truncated: {count:,} of {promised:,} rows. Export it again.")
    require_room(count * width)
    return np.stack([*table.numbers(names, measured=None).values()], axis=-1)


def _resample(
    points: Mapping[str, np.ndarray], values: np.ndarray, fills_holes: bool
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
    if not fills_holes and (hole := _hole_among(nodes, count)) is not None:
        raise InputError(
            f"Its nodes leave a hole near ({', '.join(f'{x:.3g}' for x in hole)}), and a domain "
            "must be a whole box. Export such a part, or give --grid nodes (grid='nodes' in "
            "Python) to fill the hole by interpolation."
        )
    warn(
        f"The nodes form no grid, so they are interpolated linearly onto {count} points an axis. "
        "For exact values, export a regular grid."
    )
    return axes, found


def _hole_among(nodes: Array, count: int) -> Array | None:
    """A place that is much further from the nearest node than the nodes there are apart."""
    from scipy.spatial import KDTree

    if len(nodes) <= _NEIGHBOURS:
        return None
    tree = KDTree(nodes)
    lines = np.linspace(nodes.min(axis=0), nodes.max(axis=0), 2 * count + 1).T
    places = np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, len(lines))
    distances, nearest = tree.query(places)
    gaps = distances / (tree.query(nodes, [_NEIGHBOURS + 1])[0][nearest, 0] + 1e-300)
    # In a regular mesh, a small hole stands out. Among random nodes, only a large one does.
    is_hole = gaps.max() > min(_LARGE_HOLE, _OUTSTANDING * np.quantile(gaps, 0.9))
    return places[gaps.argmax()] if is_hole else None
