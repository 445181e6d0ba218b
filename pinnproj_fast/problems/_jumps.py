"""Refuses a jump inside a differentiated bracket: the chain rule would drop its derivative."""

import operator
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._errors import InputError
from ..equations import (
    FUNCTIONS,
    Bracket,
    Call,
    Equation,
    Expression,
    calls_in,
    is_jump,
    known_parts,
    leaves_of,
    substitute,
    switch_of,
    symbols_in,
)
from ..grids import Span
from ._formulas import values_at
from ._partition import find_partition

_LINES = 7  # A formula of several axes is searched for jumps along this many lines.
_LEAST_JUMP = 1e-4  # The smallest jump that counts, relative to the formula's median size.
_MOST_PARTS = 64  # The most coefficients that are searched in one equation.


def refuse_jumps_in_brackets(equation: Equation, spans: Sequence[Span]) -> None:
    axes = equation.axes
    searched = set()
    for bracket in (x.function for x in equation.calls() if isinstance(x.function, Bracket)):
        if any(is_jump(call) and symbols_in(call) for call in calls_in(bracket.inner)):
            _refuse(equation, bracket, "where a field crosses a threshold")
        for part in filter(_may_jump, known_parts(bracket.inner)):
            if (part, bracket.axis) in searched or axes[bracket.axis] not in part.leaves:
                continue
            searched.add((part, bracket.axis))
            if len(searched) > _MOST_PARTS:
                raise InputError(
                    f"Over {_MOST_PARTS} coefficients inside differentiated brackets may have "
                    "jumps, which is too many to check. Combine or simplify them."
                )
            for place in _jumps(part, axes, spans, bracket.axis):
                _refuse(equation, bracket, f"at {axes[bracket.axis]} = {place:.6g}")


def _may_jump(part: Call) -> bool:
    return any(
        switch_of(call) is not None
        or call.function is FUNCTIONS["atan2"]
        or (call.function is operator.truediv and leaves_of(call.arguments[1]))
        or (call.function is operator.pow and not _is_positive(call.arguments[1]))
        for call in calls_in(part)
    )


def _is_positive(exponent: Expression) -> bool:
    return isinstance(exponent, float) and exponent > 0


def _jumps(part: Call, axes: Sequence[str], spans: Sequence[Span], axis: int) -> Iterator[float]:
    name = axes[axis]
    low, high = spans[axis]
    lines = [dict[Any, Expression]()]
    if len(part.leaves) > 1:  # The partition's edges crowd where the formula changes.
        middles = [(x[1:] + x[:-1]) / 2 for x in find_partition(part, axes, spans).edges]
        fractions = (np.arange(_LINES) + 0.5) / _LINES
        lines = [
            {a: float(x[int(k * x.size)]) for a, x in zip(axes, middles, strict=True) if a != name}
            for k in fractions
        ]
    for line in (substitute(part, fixed) for fixed in lines):
        (edges,) = find_partition(line, [name], [(low, high)]).edges
        step = max(1e-11 * (high - low), 1e-13 * max(-low, high))
        x = edges[(edges > low + 1e4 * step) & (edges < high - 1e4 * step)]
        near, far = (
            np.abs(values_at(line, [name], [x + gap]) - values_at(line, [name], [x - gap]))
            for gap in (step, 100 * step)
        )
        size = np.nanmedian(np.abs(values_at(line, [name], [(edges[1:] + edges[:-1]) / 2])))
        yield from x[(near > _LEAST_JUMP * size) & (near > far / 2)]


def _refuse(equation: Equation, bracket: Bracket, where: str) -> None:
    names = equation.vocabulary
    axis = equation.axes[bracket.axis]
    flux = next(name for name in ("q", "flux", "q2", "flux2") if names.meaning(name) is None)
    remedy = (
        f"Make the flux a field: replace the bracket with {flux}_{axis}, and add the equation "
        f"'{flux} = {bracket.text}'. Or smooth the jump with tanh."
    )
    if bracket.axis == 0 or not symbols_in(bracket.inner):
        remedy = "Smooth the jump with tanh."
    raise InputError(
        f"The bracket ({bracket.text})_{axis} has a jump inside it {where}, and the derivative of "
        f"a jump is not a function. {remedy}"
    )
