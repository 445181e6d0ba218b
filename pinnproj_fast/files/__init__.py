"""Reading solutions and measurements from the files that people have."""

from ._export import require_plain_names, writer_for
from ._facts import facts_of, repeated_frames
from ._layout import Sensor
from ._load import load_solution
from ._measurements import Measured, arrange
from ._observations import load_observations
from ._points import load_points
from ._table import Table, on_rows

__all__ = [
    "Measured",
    "Sensor",
    "Table",
    "arrange",
    "facts_of",
    "load_observations",
    "load_points",
    "load_solution",
    "on_rows",
    "repeated_frames",
    "require_plain_names",
    "writer_for",
]
