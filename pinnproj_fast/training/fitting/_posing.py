"""From a request to the first state of a fit."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ..._errors import InputError, require_choice, require_count
from ...conservation import Conserve
from ...engines import Engine, select_engine
from ...loss import Formulation, Objective
from ...optimizers import MAX_LEAST_SQUARES_PARAMETERS
from ...problems import Formulas, Problem, definition_of
from ...settings import LEAST_SQUARES, METHODS, resolve_settings
from ._round import FitSetup
from ._state import FitState
from ._steering import MAX_FIT_WINDOWS, first_state
from ._targets import FitTargets

_IGNORED = ("adam_steps", "interior_points")


class PosedFit(NamedTuple):
    setup: FitSetup
    state: FitState
    engine: Engine
    engine_note: str | None
    objective: Objective  # Of the first window.


def pose_fit(
    problem: Problem,
    method: str,
    conserve: Conserve,
    preset: str,
    seed: int,
    changes: dict[str, Any],
    formulas: Mapping[str, Formulas | None],
    engine: str,
) -> PosedFit:
    definition = definition_of(problem)
    assert definition.observations is not None
    assert definition.unknowns is not None
    require_choice("method", method, METHODS)
    seed = require_count("seed", seed, 0, 2**63 - 1)
    settings = resolve_settings(preset, definition.dimensions, changes)
    if settings.optimizer != LEAST_SQUARES:
        raise InputError(
            "A fit takes its steps and its standard errors from the Gauss-Newton matrix, so it "
            "needs Levenberg-Marquardt. Drop the preset and the optimizer."
        )
    for name in (name for name in _IGNORED if getattr(settings, name)):
        raise InputError(f"The setting {name} does not go with observations. Drop it.")
    require_count("With observations, windows", settings.windows, 1, MAX_FIT_WINDOWS)
    targets = FitTargets(problem, conserve, formulas, settings.target_rule, method == "proj")
    setup = FitSetup(targets, definition.observations, method, settings, seed)
    followed = targets.at(definition.unknowns.coefficients, {})
    formulation = Formulation(
        followed.definition, method, {}, settings, (0.0,) * definition.unknowns.coefficients.size
    )
    state = first_state(setup, formulation)
    objective = formulation.objective(state.pieces[0].window)
    if (size := objective.ansatz.network.size) > MAX_LEAST_SQUARES_PARAMETERS:
        raise InputError(
            f"The network has {size:,} parameters, and a fit is for at most "
            f"{MAX_LEAST_SQUARES_PARAMETERS:,}. Lower the width or the hidden layers."
        )
    chosen, note = select_engine(engine, objective, settings)
    return PosedFit(setup, state, chosen, note, objective)
