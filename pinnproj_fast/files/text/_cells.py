"""Text as people save it: any common encoding, separator and way of writing numbers."""

import codecs
import csv
import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from ..._errors import InputError

MAX_TEXT_BYTES = 256 << 20
SEPARATORS = ("\t", ";", "|", ",", " ")

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN = str.maketrans({"−": "-", "–": "-", "’": "'", "\ufeff": "", "\u200b": "", "\x1a": ""})
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_SPACED_GROUP = re.compile(r"(?<=\d)[ '](?=\d{3}(?!\d))")
_SPACED_CELL = re.compile(r"""\s*("[^"]*"|\S+(?:\s+[(\[][^\s\d+-]\S*[)\]])?)""")


def read_lines(path: Path) -> list[str]:
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise InputError(
            f"It is too large: text is read up to {MAX_TEXT_BYTES >> 20} MB. Save it as HDF5."
        )
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    even, odd = data[:1000:2].count(0), data[1:1000:2].count(0)
    if encoding == "utf-8" and max(even, odd) > min(len(data), 1000) / 4:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:  # Code pages differ only outside the digits and the axes' names.
        text = data.decode("cp1252" if encoding == "utf-8" else encoding, errors="replace")
    if "\0" in text.rstrip("\0"):
        raise InputError(
            "It is in no format that can be read. Give MATLAB, NPZ, NPY, HDF5, NetCDF, COMSOL "
            "text or CSV, uncompressed."
        )
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)
    return re.split(r"\r\n|\r|\n", text.translate(_PLAIN).rstrip("\0"))


def split(line: str, separator: str) -> list[str]:
    if separator == " ":
        cells = _SPACED_CELL.findall(line) if re.search(r'["(\[]', line) else line.split()
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    return [cell.strip(" \t\"'") for cell in cells]


def is_spreadsheet_error(cell: str) -> bool:
    return re.match(r"#(N/A|[A-Z/0]+[!?])", cell) is not None


def is_number(cell: str) -> bool:
    return re.fullmatch(r"[(+-]*[\d.,][\d.,' eEdDij)+-]*", cell) is not None


def read_numbers(
    columns: Mapping[str, Sequence[str]],
    lines: Sequence[int],
    decimal: str | None,
    word: str = "line",
) -> dict[str, np.ndarray]:
    """The cells of each column, which are on those lines of the file."""
    has_commas = any("," in cell for cells in columns.values() for cell in cells)
    marks = {decimal} if decimal else {"."}
    if has_commas and not decimal:
        marks = {_decimal_mark(cell) for cells in columns.values() for cell in cells} - {""}
    found = {}
    for name, cells in columns.items():
        try:
            found[name] = np.array(cells if marks == {"."} else "?", dtype=np.float64)
        except ValueError:
            pairs = zip(cells, lines, strict=True)
            found[name] = np.array(
                [_number(cell, marks, name, f"{word} {line}") for cell, line in pairs]
            )
        for row in np.flatnonzero(~np.isfinite(found[name])).tolist():
            raise _missing(cells[row], name, f"{word} {lines[row]}")
    return found


def _decimal_mark(cell: str) -> str:
    """What this number alone shows the mark to be. Of 1,234 and of 12 it cannot be said."""
    present = sorted((mark for mark in ".," if mark in cell), key=cell.rfind)
    if len(present) == 1 and _GROUPED[present[0]].fullmatch(cell):
        return "" if cell.count(present[0]) == 1 else ".,".replace(present[0], "")
    return "".join(present[-1:])


def _number(cell: str, marks: set[str], column: str, line: str) -> complex:
    mark = next(iter(marks)) if len(marks) == 1 else _decimal_mark(cell)
    if not mark and ("," in cell or "." in cell):
        raise InputError(
            f"On {line}, {cell!r} could have a decimal mark or a thousands mark. Say which is "
            "the decimal mark with --decimal , or --decimal ."
        )
    mark = mark or "."
    text, other = _SPACED_GROUP.sub("", cell), ".,".replace(mark, "")
    whole, *rest = text.partition(mark)
    if _GROUPED[other].fullmatch(whole):
        text = whole.replace(other, "") + "".join(rest)
    if other not in text and is_number(text):
        text = text.replace(",", ".").lower().replace("d", "e")  # Fortran writes 1D-3.
        try:
            is_complex = text.rstrip(")").endswith(("i", "j"))
            return complex(text.replace("i", "j").replace(" ", "")) if is_complex else float(text)
        except ValueError:
            pass
    raise _missing(cell, column, line)


def _missing(cell: str, column: str, line: str) -> InputError:
    return InputError(
        f"On {line}, {column} is {cell[:40]!r}: a missing value, or not a number. Fill it in. "
        "If it is the last line, the file may be truncated."
    )
