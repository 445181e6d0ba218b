"""From a request to the objective that a run starts with."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from .._errors import require_choice, require_count
from ..conservation import Analysis, Conserve, Constraints, analyse, choose_constraints
from ..loss import Formulation, Objective, Window
from ..problems import Formulas, Problem, definition_of, restated
from ..settings import METHODS, Settings, resolve_settings
from ._planning import Planner


class Posed(NamedTuple):
    problem: Problem
    analysis: Analysis
    constraints: Constraints
    formulation: Formulation
    planner: Planner
    window: Window  # The first to be attempted.
    objective: Objective  # That window's, with its settings.
    settings: Settings


def pose(
    problem: Problem,
    method: str,
    conserve: Conserve,
    preset: str,
    seed: int,
    changes: dict[str, Any],
    formulas: Mapping[str, Formulas | None] | None = None,
    earlier: Mapping[str, Any] | None = None,
) -> Posed:
    """Checks the request. ``earlier`` holds the choices in a checkpoint of version 1."""
    definition, formulas = definition_of(problem), formulas or {}
    require_choice("method", method, METHODS)
    seed = require_count("seed", seed, 0, 2**63 - 1)
    settings = resolve_settings(preset, definition.dimensions, changes)
    analysis = analyse(definition)
    laws, is_automatic = (
        analysis.laws,
        conserve is None and all(x is None for x in formulas.values()),
    )
    if earlier is not None:  # Such a run had the usual cells, and no law whose integral moves.
        definition = definition_of(problem := restated(problem, finds_features=False))
        found = analyse(definition).laws.found.items()
        laws = laws._replace(found={pair: law for pair, law in found if law.is_constant})
        if is_automatic and definition.reference is None:
            conserve = earlier.get("conserve") or "none"
    constraints = choose_constraints(
        definition, laws, conserve, formulas, settings.target_rule, projects=method == "proj"
    )
    constraints = replace(constraints, is_automatic=is_automatic)
    formulation = Formulation(definition, method, constraints.targets, settings)
    planner = Planner(formulation, has_shock=analysis.forecast.shock_time is not None)
    window = planner.first(seed)
    first = formulation.objective(window), formulation.settings_of(window)
    return Posed(problem, analysis, constraints, formulation, planner, window, *first)
