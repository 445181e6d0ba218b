"""Text files: their cells and rows, and solutions as CSV or as COMSOL exports them."""

from ._cells import is_number, read_lines, read_numbers
from ._comsol import is_comsol, read_comsol
from ._csv import read_csv
from ._dates import is_date, seconds_of
from ._rows import MOST_COLUMNS, Header, find_header, is_moment, read_rows

__all__ = [
    "MOST_COLUMNS",
    "Header",
    "find_header",
    "is_comsol",
    "is_date",
    "is_moment",
    "is_number",
    "read_comsol",
    "read_csv",
    "read_lines",
    "read_numbers",
    "read_rows",
    "seconds_of",
]
