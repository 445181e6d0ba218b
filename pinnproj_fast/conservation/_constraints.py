"""Which integrals a run enforces, and where each target comes from."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch

from .._errors import InputError, require_choice
from ..problems import INTEGRAL_NAMES, Array, Definition, Fields, Formula, Formulas, values_of
from ._laws import conserved_integrals
from ._targets import Target, fit_target, follow_curve

INTEGRALS = {"linear": ("linear",), "quadratic": ("quadratic",), "both": INTEGRAL_NAMES}
CHOICES: dict[str, tuple[str, ...]] = {**INTEGRALS, "none": ()}
Conserve = str | Mapping[str, str] | None
Integral = tuple[str, str]  # A field, and "linear" or "quadratic".


@dataclass(frozen=True, eq=False)
class Constraints:
    targets: dict[str, Target]  # By ``Fields.keys``.
    choice: Conserve  # As ``conserve`` would name them.
    unproven: list[Integral]  # Those that the user asked for, and that are not shown to hold.
    note: str


def choose_constraints(
    problem: Definition,
    conserve: Conserve,
    formulas: Mapping[str, Formulas | None],
    rule: str,
    projects: bool = True,
) -> Constraints:
    fields = problem.fields
    given = {
        (field, integral): formula
        for integral, by_field in formulas.items()
        for field, formula in fields.for_each(by_field, f"the {integral} target").items()
    }
    shown = conserved_integrals(problem) if problem.reference is None else []
    every = [(field, integral) for field in fields.names for integral in INTEGRAL_NAMES]
    if conserve is not None:
        wanted = _named(fields, conserve)
        for pair in given.keys() - wanted:
            raise InputError(
                f"There is a target for {fields.symbol(*pair)}, which conserve leaves out. "
                "Drop one of the two."
            )
    else:
        wanted = list(given) or (shown if problem.reference is None else every)

    targets: dict[str, Target] = {}
    for pair in (pair for pair in every if pair in wanted):
        if pair in given:
            targets |= _formula_targets(problem, pair, given[pair])
        else:
            targets |= known_targets(problem, pair, rule)
    left_out = []
    for field in fields.names:
        if not projects or (when := _time_of_zero_variance(problem, field, targets)) is None:
            continue
        if conserve is not None or given:
            raise InputError(
                f"At t = {when:g} the targets admit at most a constant field {field}, where the "
                "projection has no derivative. Conserve the linear integral alone."
            )
        del targets[fields.label(field, "quadratic")]
        left_out.append(f"{fields.symbol(field, 'quadratic')} is left out: {field} is constant.")

    enforced = [pair for pair in every if fields.label(*pair) in targets]
    sources = {
        pair: "follows the given formula"
        if pair in given
        else "follows the data"
        if problem.reference is not None
        else "is conserved by the equation and its boundaries"
        if pair in shown
        else "is held at its initial value, though it is not shown to be conserved"
        for pair in enforced
    }
    notes = [f"{fields.symbol(*pair)} {source}." for pair, source in sources.items()] + left_out
    if not notes and conserve is None:
        notes = ["No integral is shown to be conserved, so none is enforced."]
    trusted = every if problem.reference is not None else shown
    unproven = [pair for pair in enforced if pair in given or pair not in trusted]
    return Constraints(targets, _choice(fields, enforced), unproven, " ".join(notes))


def known_targets(problem: Definition, pair: Integral, rule: str) -> dict[str, Target]:
    """c(t) from the reference solution, or else the initial value at all times."""
    (field, integral), grid, times = pair, problem.grid, problem.times
    every = problem.initial[None] if problem.reference is None else problem.reference.u
    frames = dict(problem.fields.each(every))[field]
    values = np.broadcast_to(grid.integrals(frames)[integral], times.shape)
    size = float(grid.integrals(np.abs(frames))[integral].max())
    parts = zip(problem.fields.keys(*pair), (values.real, values.imag), strict=False)
    return {key: fit_target(times, part, size, rule) for key, part in parts}


def target_values(fields: Fields, targets: Mapping[str, Target], times: Array) -> dict[str, Any]:
    """Each integral's target at these times, by its label."""
    found = {}
    for pair in ((field, integral) for field in fields.names for integral in INTEGRAL_NAMES):
        if fields.label(*pair) in targets:
            real, *imag = (targets[key](torch.tensor(times)).numpy() for key in fields.keys(*pair))
            found[fields.label(*pair)] = real + 1j * imag[0] if imag else real
    return found


def _named(fields: Fields, conserve: Conserve) -> list[Integral]:
    by_field = fields.for_each(conserve, "conserve")
    for choice in by_field.values():
        require_choice("choice of integrals", choice, CHOICES)
    return [(field, integral) for field, choice in by_field.items() for integral in CHOICES[choice]]


def _choice(fields: Fields, enforced: list[Integral]) -> Conserve:
    names = {integrals: name for name, integrals in CHOICES.items()}
    by_field = {f: names[tuple(i for name, i in enforced if name == f)] for f in fields.names}
    if not enforced:
        return None
    return by_field if len(by_field) > 1 else by_field[fields.names[0]]


def _formula_targets(problem: Definition, pair: Integral, formula: Formula) -> dict[str, Target]:
    keys, what = problem.fields.keys(*pair), f"target for {problem.fields.symbol(*pair)}"

    def curve(part: str, times: Array) -> Array:
        values = values_of(formula, what, times[:, None])
        if len(keys) == 1 and values.imag.any():
            raise InputError(f"The {what} is complex, but the integral is real. Give a real one.")
        return getattr(values, part)

    parts = zip(keys, ("real", "imag"), strict=False)
    return {key: follow_curve(partial(curve, part), problem.time) for key, part in parts}


def _time_of_zero_variance(
    problem: Definition, field: str, targets: Mapping[str, Target]
) -> float | None:
    """A time at which the targets leave the field no variance, if there is one."""
    fields, times = problem.fields, np.linspace(*problem.time, 10 * problem.times.size)
    values = target_values(fields, targets, times)
    linear, quadratic = (values.get(fields.label(field, name)) for name in INTEGRAL_NAMES)
    if quadratic is None:
        return None
    least = 0 if linear is None else np.abs(linear) ** 2 / problem.grid.volume
    variance = quadratic * (1 - 1e-12) - least
    # The square root of a variance that touches zero has no derivative there. A fitted target may
    # only come close to zero, which is as bad.
    return (
        float(times[variance.argmin()]) if variance.min() <= max(0, 1e-6 * variance.max()) else None
    )
