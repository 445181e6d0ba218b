"""Trees as text, for messages."""

import operator
from textwrap import shorten

from ._expression import Bracket, Call, Expression, select
from ._functions import MODULUS_SQUARED, POSITIVE
from ._symbols import Symbol, Vocabulary

_SUM, _PRODUCT, _POWER, _ATOM = range(4)
# The sign, and how tightly it binds: itself, on its left and on its right.
_SIGNS = {
    operator.add: (" + ", _SUM, _SUM, _SUM),
    operator.sub: (" - ", _SUM, _SUM, _PRODUCT),
    operator.mul: ("*", _PRODUCT, _PRODUCT, _PRODUCT),
    operator.truediv: ("/", _PRODUCT, _PRODUCT, _POWER),
    operator.pow: ("^", _POWER, _ATOM, _ATOM),
}
_MOST_OPERATIONS, _MOST_CHARACTERS = 2000, 160


def show(expression: Expression, vocabulary: Vocabulary) -> str:
    """With numbers to six digits. A long formula is cut short."""
    if isinstance(expression, Call) and expression.extent[0] > _MOST_OPERATIONS:
        return "…"
    text = _text(expression, vocabulary, _SUM).replace("+ -", "- ")
    return shorten(text, _MOST_CHARACTERS, placeholder=" …")


def _text(expression: Expression, names: Vocabulary, least: int) -> str:
    match expression:
        case Symbol():
            return names.spelling(expression)
        case str():
            return expression
        case float():
            return f"({expression:g})" if expression < 0 and least > _PRODUCT else f"{expression:g}"
        case complex():
            return f"({expression:g})" if expression.real else f"{expression.imag:g}j"
        case Call(operator.neg, (inner,)) | Call(operator.mul, (-1.0, inner)):
            text, binding = f"-{_text(inner, names, _PRODUCT)}", _PRODUCT
        case Call(Bracket() | operator.pos, (inner,)):
            return _text(inner, names, least)
        case Call(function, (left, right)) if function in _SIGNS:
            sign, binding, on_left, on_right = _SIGNS[function]
            text = _text(left, names, on_left) + sign + _text(right, names, on_right)
        case Call(function, arguments):
            inside = ", ".join(_text(part, names, _SUM) for part in arguments)
            if function is POSITIVE or function is MODULUS_SQUARED:
                return f"({inside} > 0)" if function is POSITIVE else f"abs({inside})^2"
            return f"{'where' if function is select else getattr(function, 'name', 'f')}({inside})"
    return f"({text})" if binding < least else text
