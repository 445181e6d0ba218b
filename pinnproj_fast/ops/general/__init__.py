"""The general map y = clip(u + a · Σ λ_j B_j, lower, upper), which meets targets Σ w B_j y = c_j.

It serves calls with a direction a or a basis B. Its kernels hold one row in each SIMD lane or GPU
thread, so they also take every call that has many short rows.
"""

from ._formula import check_bounds
from ._plans import OPERANDS, project_planned
from ._project import checked_cells, integrate_general, project_general, require_agreement
from ._shift import Shift, softened
from ._sums import RowSums, counted_cells

__all__ = [
    "OPERANDS",
    "RowSums",
    "Shift",
    "check_bounds",
    "checked_cells",
    "counted_cells",
    "integrate_general",
    "project_general",
    "project_planned",
    "require_agreement",
    "softened",
]
