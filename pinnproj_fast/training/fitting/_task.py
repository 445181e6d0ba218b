"""A fit as the loop sees it: each action is one round, on all windows and unknowns together."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._errors import InputError, require_count
from ...engines import sample_windows, select_engine
from ...grids import Array
from ...loss import Formulation
from ...optimizers import MAX_LEAST_SQUARES_PARAMETERS, Budget, LevenbergMarquardt, Limits
from ...problems import count_conditions, definition_of
from ...results import (
    ErrorEstimate,
    FitEvidence,
    Result,
    TrainedWindow,
    estimate_error,
    estimates_of,
    judge,
    report_fit,
)
from ...settings import LEAST_SQUARES
from .._measuring import initial_modes, pde_loss, traits_of, validate
from .._ranks import Ranks
from .._task import Clock, Request, Task, Training
from ..policy import (
    MAX_FIT_WINDOWS,
    End,
    FitPolicy,
    Inquiry,
    RoundAction,
    RoundAttempt,
    RoundReview,
    Rules,
)
from ._appraisal import Appraisal, appraise
from ._priors import likeliest_smoothness
from ._review import Review, review
from ._round import FitSetup, Round
from ._targets import FitTargets

History = Sequence[RoundAttempt]

# The misfits are corrected by the networks' own error only if that is below this. A larger one is
# not linear, or has grown under an instability from which the observations keep the networks.
_CORRECTABLE = 0.1
_ROUND_OVER = "round_over"  # The reason for which a round's training stops when all goes well.
_FITTED_INTEGRALS = " Integrals with no initial condition have their starting values fitted."


class RoundTraining(Training):
    def __init__(self, posed: Round, steps: int, clock: Clock) -> None:
        self.round = posed
        self._steps = steps
        action = posed.action
        limits = Limits(max_evaluations=action.max_evaluations, max_seconds=action.max_seconds)
        budget = Budget(posed.start, limits, clock, action.spent.evaluations)
        super().__init__(LevenbergMarquardt(action.damping), budget, clock)

    def step(self) -> None:
        self.state = self.optimizer.step(self.round, self.budget, self.state)

    def adapt(self) -> str | None:
        return _ROUND_OVER if self.state.memory.steps >= self._steps else None

    def term_losses(self) -> dict[str, float]:
        return self.round.windows.term_losses(self.budget.best.parameters)


class FitTask(Task[RoundAction, RoundAttempt]):
    policy: FitPolicy

    def __init__(self, request: Request, ranks: Ranks | None = None) -> None:
        self.request = request
        self.settings = settings = request.settings()
        if ranks is not None and ranks.size > 1:
            raise InputError("A fit to observations runs in one process. Start it without ranks.")
        if settings.optimizer != LEAST_SQUARES:
            raise InputError(
                "A fit takes its steps and its standard errors from the Gauss-Newton matrix, so it "
                "needs Levenberg-Marquardt. Drop the preset and the optimizer."
            )
        for name in ("adam_steps", "interior_points"):
            if getattr(settings, name):
                raise InputError(f"The setting {name} does not go with observations. Drop it.")
        require_count("With observations, windows", settings.windows, 1, MAX_FIT_WINDOWS)

        given = definition_of(request.problem)
        assert given.observations is not None
        assert given.unknowns is not None
        method = request.method
        targets = FitTargets(
            request.problem,
            request.conserve,
            request.formulas,
            settings.target_rule,
            method == "proj",
        )
        is_closed = not (given.open_starts or count_conditions(given).lacking)
        seed = int(request.seed)
        self.setup = FitSetup(targets, given.observations, method, settings, seed, is_closed)
        self.choices = {"conserve": request.conserve}
        problem = targets.at(given.unknowns.coefficients, {}).definition
        estimates = (0.0,) * given.unknowns.coefficients.size
        formulation = Formulation(problem, method, {}, settings, estimates)
        self.policy = FitPolicy(formulation, initial_modes(problem), Rules(), is_closed)
        first_window = self.policy.first(self.setup.seed).pieces[0].window
        self.first_objective = formulation.objective(first_window)
        if (size := self.first_objective.ansatz.network.size) > MAX_LEAST_SQUARES_PARAMETERS:
            raise InputError(
                f"The network has {size:,} parameters, and a fit is for at most "
                f"{MAX_LEAST_SQUARES_PARAMETERS:,}. Lower the width or the hidden layers."
            )
        self.engine, self.engine_note = select_engine(
            request.engine, self.first_objective, settings
        )
        self.clock = Clock(self.engine)
        self._estimated: tuple[tuple[bytes, int], ErrorEstimate] | None = None

    def build(self, history: History, action: RoundAction) -> RoundTraining:
        posed = Round(self.setup, action, self.engine)
        return RoundTraining(posed, self.policy.rules.round_steps, self.clock)

    def measure(
        self, action: RoundAction, training: RoundTraining, stop_reason: str
    ) -> RoundAttempt:
        posed = training.round
        parameters = training.budget.best.parameters
        reached = posed.action_at(parameters)
        summary = None
        if stop_reason in (_ROUND_OVER, "no_progress", "gradient_tolerance"):
            # The batch after the last step's is one that the networks have not been fitted to.
            batch = self.policy.rules.round_steps
            if action.is_held:
                estimate, appraisal = self._appraise(posed, batch, parameters)
                summary = appraisal and _summarise(posed, reached, appraisal.review)
                if summary and appraisal and estimate.at_probes is not None:
                    step = appraisal.step[: reached.coefficients.size]
                    summary = summary._replace(error=estimate.total, step=step)
            elif reviewed := review(posed, batch, parameters):
                summary = _summarise(posed, reached, reviewed)
            if summary is None:
                stop_reason = "not_finite"
        return RoundAttempt(
            action=action,
            stop_reason=stop_reason,
            spent=training.spent,
            pieces=reached.pieces,
            coefficients=reached.coefficients,
            integrals=reached.integrals,
            damping=training.state.memory.damping,
            has_targets=posed.has_targets,
            review=summary,
        )

    def answer(self, history: History, training: RoundTraining, inquiry: Inquiry) -> Any:
        attempt = history[inquiry.attempt]
        posed = training.round
        parameters = training.budget.best.parameters
        if inquiry.name == "matching_integrals":
            return posed.matching_integrals(parameters)
        if inquiry.name == "true_error":
            estimate = self._estimate(posed, parameters)
            return estimate.total if estimate.map else 0.0
        assert attempt.review is not None
        observations = self.setup.observations
        sizes = {field: observations.variation(field) for field in observations.measured}
        error = attempt.review.score.misfit / 10
        pairs = zip(posed.windows.objectives, posed.windows.split(parameters)[0], strict=True)
        return tuple(
            traits_of(self.engine, x, sizes, theta, error, np.ones(1)) for x, theta in pairs
        )

    def result(self, history: History, end: End, facts: dict[str, Any]) -> Result:
        posed = self._final_round(history[end.attempt])
        estimate, appraisal = self._appraise(posed, 0, posed.start)
        if appraisal is None:
            raise InputError(
                "The loss of the fit is not finite. Check the equation for log, sqrt or 1/u, and "
                "give its unknowns closer guesses or a range."
            )
        # The step is how far the networks' own error has moved the estimates.
        reviewed, step = appraisal
        reviewed = reviewed._replace(covariance=reviewed.covariance + np.outer(step, step))
        problem, definition, analysis, constraints = posed.estimated
        objectives = posed.windows.objectives
        pairs = list(zip(objectives, posed.windows.split(posed.start)[0], strict=True))
        has_fitted_integrals = posed.prior.size > posed.unknowns.coefficients.size
        note = constraints.note + _FITTED_INTEGRALS * has_fitted_integrals
        fresh_losses = [validate(self.engine, *pair, (0,))[1].mean() for pair in pairs]
        facts = {
            **facts,
            "conserve": constraints.choice,
            "conserve_note": note if self.request.method != "pinn" else None,
            "loss": reviewed.score.physics,
            "optimizer": LevenbergMarquardt.name,
            "projection_deferred": False,
            "collocation_points": len(objectives[0].pde.points) // self.settings.point_sets,
            "residual": math.sqrt(np.mean([pde_loss(self.engine, *pair) for pair in pairs])),
            "fresh_residual": math.sqrt(np.mean(fresh_losses)),
            **self.engine.describe(),
            "windows": len(pairs),
            **report_fit(definition, reviewed.covariance, reviewed.misfits),
        }
        pieces = [(objective.ansatz, theta) for objective, theta in pairs]
        windows = [TrainedWindow(piece.window, {}) for piece in posed.action.pieces]
        targets = objectives[0].ansatz.targets
        estimates = estimates_of(posed.unknowns, reviewed.covariance)
        result = Result(problem, pieces, windows, self.settings, facts, targets, estimates)
        sample = partial(sample_windows, self.engine, pieces)
        judge(
            definition,
            analysis,
            constraints if targets else None,
            result,
            sample,
            lambda: estimate,
            FitEvidence(
                reviewed.covariance,
                reviewed.misfits,
                self.policy.starts.rival(history, end.attempt),
            ),
        )
        return result

    def _final_round(self, attempt: RoundAttempt) -> Round:
        """A round that takes no step, with all observations and the final estimates' targets."""
        action = replace(attempt.continued(), uses_all=True)
        if attempt.review is not None:
            action = replace(action, noise=attempt.review.noise, scores=(attempt.review.score,))
        posed = Round(self.setup, action, self.engine, is_final=True)
        if action.integrals is None and posed.has_targets:  # The fit ended before enforcing them.
            integrals = posed.matching_integrals(posed.start)
            action = replace(posed.action_at(posed.start), integrals=integrals)
            posed = Round(self.setup, action, self.engine, is_final=True)
        return posed

    def _appraise(
        self, posed: Round, batch: int, parameters: Array
    ) -> tuple[ErrorEstimate, Appraisal | None]:
        """The networks' own error, and what the observations say once that is allowed for."""
        estimate = self._estimate(posed, parameters)
        errors = None
        is_usable = posed.action.is_held or estimate.total < _CORRECTABLE
        if is_usable and estimate.at_probes is not None:
            outputs_of = posed.estimated.definition.fields.outputs_of
            parts = np.split(estimate.at_probes, np.cumsum([x.size for x in posed.noise.values()]))
            errors = {f: x.T[outputs_of(f)] for f, x in zip(posed.noise, parts, strict=False)}
        reviewed = review(posed, batch, parameters, errors)
        return estimate, reviewed and appraise(posed, parameters, reviewed)

    def _estimate(self, posed: Round, parameters: Array) -> ErrorEstimate:
        """The latest one is kept, since the result may need what the policy has just asked for."""
        networks, shared = posed.windows.split(parameters)
        coefficients = posed.action_at(parameters).coefficients
        key = np.concatenate([*networks, coefficients]).tobytes(), posed.count
        if self._estimated is None or self._estimated[0] != key:
            # A round's equations and targets are those of the numbers at which it began.
            if not np.allclose(shared, posed.windows.split(posed.start)[1], rtol=0, atol=1e-9):
                posed = Round(self.setup, posed.action_at(parameters), self.engine.twin())
            ansatzes = [objective.ansatz for objective in posed.windows.objectives]
            estimate = estimate_error(
                posed.estimated.definition,
                partial(sample_windows, self.engine, list(zip(ansatzes, networks, strict=True))),
                [ansatz.network for ansatz in ansatzes],
                np.concatenate([*posed.points.values()]),
            )
            self._estimated = key, estimate
        return self._estimated[1]


def _summarise(posed: Round, reached: RoundAction, reviewed: Review) -> RoundReview:
    """The part of a review that the policy reads, and that a checkpoint therefore stores."""
    coefficients = reached.coefficients
    shared = np.append(coefficients, np.zeros(posed.prior.size - coefficients.size))
    # The round's precision rests on the noise that it assumed, which the review has corrected.
    correction = sum(
        used.size * (posed.action.noise[field] / reviewed.noise[field]) ** 2
        for field, used in posed.noise.items()
    )
    return RoundReview(
        score=reviewed.score,
        noise=reviewed.noise,
        smoothness=likeliest_smoothness(
            posed.unknowns, reached.smoothness, reviewed.information, shared
        ),
        resolution=(posed.precision * correction / posed.count) ** -0.5,
        standard_errors=np.sqrt(reviewed.covariance.diagonal()[: coefficients.size]),
        has_pattern=any(misfit.is_unexplained for misfit in reviewed.misfits.values()),
        is_sampled=posed.count < posed.setup.observations.count,
    )
