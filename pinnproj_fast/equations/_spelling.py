"""Notation from paper: what has one meaning is respelled, and the rest gets the text to type."""

import re
from collections.abc import Iterable
from difflib import get_close_matches

from ._symbols import NAME, Vocabulary

_CHARACTERS = str.maketrans(
    {"−": "-", "–": "-", "·": "*", "×": "*", "≤": "<=", "≥": ">=", "²": "^2", "³": "^3", "⁴": "^4"}
)
_MODULES = re.compile(r"(?<![\w.])(?:np|numpy|math|torch|scipy\.special)\.(?=[a-z])")
_BARS = re.compile(r"(?<![\w)])\|([^|]+)\|")
_LEIBNIZ = re.compile(
    rf"(?<!\w)[d∂]\^?([234]?) ?({NAME.pattern}) ?/ ?[d∂]({NAME.pattern})(?:\^([234]))?"
)
_NUMBER = r"(?<![\w.])(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?+j?+"
_WORDS = r"(?:and|or|not)\b"
# The places between two factors that have no sign between them.
_JUXTAPOSED = re.compile(
    rf"({_NUMBER}) *(?=[^\W\d_]|\()(?!{_WORDS})"
    rf"|(\)) *(?=[^\W_]|\()(?!{_WORDS})"
    rf"|(?<!\w)(?!{_WORDS})({NAME.pattern}) +(?=[^\W_])(?!{_WORDS})"
)


def respell(text: str, vocabulary: Vocabulary) -> str:
    """Takes |u|, du/dt, np.sin, u² and typographic signs."""

    def subscript(found: re.Match[str]) -> str:
        order, field, axis, below = found.groups()
        if order and axis not in vocabulary.axes:
            axis, below = axis[:-1], axis[-1]
        fields, is_constant = vocabulary.fields or (), f"d{axis}" in vocabulary.constants
        if axis not in vocabulary.axes or order != (below or "") or is_constant:
            return found[0]
        is_quotient = f"d{axis}" in fields or re.search(rf"\bd{axis}_", text)
        return found[0] if is_quotient else f"{field}_{axis * int(order or 1)}"

    text = "".join(" " if character.isspace() else character for character in text)
    text = _MODULES.sub("", text.translate(_CHARACTERS))
    return _BARS.sub(r"abs(\1)", _LEIBNIZ.sub(subscript, text))


def with_products(text: str) -> str:
    for _ in range(2):  # In "6u u_x", the name is seen only once the number is parted from it.
        text = _JUXTAPOSED.sub(lambda found: f"{found[found.lastindex or 0]}*", text)
    return text


def typo_of(name: str, choices: Iterable[str]) -> str | None:
    """The choice that differs only in case or underscores, or by a slip in a longer word."""
    by_letters = {choice.lower().replace("_", ""): choice for choice in choices}
    letters = name.lower().replace("_", "")
    if len(letters) < 4:  # In short names, every letter has a meaning: D is not d, nor nu u.
        found = by_letters.get(letters)
        return found if found and found.replace("_", "") == name.replace("_", "") else None
    close = get_close_matches(letters, list(by_letters), n=1, cutoff=0.8)
    return by_letters[close[0]] if close else None


def remedy_for_name(name: str, text: str, vocabulary: Vocabulary) -> str:
    """What to type in place of a name that means nothing."""
    axes, fields = vocabulary.axes, vocabulary.fields or ()
    constant = f"give its value with --constant {name}=… (constants={{{name!r}: …}} in Python)."
    if name in ("i", "j", "I"):
        typed = re.sub(rf"(?<!\w){name}(?!\w)", "1j", text)
        return f"The imaginary unit is 1j: type {typed.strip()!r}. If it is a constant, {constant}"
    if name == "e":
        return f"For a power of e, type exp(…). If it is a constant, {constant}"
    base, _, letters = name.rpartition("_")
    spelled = [f"{field}_{axis * n}" for field in fields for axis in axes for n in (1, 2, 3, 4)]
    if typo := typo_of(name, [*vocabulary.constants, *fields, *spelled]):
        return f"Did you mean {typo!r}? If it is a constant, {constant}"
    if base in fields and set(letters) <= set("txyz"):
        return f"A derivative is along {', '.join(axes)}. Add the axis to the domain, or drop it."
    if vocabulary.symbol(name).field in vocabulary.constants:
        return f"{vocabulary.symbol(name).field} is a constant. Drop its derivative."
    return f"The names here are {', '.join([*axes, *fields])}. If it is a constant, {constant}"


def remedy_for_call(name: str, arguments: list[str], vocabulary: Vocabulary) -> str | None:
    """What to type in place of a differential operator, or of a field with arguments."""
    space, first = vocabulary.axes[1:], arguments[0] if arguments else "u"
    inner = first if NAME.fullmatch(first) else f"({first})"
    if name.lower() in ("laplacian", "laplace", "lap", "nabla2", "del2", "δ"):
        return f"Type {'(' + ' + '.join(f'{inner}_{axis * 2}' for axis in space) + ')'!r}."
    if name.lower() in ("grad", "div", "nabla"):
        return f"Type each component: {', '.join(repr(f'{inner}_{axis}') for axis in space)}."
    if name.lower() in ("diff", "d", "derivative") and len(arguments) > 1:
        letters = "".join(arguments[1:])
        if len(arguments) == 3 and arguments[2] in ("2", "3", "4"):
            letters = arguments[1] * int(arguments[2])
        return f"Type {f'{inner}_{letters}'!r}."
    if name in ("H", "step", "theta"):
        return f"For the unit step, type {f'heaviside({first})'!r}."
    if name.lower() in ("delta", "dirac", "diracdelta"):
        return f"Type a narrow pulse, as in 'exp(-({inner}/0.01)^2)/(0.01*sqrt(pi))'."
    if name in vocabulary.constants or name in vocabulary.axes:
        return f"For a product, type {f'{name}*({first})'!r}."
    if set(arguments) <= set(vocabulary.axes) and name in (vocabulary.fields or ()):
        return f"Type {name!r}, without its arguments."
    return None
