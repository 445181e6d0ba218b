"""How many conditions each side needs, compared with how many it has.

Freeze the coefficients at a wall, and try solutions exp(s t + κ x) with Re s > 0. Each root κ whose
solution decays away from that wall needs one condition there (Kreiss, 1970). That gives one at an
inflow, one a side for diffusion, two a side for a beam, and one and two for KdV.
"""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from ..equations import Equation, Symbol
from ..grids import Array
from ._boundary import Side
from ._definition import Definition
from ._frozen import MAX_FROZEN_FIELDS, State, as_value, frozen_rows, roots_along

_SAMPLES = 8  # Points on each side at which the coefficients are frozen.
# A solution that decays within this fraction of the axis is too thin a layer to need a condition.
_THINNEST = 1e-3
# A root with |κ| times the axis's length below this counts as zero. A condition on either side can
# fix such a solution.
_FLATTEST = 1e-3


class Count(NamedTuple):
    side: Side
    given: int
    least: int
    most: int  # The most conditions that the equation can meet, whatever their values.


class Counting(NamedTuple):
    counts: list[Count]
    lacking: list[str]  # Messages about missing conditions, which make the solution ambiguous.
    # Messages about extra conditions, which are harmless if they agree with the equation.
    surplus: list[str]


def count_conditions(problem: Definition, state: State | None = None) -> Counting:
    """Counts the conditions, with the equation linearised about ``state``.

    The default state is the initial values. Sides with the boundary "data" are not counted.
    """
    counting = Counting([], [], [])
    if len(problem.fields.names) > MAX_FROZEN_FIELDS:
        return counting
    walls = [side for side in problem.boundary.walls if side not in problem.boundary.data_sides]
    roots = {side: _Roots.at(problem, side, state or problem.initial_at) for side in walls}
    for side, side_roots in roots.items():
        if side_roots is None:  # The equation is singular there, as at r = 0.
            continue
        count = Count(
            side,
            _independent(problem, side),
            side_roots.needed,
            side_roots.allowed + side_roots.neutral,
        )
        counting.counts.append(count)
        if count.given < count.least:
            counting.lacking.append(_too_few(problem, count))
        elif count.given > count.most and not side_roots.is_degenerate:
            counting.surplus.append(_too_many(problem, count))
        else:
            counting.lacking.extend(_unconditioned(problem, side, side_roots.diffusing))
    for low, high in product(counting.counts, repeat=2):
        ends = roots[low.side], roots[high.side]
        if high.side == (low.side.axis, low.side.end + 1) and ends[0] and ends[1]:
            neutral = min(ends[0].neutral, ends[1].neutral) - len(problem.floating)
            needed = low.least + high.least + max(0, neutral)
            given = low.given + high.given
            if given < needed and not counting.lacking:
                counting.lacking.append(
                    f"Too few conditions: the axis {problem.axes[low.side.axis]} has {given}, and "
                    f"the equations need {needed}. Add one for a field without a time derivative."
                )
    return counting


class _Roots(NamedTuple):
    needed: int
    allowed: int
    neutral: int  # Roots of zero, which a condition on either side may fix.
    diffusing: frozenset[str]  # Fields that have a second derivative in their own equation.
    is_degenerate: bool  # The highest derivative drops out, so what a condition does is unknown.

    @classmethod
    def at(cls, problem: Definition, side: Side, state: State) -> "_Roots | None":
        rows = frozen_rows(problem, _points_on(problem, side), state)
        if not all(bool(slope.isfinite().all()) for row in rows for slope in row.values()):
            return None
        samples = []
        rate = 10 / (problem.time[1] - problem.time[0])
        rate += max(_fastest_reaction(problem, row) for row in rows)
        for k in range(_SAMPLES):
            slow, fast = (
                _roots(problem, rows, k, side, s * (1 + 0.3j)) for s in (rate, 1e4 * rate)
            )
            if slow is not None and fast is not None:
                inward = 2 * side.end - 1
                fast = np.where(np.abs(fast) < _FLATTEST, 0, fast)
                allowed = int((inward * fast.real > 0).sum())
                deep = (inward * slow.real > 0) & (np.abs(slow.real) < 1 / _THINNEST)
                samples.append((min(allowed, int(deep.sum())), allowed, int((fast == 0).sum())))
        if not samples:
            return None
        plain = problem.equation.vocabulary.plain
        leading = problem.equation.leading
        diffusing = frozenset(
            field
            for field, row in product(problem.evolving, rows)
            if leading(field) in row and plain(field).along(side.axis, 2) in row
        )
        needed, allowed, neutral = np.array(samples).T
        order = max((u.derivative[side.axis] for row in rows for u in row), default=0)
        counts = int(needed.max()), int(allowed.min()), int(neutral.min())
        return cls(*counts, diffusing, order < _order(problem.equation, side))


