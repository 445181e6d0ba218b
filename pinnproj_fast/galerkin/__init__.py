"""Any linear system with any walls, on splines in space and by Radau steps in time.

It takes arrays of coefficients, and knows nothing of formulas or networks.
"""

from ._banded import factoring_work
from ._space import GAUSS_POINTS, Region, Space, Splines
from ._stepper import STAGE_TIMES, STAGE_WEIGHTS, Row, Stepper, Unsolvable

__all__ = [
    "GAUSS_POINTS",
    "STAGE_TIMES",
    "STAGE_WEIGHTS",
    "Region",
    "Row",
    "Space",
    "Splines",
    "Stepper",
    "Unsolvable",
    "factoring_work",
]
