"""From the text of an equation to an expression tree. It knows nothing of grids."""

from ._complex import Complex, as_tensor, is_complex
from ._equation import Equation, Pde, field_names
from ._expression import evaluate
from ._functions import PRIMITIVES
from ._parser import parse, require_text
from ._symbols import AXIS_NAMES, MAX_FIELDS, Derivative, Symbol

__all__ = [
    "AXIS_NAMES",
    "MAX_FIELDS",
    "PRIMITIVES",
    "Complex",
    "Derivative",
    "Equation",
    "Pde",
    "Symbol",
    "as_tensor",
    "evaluate",
    "field_names",
    "is_complex",
    "parse",
    "require_text",
]