def _points_on(problem: Definition, side: Side) -> Array:
    low, high = np.array(problem.spans).T
    points = low + qmc.Sobol(low.size, rng=0).random(_SAMPLES) * (high - low)
    points[:, side.axis] = problem.spans[side.axis][side.end]
    return points


def _fastest_reaction(problem: Definition, row: Mapping[Symbol, Tensor]) -> float:
    rates = [0.0]
    for field in problem.evolving:
        plain = problem.equation.vocabulary.plain(field)
        leading = problem.equation.leading(field)
        if plain in row and leading in row:
            ratio = float((row[plain] / row[leading]).abs().nan_to_num(0, 0).max())
            rates.append(2 * ratio ** (1 / leading.derivative[0]))
    return max(rates)


def _roots(
    problem: Definition, rows: Sequence[Mapping[Symbol, Tensor]], k: int, side: Side, s: complex
) -> np.ndarray | None:
    """The roots κ at sample k, in units of one over the axis's length.

    Returns None if every κ is a root.
    """
    lengths = [high - low for low, high in problem.spans]
    rates = [s, *(1j * np.pi / length for length in lengths[1:])]
    rates[side.axis] = 1 / lengths[side.axis]
    return roots_along(side.axis, problem, rows, k, rates)


def _independent(problem: Definition, side: Side) -> int:
    """The number of linearly independent conditions on the side."""
    conditions = problem.boundary.on(side)
    points = _points_on(problem, side)
    symbols = sorted({u for condition in conditions for u in condition.symbols})
    rng = np.random.default_rng(0)
    at = torch.tensor(points).unbind(1)
    known = {u: as_value(problem, rng.uniform(1, 2, _SAMPLES)) for u in symbols}
    rows = [row for condition in conditions for _, row in condition.linearise(known, at)]
    matrices = np.array([[row.get(u, at[0] * 0).numpy() + 0j for u in symbols] for row in rows])
    if not rows or not np.isfinite(matrices).all():
        return len(rows)
    for axis in (0, 1, 0, 1):
        sizes = np.abs(matrices).max(axis, keepdims=True)
        matrices /= np.where(sizes > 0, sizes, 1)
    return int(np.linalg.matrix_rank(np.moveaxis(matrices, 2, 0), 1e-13).max())


def _order(equation: Equation, side: Side) -> int:
    return max(derivative[side.axis] for derivative in equation.derivatives)


def _too_few(problem: Definition, count: Count) -> str:
    side = count.side.name(problem.axes)
    order = _order(problem.equation, count.side)
    field = problem.fields.names[0]
    axis = problem.axes[count.side.axis]
    if order == 1 and len(problem.fields.names) == 1:
        cause = "it is an inflow, which needs one"
        example = f"'{side}:dirichlet=…'"
    elif len(problem.fields.names) == 1:
        cause = f"an equation of order {order} in {axis} needs {count.least} there"
        conditions = (f"{field}_{axis * k}".rstrip("_") + "=…" for k in range(count.least))
        example = f"'{side}:{'; '.join(conditions)}'"
    else:
        cause = f"the equations need {count.least} there"
        example = f"'{side}:{field}=…; …'"
    return (
        f"Too few conditions: the side {side} has {count.given or 'none'}, and {cause}. The "
        f"solution is then one of infinitely many. Add what is missing, as in "
        f"--boundary {example}."
    )


def _too_many(problem: Definition, count: Count) -> str:
    side = count.side.name(problem.axes)
    if not count.most:
        return (
            f"Too many conditions: the side {side} has {count.given}, and it is an outflow, which "
            f"takes none. Type --boundary {side}:free."
        )
    return (
        f"Too many conditions: the side {side} has {count.given}, and the equation can meet "
        f"only {count.most} there. Drop {count.given - count.most} of them."
    )


def _unconditioned(problem: Definition, side: Side, diffusing: frozenset[str]) -> list[str]:
    """Messages for the diffusing fields that have no condition on the side.

    The side's total can still be right, if another field has one condition too many.
    """
    named = {u.field for condition in problem.boundary.on(side) for u in condition.symbols}
    if not named or named - set(problem.evolving):
        return []
    return [
        f"Too few conditions: {field} has none on the side {side.name(problem.axes)}, and its "
        f"second derivative needs one. Add one, as in "
        f"--boundary {side.name(problem.axes)}:{field}=…"
        for field in sorted(diffusing - named)
    ]
