"""The paper's experiments: runs, Hessian spectra, tables and figures."""

from ._figures import COLOURS, STYLE
from ._folder import OUTPUTS
from ._machine import describe_machine
from ._plan import PRESET, QUICK_EVALUATIONS, TRIALS, Plan
from ._published import published
from ._reproduce import Status, reproduce
from ._rows import METHOD_NAMES, Rows, markdown_table, mean_by_seed

__all__ = [
    "COLOURS",
    "METHOD_NAMES",
    "OUTPUTS",
    "PRESET",
    "QUICK_EVALUATIONS",
    "STYLE",
    "TRIALS",
    "Plan",
    "Rows",
    "Status",
    "describe_machine",
    "markdown_table",
    "mean_by_seed",
    "published",
    "reproduce",
]
