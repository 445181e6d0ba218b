"""The study's tables, figures and verdicts, beside the published figures."""

from ._figures import COLOURS, STYLE
from ._published import published
from ._report import sections, write_report
from ._rows import METHOD_NAMES, Rows, markdown_table, mean_by_seed

__all__ = [
    "COLOURS",
    "METHOD_NAMES",
    "STYLE",
    "Rows",
    "markdown_table",
    "mean_by_seed",
    "published",
    "sections",
    "write_report",
]
