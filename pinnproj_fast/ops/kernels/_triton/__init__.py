"""The Triton back end. It is imported on first use, since Triton takes a while to load.

The closed form is in ``_forward.py`` and ``_backward.py``, and ``_plans.py`` launches it. Calls
with bounds or an index are in ``_search.py`` and ``_passes.py``. ``_general.py`` has the
general map.
"""

from torch import empty_like as allocate_like

from ._general import run_general
from ._launch import IS_INTERPRETED
from ._passes import run_pass
from ._plans import PlannedProjection, run_task
from ._search import search

__all__ = [
    "IS_INTERPRETED",
    "PlannedProjection",
    "allocate_like",
    "run_general",
    "run_pass",
    "run_task",
    "search",
]
