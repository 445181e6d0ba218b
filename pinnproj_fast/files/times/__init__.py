"""The time in a table: which columns hold it, and the seconds that their dates and clocks give."""

from ._columns import time_columns
from ._days import is_stamp
from ._read import read_values

__all__ = ["is_stamp", "read_values", "time_columns"]
