"""Reading solutions and measurements from the files that people have."""

from ._export import require_plain_names, writer_for
from ._facts import facts_of, repeated_frames
from ._load import load_solution
from ._measurements import Measured, Sensor, arrange
from ._points import load_points
from ._table import Table, load_observations

__all__ = [
    "Measured",
    "Sensor",
    "Table",
    "arrange",
    "facts_of",
    "load_observations",
    "load_points",
    "load_solution",
    "repeated_frames",
    "require_plain_names",
    "writer_for",
]
