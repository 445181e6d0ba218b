"""A solve as the loop sees it: each action is one window, which starts where the last one ended."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

from ...conservation import Sampler, analyse, choose_constraints, contradictions
from ...engines import sample_windows, select_engine
from ...grids import Array
from ...loss import Ansatz, Formulation, Objective, Window
from ...models import carry_over
from ...problems import definition_of
from ...results import (
    ErrorEstimate,
    Result,
    TrainedWindow,
    details_of,
    estimate_error,
    judge,
    report_estimate,
)
from .._data_parallel import DataParallelLoss
from .._measuring import initial_modes, pde_loss, traits_of, validate
from .._ranks import Ranks
from .._refinement import for_validation, node_errors
from .._task import Clock, Request, Task
from ..policy import (
    Check,
    End,
    Inquiry,
    Rules,
    SolvePolicy,
    WindowAction,
    WindowAttempt,
    chain_to,
    total_error,
)
from ._training import Goal, WindowTraining, reasons_to_drop

T = TypeVar("T")
History = Sequence[WindowAttempt]


class _Description(NamedTuple):
    """All that any rank needs to build an attempt's objective."""

    window: Window
    before: tuple[Window, Array] | None  # The window that hands its state over, and its network.
    dropped: Mapping[str, str]
    nodes: Sequence[int] | None
    may_defer: bool


