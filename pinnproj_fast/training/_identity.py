"""Telling whether a checkpoint belongs to this run."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch

from ..equations import as_tensor
from ..loss import Objective
from ..problems import Definition
from ..settings import LIMITS, Settings

_PROBES = 64
# What runs had before there were these settings.
_ADDED = {"windows": 1, "activation": "tanh", "harmonics": 1}


def identify(
    problem: Definition,
    objective: Objective,
    choices: Mapping[str, Any],
    preset: str,
    settings: Settings,
) -> dict[str, Any]:
    """What makes a run this run: its choices, and numbers that any change to the problem moves.

    They are compared to rounding, since another machine may go on with the run.
    """
    targets, terms = objective.ansatz.targets, [objective.pde, *objective.of_role("condition")]
    rng, sketches = np.random.default_rng(0), {}

    def sketch(name: str, *arrays: Any) -> None:
        """A randomly weighted sum of the values, and their size."""
        flat = np.concatenate([np.ravel(array) for array in arrays] or [np.zeros(1)])
        flat = np.nan_to_num(np.abs(flat) + flat.real / 2 + flat.imag / 3, posinf=0, neginf=0)
        sketches[name] = [float((flat * rng.random(flat.size)).sum()), float(np.abs(flat).sum())]

    factor = [] if problem.grid.factor is None else [problem.grid.factor]
    sketch("grid", problem.times, *problem.grid.coords, *problem.grid.widths, *factor)
    sketch("set of initial or boundary values", *(t.values for t in terms if t.values is not None))
    times = torch.tensor(problem.times)
    sketch("target", *(target(times) for target in targets.values()))
    # A target of zero is rounding alone, so the field's own integrals set the size.
    sizes = problem.fields.integrals(problem.grid, np.abs(problem.initial)[None])
    sketches["target"][1] += sum(float(sizes[label][0]) for label in sizes if label in targets)
    for index, term in enumerate(terms):
        at = term.points[:_PROBES].unbind(1)
        known = {u: torch.tensor(rng.uniform(0.1, 1, len(at[0]))) for u in term.equation.symbols}
        found = [as_tensor(x, at[0]) for x in term.equation.residuals(known, at)]
        orders = [symbol.derivative for symbol in term.equation.symbols]
        sketch(f"condition {index}" if index else "equation", *found, orders, *at)
    for field, measured in problem.observations.measured.items() if problem.observations else ():
        sketch(f"set of observations of {field}", *measured[:3])
    if problem.observations and problem.unknowns:
        choices = {**choices, "unknowns": list(map(repr, problem.unknowns.each))}
    fixed = {name: value for name, value in settings.as_given().items() if name not in LIMITS}
    exact = {**choices, **fixed, "periodic": problem.boundary.periodic, "targets": list(targets)}
    exact["fields"] = [*problem.fields.names, *["complex"] * problem.fields.is_complex]
    exact = json.loads(json.dumps(exact))
    return {"version": 3, "preset": preset, "choices": exact, "sketches": sketches}


def fingerprint(identity: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:16]


def differences(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> Iterator[str]:
    for name, now in wanted["choices"].items():
        was = stored["choices"].get(name, _ADDED.get(name, now))
        if was != now and name != "device":  # A run may go on elsewhere.
            yield f"it has {name} = {_shown(was)}, and this one has {_shown(now)}"
    for name in {**wanted["sketches"], **stored["sketches"]}:
        (was, _), (now, size) = (x["sketches"].get(name, [np.nan, 0]) for x in (stored, wanted))
        if not abs(was - now) <= 1e-11 * size:
            yield f"it has another {name}"


def _shown(value: object) -> object:
    return "automatic" if value is None else value
