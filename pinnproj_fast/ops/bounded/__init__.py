"""The projection with bounds.

Once it is known which cells are clipped, the free ones get the closed form. The solvers search for
that set, with one fused pass a step and no sort.
"""

from ._solve import check_bounds, solve_bounded

__all__ = ["check_bounds", "solve_bounded"]
