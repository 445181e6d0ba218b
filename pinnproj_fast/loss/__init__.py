"""The objective: named terms that give residual vectors, their points, and the moment nodes."""

from ._ansatz import Ansatz, Curve, Raw
from ._build import Formulation, Window
from ._misfits import observed_term, roughness_terms, seam_terms
from ._moment_error import moment_error
from ._moments import Moments, SpaceRule, interpolate
from ._objective import Batch, Objective
from ._points import even_runs
from ._sampling import ValidationPoints
from ._series import Series
from ._tape import NotRecordable, Program, Tape
from ._terms import EquationTerm, Term

__all__ = [
    "Ansatz",
    "Batch",
    "Curve",
    "EquationTerm",
    "Formulation",
    "Moments",
    "NotRecordable",
    "Objective",
    "Program",
    "Raw",
    "Series",
    "SpaceRule",
    "Tape",
    "Term",
    "ValidationPoints",
    "Window",
    "even_runs",
    "interpolate",
    "moment_error",
    "observed_term",
    "roughness_terms",
    "seam_terms",
]
