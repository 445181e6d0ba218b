"""A solution known on a grid."""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError, public, require_choice, require_count
from ..equations import AXIS_NAMES
from ..migrations import upgrade_pickled_solution
from ._fields import Fields
from ._grid import Array, Grid, Span, widths_between
from ._quadrature import (
    DESCRIPTIONS,
    GRIDS,
    AxisRule,
    detect,
    lacks_first_node,
    repeats_end,
    rule_for,
)

_LEAST_POINTS = 3


class VolumeElement(NamedTuple):
    values: Array  # They broadcast to one frame.
    formula: str | None  # In x, y and z, if it is known.


@public
class Solution:
    """Real or complex values ``u``, time first, at the times ``t`` and the points ``coords``.

    Args:
        t: the increasing times, three or more.
        u: shaped times × x [× y × z] [× fields].
        coords: one increasing axis for each of the one to three space dimensions.
        fields: the fields' names. With several, the last axis of ``u`` runs over them.
        grid: what the points are, for all axes or for each: ``"cells"`` (centres), ``"nodes"``
            (the ends included), ``"periodic"`` (one end left out), or ``"auto"``.

    Attributes:
        notes: what ``load_solution`` had to decide.
    """

    def __init__(
        self,
        t: ArrayLike,
        coords: Sequence[ArrayLike],
        u: ArrayLike,
        *,
        fields: Sequence[str] = ("u",),
        grid: str | Sequence[str] = "cells",
    ) -> None:
        self._fill(_axis("t", t), coords, u, fields, grid)

    def _fill(
        self,
        t: Array,
        coords: Sequence[ArrayLike],
        u: ArrayLike,
        fields: Sequence[str],
        grid: str | Sequence[str],
    ) -> None:
        if not 1 <= len(coords) <= 3:
            raise InputError(
                f"coords has {len(coords)} entries. Give a tuple of one to three axes, as in (x,)."
            )
        self._element: VolumeElement | None = None
        self._weight_doubt: str | None = None
        self.t = t
        self.coords = tuple(map(_axis, AXIS_NAMES[1:], coords))
        self.u = _numbers("u", u, "fiuc")
        self.fields = (fields,) if isinstance(fields, str) else tuple(fields)
        self.notes: list[str] = []
        if not self.fields or len(set(self.fields)) < len(self.fields):
            raise InputError(f"The fields are {self.fields}. Give each a name of its own.")
        shape = (self.t.size, *(axis.size for axis in self.coords))
        shape += (len(self.fields),) * (len(self.fields) > 1)
        if self.u.shape != shape:
            raise InputError(
                f"u has shape {self.u.shape}, but its axes have lengths {shape}. Put time first."
            )
        kinds = grid_kinds(grid, len(coords))
        self._rules: list[AxisRule] = []
        for axis, (x, kind) in enumerate(zip(self.coords, kinds, strict=True), start=1):
            found = detect(x, np.moveaxis(self.u, axis, 0)) if kind == "auto" else kind
            self._rules.append(rule_for(found, x)._replace(is_guess=kind == "auto"))

    @property
    def domain(self) -> dict[str, tuple[float, float]]:
        return {name: rule.span for name, rule in zip(AXIS_NAMES[1:], self._rules, strict=False)}

    @property
    def quadrature(self) -> dict[str, str]:
        """The rule for each axis, in words."""
        kinds = (DESCRIPTIONS[rule.kind] for rule in self._rules)
        return dict(zip(self.domain, kinds, strict=True))

    @property
    def weight(self) -> Array:
        """The quadrature weights with any volume element, shaped like one frame of one field."""
        return grid_of(self).weight

    def integrals(self) -> dict[str, np.ndarray]:
        """``linear`` (∫u) and ``quadratic`` (∫|u|²) at each time; with several, ``linear_h``."""
        return Fields(self.fields).integrals(grid_of(self), self.u)

    def sample(self, count: int, seed: int = 0) -> dict[str, np.ndarray]:
        """Distinct points of the grid at random, as columns for ``Problem(observations=…)``."""
        axes = self.t, *self.coords
        shape = [axis.size for axis in axes]
        count = require_count("count", count, 1, math.prod(shape))
        chosen = np.random.default_rng(seed).choice(math.prod(shape), count, replace=False)
        index = np.unravel_index(chosen, shape)
        places = {name: x[k] for name, x, k in zip(AXIS_NAMES, axes, index, strict=False)}
        return places | dict(Fields(self.fields).each(self.u[index]))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(upgrade_pickled_solution(state))

    def __repr__(self) -> str:
        return f"Solution(fields={self.fields}, shape={self.u.shape}, domain={self.domain})"


def solution_of_frames(
    t: Array, coords: Sequence[Array], u: np.ndarray, fields: Sequence[str], grid: Sequence[str]
) -> Solution:
    """It may have fewer than three times, as a file of snapshots does."""
    solution = Solution.__new__(Solution)
    solution._fill(t, coords, u, fields, grid)
    return solution


def require_frames(solution: Solution) -> None:
    if solution.t.size < _LEAST_POINTS:
        raise InputError(f"The solution has {solution.t.size} time(s). Give three or more.")


