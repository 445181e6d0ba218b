"""From the text of an equation to an expression tree. It knows nothing of grids."""

from ._complex import Complex, as_tensor, is_complex
from ._derivative import differentiate, partial_derivative
from ._equation import Equation, Pde
from ._expansion import Basis, Expansion
from ._expression import (
    Bracket,
    Call,
    Expression,
    call,
    calls_in,
    evaluate,
    known_parts,
    leaves_of,
    minus,
    over,
    plus,
    substitute,
    summands,
    symbols_in,
    times,
)
from ._fields import field_names, require_time_and_space
from ._flat import flattened, unflattened
from ._functions import (
    FUNCTIONS,
    MODULUS_SQUARED,
    PRIMITIVES,
    Function,
    applied,
    is_jump,
    switch_of,
)
from ._intervals import extremes, intervals
from ._mirror import mirrored
from ._opaque import OpaqueFunction, is_opaque
from ._parser import parse, require_text
from ._printing import show
from ._spelling import respell
from ._symbols import (
    AXIS_NAMES,
    MAX_FIELDS,
    MAX_ORDER,
    NAME,
    Derivative,
    Symbol,
    Vocabulary,
    axes_of,
)
from ._tracing import as_formula, parameters_of

__all__ = [
    "AXIS_NAMES",
    "FUNCTIONS",
    "MAX_FIELDS",
    "MAX_ORDER",
    "MODULUS_SQUARED",
    "NAME",
    "PRIMITIVES",
    "Basis",
    "Bracket",
    "Call",
    "Complex",
    "Derivative",
    "Equation",
    "Expansion",
    "Expression",
    "Function",
    "OpaqueFunction",
    "Pde",
    "Symbol",
    "Vocabulary",
    "applied",
    "as_formula",
    "as_tensor",
    "axes_of",
    "call",
    "calls_in",
    "differentiate",
    "evaluate",
    "extremes",
    "field_names",
    "flattened",
    "intervals",
    "is_complex",
    "is_jump",
    "is_opaque",
    "known_parts",
    "leaves_of",
    "minus",
    "mirrored",
    "over",
    "parameters_of",
    "parse",
    "partial_derivative",
    "plus",
    "require_text",
    "require_time_and_space",
    "respell",
    "show",
    "substitute",
    "summands",
    "switch_of",
    "symbols_in",
    "times",
    "unflattened",
]
