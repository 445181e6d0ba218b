"""The projections as torch functions. ``_routes.py`` shows which folder serves which call."""

from ._coefficients import Affine, affine_coefficients
from ._functions import integrals, project
from ._gauss import gauss_rule, lanczos_rule
from ._gradients import through_formula
from ._layer import Projection
from ._solenoidal import divergence_free
from ._targets import Between
from .conserving import Conserving, map_series_at, maps_at, summation_of
from .nonlinear import project_onto

__all__ = [
    "Affine",
    "Between",
    "Conserving",
    "Projection",
    "affine_coefficients",
    "divergence_free",
    "gauss_rule",
    "integrals",
    "lanczos_rule",
    "map_series_at",
    "maps_at",
    "project",
    "project_onto",
    "summation_of",
    "through_formula",
]