class SolveTask(Task[WindowAction, WindowAttempt]):
    policy: SolvePolicy

    def __init__(self, request: Request, ranks: Ranks | None = None) -> None:
        self.request = request
        self.settings = request.settings()
        self._problem = problem = definition_of(request.problem)
        self._analysis = analyse(problem)
        self.warnings = self._analysis.warnings
        constraints = choose_constraints(
            problem,
            request.usable_laws(self._analysis.laws),
            request.conserve,
            request.formulas,
            self.settings.target_rule,
            projects=request.method == "proj",
            trusts_frames=request.trusts_frames,
        )
        self._constraints = replace(constraints, is_automatic=request.is_automatic)
        self.choices = {"conserve": constraints.choice}
        self.formulation = Formulation(problem, request.method, constraints.targets, self.settings)
        # Nothing tells how far a wall's values are missed between the frames of data.
        is_posed = not (self.warnings or problem.boundary.data_sides)
        self._is_checkable = is_posed and bool(self.settings.tolerance)
        self._estimated: tuple[Array, ErrorEstimate] | None = None
        self.policy = SolvePolicy(
            self.formulation,
            initial_modes(problem),
            Rules(),
            has_shock=self._analysis.forecast.shock_time is not None,
            may_drop=request.is_automatic and request.method != "pinn",
            may_check=self._is_checkable,
        )
        self.first_window = self.policy.first(int(request.seed)).window
        self.first_objective = self.formulation.objective(self.first_window)
        settings = self.formulation.settings_of(self.first_window)
        self.engine, self.engine_note = select_engine(
            request.engine, self.first_objective, settings
        )
        self.clock = Clock(self.engine)
        self._loss = DataParallelLoss(self.engine, ranks or Ranks(None))

    def lead(self, run: Callable[[], T]) -> T:
        return self._loss.lead(run, self._objective)

    def build(self, history: History, action: WindowAction) -> WindowTraining:
        window = action.window
        limits = {"max_evaluations": action.max_evaluations, "max_seconds": action.max_seconds}
        settings = replace(self.formulation.settings_of(window), **limits)  # type: ignore[arg-type]
        previous = None if action.previous is None else history[action.previous]
        source = None if action.source is None else history[action.source]
        description = _Description(
            window,
            before=(previous.window, previous.parameters) if previous else None,
            dropped=action.dropped,
            nodes=_nodes_after(source, window, settings.time_nodes) if source else None,
            may_defer=source is None or source.adaptations["is_deferred"],
        )
        objective = self._objective(description)
        self._loss.start_window(objective, description)
        start = None
        if source is not None:
            untrained = objective.initial_parameters(window.seed, settings.initialization)
            old = self.formulation.network(source.window)
            start = carry_over(old, source.parameters, objective.ansatz.network, untrained)
        sizes = previous.traits.sizes if previous and previous.traits else {}
        training = WindowTraining(
            self.engine,
            objective,
            settings,
            seed=window.seed,
            start=start,
            evaluations=action.spent.evaluations,
            clock=self.clock,
            loss=self._loss,
            goal=Goal(action.goal, sizes) if settings.tolerance else None,
            drifts=self._drifts_now if self.policy.drops_while_training(window) else None,
        )
        training.schedule.amplification = source.amplification if source else 1.0
        return training

    def measure(
        self, action: WindowAction, training: WindowTraining, stop_reason: str
    ) -> WindowAttempt:
        """The losses are those of the returned model, which is projected even if deferred."""
        spent = training.spent
        engine = self.engine
        objective = training.objective.with_deferral(False)
        parameters = training.budget.best.parameters
        loss = training.budget.best.value
        if training.is_best_deferred:
            loss = engine.loss(objective, parameters)
        residual = pde_loss(engine, objective, parameters) ** 0.5
        _, fresh_squares = validate(engine, objective, parameters, (training.seed, 0))
        fresh_residual = float(fresh_squares.mean() ** 0.5)
        facts = {
            "loss": loss,
            "optimizer": training.main_optimizer.name,
            "projection_deferred": training.objective.ansatz.is_deferred,
            "collocation_points": len(objective.pde.points) // objective.pde.sets,
            "residual": residual,
            "fresh_residual": fresh_residual,
            **engine.describe(),
        }
        if engine.uses_nodes and objective.ansatz.targets:
            facts["moment_nodes"] = [objective.nodes.time_count, *objective.nodes.rule.shape]
            facts["moment_error"] = sum(node_errors(engine, objective, parameters))

        error = 0.0
        traits = None
        if (goal := training.goal) is not None:
            # The loss is then on the points that were fitted.
            if training.settings.point_sets == 1:
                loss += max(0.0, fresh_residual**2 - residual**2)
            error = training.schedule.amplification * math.sqrt(loss)
            error = error if math.isfinite(error) else math.inf
            if stop_reason == "tolerance" and error > 2 * goal.error:
                stop_reason = "no_progress"  # The goal was met at the fitted points alone.
            traits = traits_of(engine, objective, goal.sizes, parameters, error, fresh_squares)
        adaptations = training.objective.adaptations()
        if action.window.span[1] < self._problem.time[1]:  # Memory is not to grow with the time.
            adaptations |= {"points": None, "importance": None}
        return WindowAttempt(
            action=action,
            stop_reason=stop_reason,
            spent=spent,
            window=action.window,
            parameters=parameters,
            adaptations=adaptations,
            error=error,
            amplification=training.schedule.amplification,
            traits=traits,
            facts=facts,
        )

    def answer(self, history: History, training: WindowTraining, inquiry: Inquiry) -> Any:
        chain = chain_to(history, inquiry.attempt)
        if inquiry.name == "check":
            estimate = self._estimate(chain)
            return Check(inquiry.attempt, estimate.total if estimate.map else None, estimate.blame)
        sample = partial(sample_windows, self.engine, self._pieces(chain))
        return reasons_to_drop(self._drifts(chain[-1].dropped, sample))

    def result(self, history: History, end: End, facts: dict[str, Any]) -> Result:
        chain = chain_to(history, end.attempt)
        constraints = self._constraints.without(chain[-1].dropped)
        facts = {
            **facts,
            "conserve": constraints.choice,
            "conserve_note": constraints.note if self.request.method != "pinn" else None,
            **_facts_of_windows(chain),
        }
        pieces = self._pieces(chain)
        windows = [TrainedWindow(attempt.window, attempt.adaptations) for attempt in chain]
        result = Result(
            self.request.problem, pieces, windows, self.settings, facts, constraints.targets
        )
        sizes = chain[-1].traits.sizes if chain[-1].traits else None
        error = total_error(chain, self._problem.time[1])
        solved = self._estimate(chain).overall if self._is_checkable else None
        result.metrics |= report_estimate(solved, error, sizes, details_of(result).prediction)
        enforced = constraints if pieces[0][0].targets else None
        sample = partial(sample_windows, self.engine, pieces)
        judge(
            self._problem, self._analysis, enforced, result, sample, partial(self._estimate, chain)
        )
        return result

    def _estimate(self, chain: History) -> ErrorEstimate:
        """The latest one is kept, since the verdict asks for what the policy has just asked for."""
        if self._estimated is None or self._estimated[0] is not chain[-1].parameters:
            pieces = self._pieces(chain)
            sample = partial(sample_windows, self.engine, pieces)
            networks = [ansatz.network for ansatz, _ in pieces]
            self._estimated = chain[-1].parameters, estimate_error(self._problem, sample, networks)
        return self._estimated[1]

    def _objective(self, description: _Description) -> Objective:
        window, before, dropped, nodes, may_defer = description
        if before is None and window == self.first_window:  # The engine may have compiled for it.
            objective = self.first_objective.without(dropped)
        else:
            objective = self.engine.window_objective(self.formulation, window, before, dropped)
        if not self.engine.uses_nodes:
            objective = for_validation(objective)
        elif nodes is not None:
            objective = objective.with_nodes(*nodes)
        return objective.with_deferral(objective.ansatz.is_deferred and may_defer)

    def _pieces(self, chain: History) -> list[tuple[Ansatz, Array]]:
        dropped = chain[-1].dropped
        return [(self.formulation.ansatz(x.window, dropped), x.parameters) for x in chain]

    def _drifts_now(self, objective: Objective, parameters: Array) -> dict[str, float]:
        sample = partial(self.engine.symbols, objective.with_deferral(False).ansatz, parameters)
        return self._drifts(objective.dropped, sample)

    def _drifts(self, dropped: Mapping[str, str], sample: Sampler) -> dict[str, float]:
        contradicted = contradictions(self._problem, self._constraints.without(dropped), sample)
        return {self._problem.fields.label(*pair): x.share for pair, x in contradicted.items()}


def _nodes_after(source: WindowAttempt, window: Window, least_times: int) -> tuple[int, int]:
    """Training only ever adds nodes, so each attempt starts with a few less than it may need."""
    times, places = source.adaptations["nodes"]
    times *= 0.9 * min(1.0, window.length / source.window.length) ** 0.7
    return max(least_times, math.ceil(times)), places


def _facts_of_windows(chain: History) -> dict[str, Any]:
    """The losses are means over the time. The other facts are the last window's, or the worst."""
    duration = sum(attempt.window.length for attempt in chain)

    def mean(name: str, power: int) -> float:
        return float(sum(x.window.length / duration * x.facts[name] ** power for x in chain))

    facts = {**chain[-1].facts, "windows": len(chain)}
    if len(chain) > 1:
        facts["loss"] = mean("loss", 1)
        facts |= {name: math.sqrt(mean(name, 2)) for name in ("residual", "fresh_residual")}
        for name in facts.keys() & {"projection_deferred", "moment_error"}:
            facts[name] = max(attempt.facts[name] for attempt in chain)
    return facts
