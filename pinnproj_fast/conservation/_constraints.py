"""Which integrals a run enforces, and where each target comes from."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch

from .._errors import InputError, require_choice, warn
from ..equations import Vocabulary
from ..grids import INTEGRAL_NAMES, Array, Fields
from ..problems import Definition, Formula, Formulas, finite_values, read_formula
from ._laws import Laws
from ._targets import Target, doubt_between_frames, follow_curve, known_targets
from .symbolic import Integral

INTEGRALS = {"linear": ("linear",), "quadratic": ("quadratic",), "both": INTEGRAL_NAMES}
CHOICES: dict[str, tuple[str, ...]] = {**INTEGRALS, "none": ()}
Conserve = str | Mapping[str, str] | None

_LEAST_DOUBT = 3e-5  # A curve through frames that may cause less error counts as determined.
_NONE = "No integral is shown to be conserved, so none is enforced."
_UNPROVEN = "is held at its initial value, though it is not shown to be conserved"


@dataclass(frozen=True, eq=False)
class Constraints:
    """Attributes:
    targets: by ``Fields.keys``.
    sources: for each enforced integral, where its target comes from, in words.
    is_automatic: the user named no integral, so any may be dropped.
    unproven: those that rest on the user's word alone.
    remarks: sentences on integrals that are left out.
    """

    fields: Fields
    targets: dict[str, Target]
    sources: dict[Integral, str]
    is_automatic: bool
    unproven: tuple[Integral, ...] = ()
    remarks: tuple[str, ...] = ()

    @property
    def choice(self) -> Conserve:
        """As ``conserve`` would name them."""
        names = {integrals: name for name, integrals in CHOICES.items()}
        by_field = {
            field: names[tuple(integral for name, integral in self.sources if name == field)]
            for field in self.fields.names
        }
        if not self.sources:
            return None
        return by_field if len(by_field) > 1 else by_field[self.fields.names[0]]

    @property
    def note(self) -> str:
        said = [f"{self.fields.symbol(*pair)} {source}." for pair, source in self.sources.items()]
        return " ".join([*said, *self.remarks]) or _NONE * self.is_automatic

    def without(self, reasons: Mapping[str, str]) -> "Constraints":
        """Drops the integrals with these labels."""
        fields, label = self.fields, self.fields.label
        dropped = [pair for pair in self.sources if label(*pair) in reasons]
        keys = fields.keys_of(reasons)
        remarks = (
            f"{fields.symbol(*pair)} is dropped: {reasons[label(*pair)]}." for pair in dropped
        )
        return replace(
            self,
            targets={key: target for key, target in self.targets.items() if key not in keys},
            sources={pair: text for pair, text in self.sources.items() if pair not in dropped},
            remarks=(*self.remarks, *remarks),
        )


def choose_constraints(
    problem: Definition,
    laws: Laws,
    conserve: Conserve,
    formulas: Mapping[str, Formulas | None],
    rule: str,
    projects: bool = True,
    trusts_frames: bool = False,
) -> Constraints:
    """Unless it ``trusts_frames``, it chooses no curve that the frames of data leave open."""
    fields, has_data = problem.fields, problem.reference is not None
    given = {
        (field, integral): formula
        for integral, by_field in formulas.items()
        for field, formula in _by_field(problem, by_field, f"the {integral} target").items()
    }
    every = [(field, integral) for field in fields.names for integral in INTEGRAL_NAMES]
    levels = [] if has_data else [(field, "linear") for field in problem.floating]
    is_automatic = conserve is None and not given
    if conserve is None:
        wanted = list(given) or (every if has_data else [*laws.found, *levels])
    else:
        wanted = _named(problem, conserve)
        for pair in given.keys() - wanted:
            raise InputError(
                f"There is a target for {fields.symbol(*pair)}, which conserve leaves out. "
                "Drop one of the two."
            )

    targets: dict[str, Target] = {}
    sources: dict[Integral, str] = {}
    remarks = []
    # The other rules are the paper's, which enforces whatever they give.
    is_checked = rule == "precise" and not trusts_frames
    for pair in (pair for pair in every if pair in wanted):
        if pair in given:
            sources[pair] = "follows the given formula"
            targets |= _formula_targets(problem, pair, given[pair])
        elif pair in laws.found:
            sources[pair] = laws.found[pair].statement
            targets |= laws.found[pair].targets
        elif has_data:
            curves = known_targets(problem, pair, rule)
            doubt = doubt_between_frames(problem, pair, curves) if is_checked else 0.0
            if doubt > _LEAST_DOUBT:
                reason = f"the frames determine it only to {doubt:.0e} of the field's variation"
                if is_automatic:
                    remarks.append(f"{fields.symbol(*pair)} is left out: {reason}.")
                    continue
                warn(
                    f"{fields.symbol(*pair)} is enforced as asked, but {reason}. "
                    "Drop --conserve, or give more frames."
                )
            sources[pair] = "follows the data"
            targets |= curves
        else:
            level = f"is held fixed, since the equations leave the level of {pair[0]} free"
            sources[pair] = level if pair in levels else _UNPROVEN
            targets |= known_targets(problem, pair, rule)
    remarks += [
        f"{fields.symbol(*x)} is dropped: {laws.missing[x]}." for x in laws.false if is_automatic
    ]
    for field in fields.names:
        if not projects or (when := _time_of_zero_variance(problem, field, targets)) is None:
            continue
        if not is_automatic:
            raise InputError(
                f"At t = {when:g} the targets admit at most a constant field {field}, where the "
                "projection has no derivative. Conserve the linear integral alone."
            )
        del targets[fields.label(field, "quadratic")], sources[field, "quadratic"]
        remarks.append(f"{fields.symbol(field, 'quadratic')} is left out: {field} is constant.")
    unproven = tuple(pair for pair, text in sources.items() if pair in given or text == _UNPROVEN)
    return Constraints(fields, targets, sources, is_automatic, unproven, tuple(remarks))


def target_values(fields: Fields, targets: Mapping[str, Target], times: Array) -> dict[str, Any]:
    """Each integral's target at these times, by its label."""
    found = {}
    for pair in ((field, integral) for field in fields.names for integral in INTEGRAL_NAMES):
        if fields.label(*pair) in targets:
            real, *imag = (targets[key](torch.tensor(times)).numpy() for key in fields.keys(*pair))
            found[fields.label(*pair)] = real + 1j * imag[0] if imag else real
    return found


def _by_field(problem: Definition, given: Any, what: str) -> dict[str, Any]:
    """Without data, one choice for all fields is for those that have a time derivative."""
    if isinstance(given, Mapping | None) or problem.reference is not None:
        return problem.fields.for_each(given, what)
    return dict.fromkeys(problem.evolving, given)


def _named(problem: Definition, conserve: Conserve) -> list[Integral]:
    by_field = _by_field(problem, conserve, "conserve")
    for choice in by_field.values():
        require_choice("choice of integrals", choice, CHOICES)
    return [(field, integral) for field, choice in by_field.items() for integral in CHOICES[choice]]


def _formula_targets(problem: Definition, pair: Integral, formula: Formula) -> dict[str, Target]:
    keys, what = problem.fields.keys(*pair), f"target for {problem.fields.symbol(*pair)}"
    in_time = Vocabulary(("t",), (), problem.equation.vocabulary.constants)
    expression = read_formula(formula, what, in_time, ["t"])

    def curve(part: str, times: Array) -> Array:
        values = finite_values(expression, what, ["t"], problem.shown_time(times)[:, None])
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
