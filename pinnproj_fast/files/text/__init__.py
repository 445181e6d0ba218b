"""Text files and workbooks: their rows, and solutions as CSV or as COMSOL exports them."""

from ._comsol import is_comsol, read_comsol
from ._csv import read_csv
from ._header import find_header, without_header
from ._rows import read_table
from ._source import Text

__all__ = [
    "Text",
    "find_header",
    "is_comsol",
    "read_comsol",
    "read_csv",
    "read_table",
    "without_header",
]
