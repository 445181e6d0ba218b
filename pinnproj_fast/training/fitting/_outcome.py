"""From the last state of a fit to its result."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._errors import InputError
from ...conservation import Constraints
from ...engines import Engine, sample_windows
from ...optimizers import LevenbergMarquardt, Stop
from ...results import Result, TrainedWindow, estimates_of, judge_fit, report_fit
from .._adaptation import pde_loss, validate
from ._review import Review, review
from ._round import FitSetup, Round
from ._state import FitState


def result_of_fit(
    setup: FitSetup, state: FitState, engine: Engine, facts: dict[str, Any]
) -> Result:
    posed, found = _final_round(setup, replace(state, uses_all=True), engine)
    problem, definition, analysis, constraints = posed.followed
    objectives, networks = posed.windows.objectives, posed.windows.split(posed.start)[0]
    pieces = [(x.ansatz, theta) for x, theta in zip(objectives, networks, strict=True)]
    is_enforced = bool(objectives[0].ansatz.targets)
    pairs = list(zip(objectives, networks, strict=True))
    facts = {
        **facts,
        "conserve": constraints.choice,
        "conserve_note": _conserve_note(posed, constraints) if setup.method != "pinn" else None,
        "loss": found.score.physics,
        "optimizer": LevenbergMarquardt.name,
        "projection_deferred": False,
        "collocation_points": len(objectives[0].pde.points) // setup.settings.point_sets,
        "residual": math.sqrt(np.mean([pde_loss(engine, *x) for x in pairs])),
        "fresh_residual": math.sqrt(np.mean([validate(engine, *x, (0,))[1].mean() for x in pairs])),
        **engine.describe(),
        "windows": len(pieces),
        **report_fit(definition, found.covariance, found.misfits),
    }
    windows = [TrainedWindow(piece.window, {}) for piece in state.pieces]
    targets, estimates = (
        objectives[0].ansatz.targets,
        estimates_of(posed.unknowns, found.covariance),
    )
    result = Result(problem, pieces, windows, setup.settings, facts, targets, estimates)
    result.metrics |= judge_fit(
        definition,
        analysis,
        constraints if is_enforced else None,
        partial(sample_windows, engine, pieces),
        found.covariance,
        found.misfits,
        facts["stop_reason"],
    )
    return result


def _final_round(setup: FitSetup, state: FitState, engine: Engine) -> tuple[Round, Review]:
    """It takes no step. It has the targets of the final estimates, even if the fit ended early."""
    posed = Round(setup, state, engine, is_final=True)
    if state.integrals is None:
        state = posed.state_at(posed.start)
        if (integrals := posed.matching_integrals(state)) is not None:
            posed = Round(setup, replace(state, integrals=integrals), engine, is_final=True)
    try:
        return posed, review(posed, 0, posed.start)
    except Stop:
        raise InputError(
            "The loss of the fit is not finite. Check the equation for log, sqrt or 1/u, and give "
            "its unknowns closer guesses or a range."
        ) from None


def _conserve_note(posed: Round, constraints: Constraints) -> str:
    has_fitted = posed.prior.size > posed.unknowns.coefficients.size
    return constraints.note + " What no initial condition gives of that is fitted." * has_fitted
