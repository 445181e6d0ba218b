"""The text of a file or of a workbook's sheet, as libraries decode and split it."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator
from datetime import timedelta
from itertools import islice
from pathlib import Path
from typing import Any

from ..._errors import InputError, importing_for
from .._names import CODE_PAGES, listed
from ..arrays import decoding, is_workbook

MAX_TEXT_BYTES = 256 << 20
MOST_TITLE_LINES = 1000
SEPARATORS = ("\t", ";", "|", ",", " ")
_MOST_CHAOS = 2.0  # charset-normalizer takes a table of numbers and units for garbled text.
_UNICODE = ("utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32")


class Text:
    """A file's lines. They are held as bytes, since a million strings take thrice the memory."""

    def __init__(self, path: Path, sheet: str | None = None) -> None:
        if path.stat().st_size > MAX_TEXT_BYTES:
            raise InputError(
                f"It is too large: text is read up to {MAX_TEXT_BYTES >> 20} MB. Save it as HDF5."
            )
        text = _sheet_as_text(path, sheet) if is_workbook(path) else _decoded(path.read_bytes())
        if not text.isascii():  # The caret keeps 10³ from becoming 103.
            text = unicodedata.normalize("NFKC", re.sub(r"([²³¹⁰-⁻])(?<=\d.)", r"^\1", text))
        for mark, plain in {"−": "-", "–": "-", "’": "'", "\ufeff": "", "\u200b": ""}.items():
            text = text.replace(mark, plain)
        self.data = text.rstrip("\0\x1a").encode()
        if b"\0" in self.data:
            raise InputError(
                "It is in no format that can be read. Give MATLAB, NPZ, NPY, HDF5, NetCDF, COMSOL "
                "text, CSV or a workbook, uncompressed."
            )
        self.top = list(islice(self.lines(), MOST_TITLE_LINES + 10))

    def lines(self, start: int = 0) -> Iterator[str]:
        return islice(io.TextIOWrapper(io.BytesIO(self.data), "utf-8"), start, None)

    def count_rows(self) -> int:
        """About how many lines hold data, without splitting them."""
        share = sum(not line.isspace() for line in self.top) / max(len(self.top), 1)
        return int(share * (self.data.count(b"\n") or self.data.count(b"\r"))) - MOST_TITLE_LINES


def records(lines: Iterable[str], separator: str) -> Any:
    """A ``csv`` reader. Any run of blanks and tabs counts as one blank."""
    lines = map(str.expandtabs, lines) if separator == " " else lines
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _decoded(data: bytes) -> str:
    with importing_for("Reading text"):
        from charset_normalizer import from_bytes

    matches = from_bytes(data, cp_isolation=[*_UNICODE, *CODE_PAGES], threshold=_MOST_CHAOS)
    return str(min(matches, key=lambda x: x.chaos - _odds(x.could_be_from_charset), default="\0?"))


def _odds(encodings: list[str]) -> float:
    """A header has too few letters to tell code pages apart, so the usual encodings go first."""
    return 0.8 if "utf_8" in encodings else 0.4 if "cp1252" in encodings else 0


def _sheet_as_text(path: Path, wanted: str | None) -> str:
    with importing_for("Reading a workbook"):
        from python_calamine import CalamineError, CalamineWorkbook

    with decoding(CalamineError), path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
        names = [name for name in book.sheet_names if wanted in (None, name)]
        sheets = {x: book.get_sheet_by_name(x).to_python(skip_empty_area=False) for x in names}
    # A sheet of remarks has few rows with a number in them.
    tables = [x for x, rows in sheets.items() if sum(float in map(type, row) for row in rows) > 2]
    if len(names := tables or [name for name in names if sheets[name]]) != 1:
        raise InputError(
            f"It has the sheets {listed(book.sheet_names)}. Name the one that holds the table with "
            "--sheet (sheet= in Python)."
        )
    text = io.StringIO()
    csv.writer(text, "excel-tab").writerows(map(_cell, row) for row in sheets[names[0]])
    return text.getvalue()


def _cell(value: Any) -> str:
    value = value.total_seconds() if isinstance(value, timedelta) else value
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)