def grid_kinds(grid: str | Sequence[str], count: int) -> list[str]:
    """One for each axis in space."""
    kinds = [grid] * count if isinstance(grid, str) else list(grid)
    if len(kinds) != count:
        raise InputError(f"grid is {grid!r}. Give one choice, or one for each axis.")
    for kind in kinds:
        require_choice("grid", kind, GRIDS)
    return kinds


def set_element(solution: Solution, element: VolumeElement | None, doubt: str | None) -> None:
    """Sets the solution's volume element.

    ``doubt`` is the error message for a problem that uses the solution and states no weight.
    """
    solution._element = element
    solution._weight_doubt = doubt


def weight_formula(solution: Solution) -> str | None:
    return None if solution._element is None else solution._element.formula


def default_weight(solution: Solution, is_fit: bool) -> str | None:
    """The weight for a problem that states none. Raises if the solution's file leaves it open."""
    if solution._weight_doubt is not None:
        raise InputError(solution._weight_doubt)
    if is_fit and file_volumes(solution) is not None:
        raise InputError(
            "The solution's file has cell volumes of its own, and a fit derives its laws from "
            "their formula. Give that as --weight (weight= in Python), or 1 if none is meant."
        )
    return weight_formula(solution)


def file_volumes(solution: Solution) -> Array | None:
    """The volume element on the cells, if the file gives it as numbers alone."""
    element = solution._element
    return element.values if element is not None and element.formula is None else None


def rules_of(solution: Solution) -> list[AxisRule]:
    """The solution's own list, one for each axis in space. A reader that knows better edits it."""
    return solution._rules


def grid_of(solution: Solution) -> Grid:
    factor = None if solution._element is None else solution._element.values
    return Grid(solution.coords, tuple(rule.widths for rule in rules_of(solution)), factor)


def fitting_rule(solution: Solution, axis: int, periodic: bool, wall: float | None) -> AxisRule:
    """The axis's rule, once the problem has said whether it is periodic.

    ``wall`` is where the problem has a condition at the axis's low end, if it has one.
    """
    rule = rules_of(solution)[axis - 1]
    x = solution.coords[axis - 1]
    if periodic and rule.kind == "nodes" and not repeats_end(np.moveaxis(solution.u, axis, 0)):
        return rule_for("periodic", x)  # They cannot be the same point.
    if not periodic and rule.is_guess and rule.kind == "periodic" and lacks_first_node(x):
        span = float(x[0] if wall is None else wall), float(x[-1])
        return AxisRule("nodes", span, widths_between(x, span))
    return rule


def possible_domains(solution: Solution) -> list[dict[str, Span]]:
    """The likeliest first. Points such as 0.05, 0.1 … 1 may lie between walls at 0 and 1."""
    choices = []
    for axis, x in enumerate(solution.coords, start=1):
        before = float(np.round(2 * x[0] - x[1], 12 - int(np.log10(np.abs(x).max()))))
        rules = (fitting_rule(solution, axis, False, wall) for wall in (before, None))
        choices.append(dict.fromkeys(rule.span for rule in rules))
    return [dict(zip(solution.domain, spans, strict=True)) for spans in product(*choices)]


def with_fields(solution: Solution, names: Sequence[str]) -> Solution:
    """The solution with the equation's fields alone, in their order."""
    if solution.fields == tuple(names) or len(solution.fields) == len(names) == 1:
        return solution
    if not set(names) <= set(solution.fields):
        raise InputError(
            f"The equation is for {', '.join(names)}, but the solution has "
            f"{', '.join(solution.fields)}. Choose among those with --field (field= in "
            f"load_solution), as in --field {names[0]}={solution.fields[0]}."
        )
    u = solution.u[..., [solution.fields.index(name) for name in names]]
    u = u if u.imag.any() else u.real  # Only a field that is left out may have been complex.
    chosen = Solution(solution.t, solution.coords, u if len(names) > 1 else u[..., 0], fields=names)
    rules_of(chosen)[:], chosen.notes = rules_of(solution), solution.notes
    set_element(chosen, solution._element, solution._weight_doubt)
    return chosen


def _numbers(name: str, given: ArrayLike, kinds: str) -> np.ndarray:
    values = np.asarray(given)
    if values.dtype.kind not in kinds:
        wanted = "numbers" if "c" in kinds else "real numbers"
        raise InputError(f"{name} holds values of type {values.dtype}. Give {wanted}.")
    if np.ma.is_masked(given) or not np.isfinite(values).all():
        raise InputError(f"{name} has missing or infinite values. Fill them in or cut them off.")
    return values.astype(np.complex128 if values.dtype.kind == "c" else np.float64, order="C")


def _axis(name: str, given: ArrayLike) -> Array:
    values = _numbers(name, given, "fiu")
    if values.ndim != 1 or values.size < _LEAST_POINTS:
        raise InputError(f"{name} has shape {values.shape}. Give one row of three or more values.")
    if (np.diff(values) <= 0).any():
        raise InputError(f"{name} does not increase throughout. Sort it, and u with it.")
    return values
