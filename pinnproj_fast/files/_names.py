"""What the names of arrays and columns stand for."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from itertools import product

from .._errors import InputError, suggestion

_ALIASES = {
    "t": ("t", "tt", "ts", "time", "times", "validtime"),
    "x": ("x", "xx", "xs", "xc", "lon", "longitude", "pos", "position"),
    "y": ("y", "yy", "ys", "yc", "lat", "latitude"),
    "z": ("z", "zz", "zs", "zc", "lev", "level"),
}
# Names that fields have too, and those of staggered grids.
_LOOSE = {
    "x": re.compile(r"r|rr|radius|distance|arc_?length|(x|lon)(_\w+|[fghqtuv])"),
    "y": re.compile(r"(y|lat)(_\w+|[fghqtuv])"),
    "z": re.compile(r"depth\w?|height|alt(itude)?|plev|z(_\w+|[fghiltw])"),
}
_PARAVIEW = re.compile(r"(?:points|cell_? ?centers|coordinates)[:_ ]([012])")
_CLOCKS = ("timestamp", "datetime", "date", "date time", "elapsed", "elapsed time")
_TIME_WORDS = (
    "Time Date Timestamp Datetime Elapsed Epoch X_Value Zeit Uhrzeit Zeitstempel Datum Temps Heure "
    "Horodatage Tiempo Fecha Hora Tempo Ora Tijd Tid Czas Čas Aika Idő Zaman Время Χρόνος "
    "时间 時間 時刻 시간"
)
_TIME_UNITS = re.compile(
    r"(milli)?sec(ond)?s?|ms(ec)?|min(ute)?s?|h(ou)?rs?|days?|yyyymmdd|hhmm(ss)?|data"
)
CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gbk", "cp949", "cp950")
_UNIT = re.compile(r"\s*[(\[](.*)[)\]]\s*$")
_DECORATION = re.compile(
    r"coordinates?|coords?|grid|mesh|star|values|vals|axis|array|vec|span|cent(?:re|er)s|edges"
    r"|data$|out$|list$|eval$|^sim|[\W_]"
)
_FUNCTIONS = ("abs", "arg", "d", "exp", "log", "log10", "sqrt", "sin", "cos", "grad", "div", "mean")


def bare(name: str) -> str:
    """A key without its unit and its groups."""
    return _UNIT.sub("", name).strip().rsplit("/", 1)[-1]


def without_unit(name: str) -> str:
    """A column's name, which may be an expression.

    >>> without_unit("h (m)"), without_unit("abs(u)"), without_unit("p/p0 [-]")
    ('h', 'abs(u)', 'p/p0')
    """
    if (call := re.match(r"(\w+)\(.*?\)", name)) and call[1].lower() in _FUNCTIONS:
        return call[0] + _UNIT.sub("", name[call.end() :])
    return _UNIT.sub("", name).strip() or name


def unit_in(name: str) -> str:
    return found[1] if (found := _UNIT.search(name)) else ""


def axis_named(name: str) -> str | None:
    """Which axis a key stands for, if any.

    >>> axis_named("Time [s]"), axis_named("grid/x-coordinate"), axis_named("Points:1")
    ('t', 'x', 'y')
    """
    plain = bare(name).lower()
    if component := _PARAVIEW.fullmatch(plain):
        return "xyz"[int(component[1])]
    core = _DECORATION.sub("", plain)
    return next((axis for axis, names in _ALIASES.items() if core in names), None)


def axis_loosely_named(name: str) -> str | None:
    """Which axis a key may stand for, if the values run along it."""
    return next((axis for axis, form in _LOOSE.items() if form.fullmatch(bare(name).lower())), None)


def is_time(key: str) -> bool:
    return axis_named(key) == "t" or bare(key).lower() in _CLOCKS


def may_be_time(key: str, is_sure: bool = False) -> bool:
    """Whether the name has a word for time in it. Unless ``is_sure``, a unit of time will do."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z\d])", " ", key).lower()
    words = re.findall(r"[^\s_()\[\]/,.-]+", spaced)
    has_word = _time_words() & {key.lower(), *words} or re.match(r"t[_/]\w{1,3}$", key)
    has_unit = all(map(_TIME_UNITS.fullmatch, bare(key).lower().split("_")))
    return bool(has_word or (not is_sure and (has_unit or unit_in(key) in ("s", "min", "h"))))


@cache
def _time_words() -> set[str]:
    return {x.lower() for word in _TIME_WORDS.split() for x in _misreadings(word)}


def _misreadings(name: str) -> set[str]:
    """The name as it may have been decoded, since a header seldom shows its code page."""
    found = set()
    for saved, read in product((*CODE_PAGES, "cp1255", "cp1256", "cp1257", "cp874"), CODE_PAGES):
        with suppress(UnicodeError):
            found.add(name.encode(saved).decode(read))
    return {unicodedata.normalize("NFKC", x) for x in (name, *found)}


def distinct_names(names: Sequence[str]) -> list[str]:
    """A column with no name of its own is told by its position."""
    counts = Counter(names)
    return [
        x if x and counts[x] == 1 else f"{x} [column {k}]".strip() for k, x in enumerate(names, 1)
    ]


def find_key(wanted: str, keys: Sequence[str], by_position: bool = False) -> str:
    """``by_position`` lets a whole number that is no key's name count the keys from 1."""
    several: list[str] = []
    for plain in (str, bare, lambda key: bare(key).lower(), _before_unit):
        forms = {plain(x) for x in (wanted, *_misreadings(wanted)) if plain(x)}
        if len(found := [key for key in keys if plain(key) in forms]) == 1:
            return found[0]
        several = several or found
    if by_position and wanted.isdecimal() and 1 <= int(wanted[:9]) <= len(keys):
        return keys[int(wanted) - 1]
    if several and by_position:
        raise several_could_be(repr(wanted), several, "Give its position, counted from 1.")
    raise InputError(f"It has no {wanted!r}.{suggestion(wanted, keys)} It has: {listed(keys)}.")


def _before_unit(name: str) -> str:
    return re.split(r"\s*[,/°(\[]", name)[0]


def several_could_be(name: str, keys: Sequence[str], remedy: str | None = None) -> InputError:
    remedy = remedy or f"Choose with --{name}-key."
    return InputError(f"Any of {listed(keys)} could be {name}. {remedy}")


def match_columns(
    names: Sequence[str],
    keys: Sequence[str],
    resembling: Callable[[str, list[str]], list[str]],
    remedy: Callable[[str], str],
) -> dict[str, str]:
    """The column of each of a problem's names that has one.

    T and t are different names, so only the columns that are left over go to ``resembling``.
    """
    found: dict[str, str] = {}
    for pick in (
        lambda name, free: [key for key in free if key == name],
        lambda name, free: [key for key in free if bare(key) == name],
        resembling,
    ):
        for name in (name for name in names if name not in found):
            matching = pick(name, [key for key in keys if key not in found.values()])
            if len(matching) > 1:
                raise several_could_be(name, matching, remedy(name))
            if matching:
                found[name] = matching[0]
    return {name: found[name] for name in names if name in found}


def listed(items: Sequence[str]) -> str:
    return ", ".join([*items[:20], *["…"] * (len(items) > 20)]) or "nothing"
