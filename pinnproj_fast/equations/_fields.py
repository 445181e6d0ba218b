"""Which of an equation's names are its fields."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace

from .._errors import InputError
from ._equation import Equation, Pde, read_formulas
from ._expression import Call, Expression, leaves_of
from ._symbols import AXIS_NAMES, MAX_FIELDS, Symbol, Vocabulary
from ._tracing import Traced, Untraceable, parameters_of, trace


def field_names(pde: Pde, vocabulary: Vocabulary, named: Collection[str] = ()) -> tuple[str, ...]:
    """First those with a time derivative, and then one more for each further equation.

    A further field is, in this order, a name that is differentiated, that is in ``named``, that an
    equation defines, or any other. If that leaves a choice, none is taken.
    """
    anything = replace(vocabulary, fields=None)
    if callable(pde):
        meanings = {name: anything.meaning(name) for name in parameters_of(pde)}
        used = [u for u in meanings.values() if isinstance(u, Symbol)]
        count, defined = _count_residuals(pde, meanings, vocabulary), set()
    else:
        expressions = read_formulas(pde, "equation", anything)
        used = [u for expression in expressions for u in _in_order(expression)]
        count, defined = len(expressions), {u for x in expressions for u in _sides(x)}
    fields = list(dict.fromkeys(u.field for u in used if u.derivative[0]))
    others = [name for name in dict.fromkeys(u.field for u in used) if name not in fields]
    differentiated = {u.field for u in used if any(u.derivative)}
    for kind in (differentiated, named, {u.field for u in defined}, others):
        more = [name for name in others if name in kind and name not in fields]
        if len(fields) + len(more) <= count:
            fields += more
    if len(fields) > MAX_FIELDS:
        raise InputError(f"The equation has {len(fields)} fields. The limit is {MAX_FIELDS}.")
    evolving = {u.field for u in used if u.derivative[0]}
    return (*(x for x in fields if x in evolving), *(x for x in others if x in fields)) or ("u",)


def require_time_and_space(pde: Pde, axes: Sequence[str] | None) -> None:
    """Refuses a steady problem, and an ordinary equation that comes with no ``axes``."""
    if axes and "t" in axes:  # The reading of the domain refuses this.
        return
    anything = Vocabulary(("t", *axes) if axes else AXIS_NAMES, None)
    try:
        if callable(pde):
            meanings = map(anything.meaning, parameters_of(pde))
            used = [u for u in meanings if isinstance(u, Symbol)]
        else:
            used = [u for x in read_formulas(pde, "equation", anything) for u in _in_order(x)]
    except (InputError, TypeError, ValueError):  # The full reading will say what is wrong.
        return
    has_time = any(u.derivative[0] for u in used)
    has_space = any(any(u.derivative[1:]) for u in used)
    if has_space and not has_time:
        raise InputError(
            "The equation has no time derivative, and steady problems cannot be solved here. Add a "
            "term such as u_t, and train until the solution has settled."
        )
    # A name such as u_rr may be a derivative along an axis that has yet to be given.
    if has_time and not (has_space or axes or any("_" in u.field for u in used)):
        raise InputError(
            "The equation has no derivative in space, and no domain. Ordinary differential "
            "equations cannot be solved here: use a solver such as SciPy's solve_ivp."
        )


def _in_order(expression: Expression) -> Iterator[Symbol]:
    if isinstance(expression, Call):
        for part in expression.arguments:
            yield from _in_order(part)
    elif isinstance(expression, Symbol):
        yield expression


def _sides(expression: Expression) -> list[Symbol]:
    """The names that stand alone on the left of an =."""
    left = expression.arguments[0] if isinstance(expression, Call) else None
    return [left] if isinstance(left, Symbol) and len(leaves_of(expression)) > 1 else []


def _count_residuals(pde: Pde, meanings: Mapping[str, Expression | None], known: Vocabulary) -> int:
    assert callable(pde)
    if None in meanings.values():
        return 0
    try:
        return len(trace(pde, {name: Traced(x or 0.0) for name, x in meanings.items()}))
    except Untraceable:
        fields = tuple(u.field for u in meanings.values() if isinstance(u, Symbol)) or ("u",)
        return Equation(pde, replace(known, fields=fields)).count
