"""The study's tables, figures and verdicts, beside the published figures."""

from ._claims import judge, verdict_table
from ._figures import COLOURS, STYLE
from ._published import published
from ._report import write_report
from ._rows import METHOD_NAMES, Rows, markdown_table, mean_by_seed
from ._tables import error_table, sweep_table, time_table

__all__ = [
    "COLOURS",
    "METHOD_NAMES",
    "STYLE",
    "Rows",
    "error_table",
    "judge",
    "markdown_table",
    "mean_by_seed",
    "published",
    "sweep_table",
    "time_table",
    "verdict_table",
    "write_report",
]
