"""Grids with their quadrature, the fields on them, and solutions that are known there."""

from ._fields import INTEGRAL_NAMES, Fields
from ._grid import MAX_VALUES, Array, Grid, Span, cell_centres
from ._prediction import FORMAT_VERSION, Prediction, naming_arrays, write_arrays, write_npz
from ._quadrature import DESCRIPTIONS, AxisRule, rule_for, rule_of_edges
from ._solution import (
    Solution,
    VolumeElement,
    default_weight,
    file_volumes,
    fitting_rule,
    grid_kinds,
    grid_of,
    possible_domains,
    require_frames,
    rules_of,
    set_element,
    solution_of_frames,
    weight_formula,
    with_fields,
)

__all__ = [
    "DESCRIPTIONS",
    "FORMAT_VERSION",
    "INTEGRAL_NAMES",
    "MAX_VALUES",
    "Array",
    "AxisRule",
    "Fields",
    "Grid",
    "Prediction",
    "Solution",
    "Span",
    "VolumeElement",
    "cell_centres",
    "default_weight",
    "file_volumes",
    "fitting_rule",
    "grid_kinds",
    "grid_of",
    "naming_arrays",
    "possible_domains",
    "require_frames",
    "rule_for",
    "rule_of_edges",
    "rules_of",
    "set_element",
    "solution_of_frames",
    "weight_formula",
    "with_fields",
    "write_arrays",
    "write_npz",
]
