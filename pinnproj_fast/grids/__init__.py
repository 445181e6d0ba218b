"""Grids with their quadrature, the fields on them, and solutions that are known there."""

from ._fields import INTEGRAL_NAMES, Fields
from ._grid import MAX_VALUES, Array, Grid, Span, cell_centres
from ._quadrature import DESCRIPTIONS, AxisRule, rule_of_edges
from ._solution import Solution, fitting_rule, grid_of, rules_of, with_fields, write_arrays

__all__ = [
    "DESCRIPTIONS",
    "INTEGRAL_NAMES",
    "MAX_VALUES",
    "Array",
    "AxisRule",
    "Fields",
    "Grid",
    "Solution",
    "Span",
    "cell_centres",
    "fitting_rule",
    "grid_of",
    "rule_of_edges",
    "rules_of",
    "with_fields",
    "write_arrays",
]
