"""The projections as torch functions. ``_dispatch.py`` shows which folder serves which call."""

from ._coefficients import Affine, affine_coefficients
from ._functions import integrals, project
from ._layer import Projection
from ._modes import is_under_torch_func
from .conserving import Conserving
from .nonlinear import project_onto

__all__ = [
    "Affine",
    "Conserving",
    "Projection",
    "affine_coefficients",
    "integrals",
    "is_under_torch_func",
    "project",
    "project_onto",
]
