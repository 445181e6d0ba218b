"""The objective: named terms that give residual vectors, their points, and the moment nodes."""

from ._ansatz import Ansatz, Raw
from ._build import build_objective
from ._lanczos import lanczos_rule
from ._moment_error import moment_error
from ._moments import Moments, SpaceRule, interpolate
from ._objective import Objective
from ._sampling import ValidationPoints
from ._series import Series
from ._tape import NotRecordable, Program, Tape
from ._terms import EquationTerm, Term

__all__ = [
    "Ansatz",
    "EquationTerm",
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
    "build_objective",
    "interpolate",
    "lanczos_rule",
    "moment_error",
]
