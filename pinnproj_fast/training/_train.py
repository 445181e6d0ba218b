"""The training run: from a problem and settings to a result."""

import os
import time
import warnings
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from .._errors import InputError, require_amount, require_choice, require_count
from ..models import Model
from ..optimizers import State
from ..problems import Conserve, Constraints, Formulas, Problem, choose_constraints
from ._balance import contradictions
from ._checkpoint import identify
from ._engine import Engine
from ._loss import Loss
from ._output import Output, deferred_signals
from ._result import Result
from ._run import Progress, Run
from ._selection import select_engine
from ._settings import DEFAULT_PRESET, ENGINES, LIMITS, METHODS, Settings, resolve_settings
from ._team import Team

_OVERFIT = 10.0  # The residual on fresh points, over that on the trained ones.
_STALLED = 1e-4  # The loss of a residual that is a hundredth of the equation's terms.


def train(
    problem: Problem,
    method: str = "proj",
    conserve: Conserve = None,
    preset: str = DEFAULT_PRESET,
    seed: int = 0,
    *,
    linear: Formulas | None = None,
    quadratic: Formulas | None = None,
    engine: str = "auto",
    progress: Progress | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    checkpoint_seconds: float = 10.0,
    group: "torch.distributed.ProcessGroup | None" = None,
    **settings: Any,
) -> Result:
    """Trains a network on the problem. Ctrl-C ends the run with the best model so far.

    Args:
        method: ``"proj"`` projects onto the targets, ``"soft"`` penalises missing them, and
            ``"pinn"`` ignores them.
        conserve: ``"linear"`` (∫u), ``"quadratic"`` (∫|u|²), ``"both"`` or ``"none"``, for all
            fields or by field. The default is both with a reference solution, and without one
            whatever the equation and its boundaries are shown to conserve.
        linear, quadratic: a target c(t) of your own: a formula in t, a number or a function.
        engine: ``"auto"``, ``"native"``, ``"compiled"`` or ``"reference"``.
        progress: called after each step with the best loss, the evaluations and the seconds.
        out: a folder for the result, and for a checkpoint every ``checkpoint_seconds``.
        resume: go on from the checkpoint in ``out``.
        group: ranks that share the points. All call ``train`` alike, and all get the result.
        settings: changes to the preset, such as ``max_evaluations=500`` or ``width=32``.
    """
    started, team = time.perf_counter(), Team(group)
    if resume and out is None:
        raise InputError("There is no folder to resume from. Give --out (out= in Python).")
    interval = require_amount("checkpoint_seconds", checkpoint_seconds)
    output = None if out is None or team.rank else Output(Path(out), resume, overwrite, interval)
    # Leaving inference mode also turns gradients on, whatever mode the caller is in.
    with torch.inference_mode(False), ExitStack() as stack:
        signals = stack.enter_context(deferred_signals()) if out or team.size > 1 else []

        def set_up() -> tuple[Engine, Constraints, str | None]:
            formulas = {"linear": linear, "quadratic": quadratic}
            loss, constraints, chosen = build_loss(
                problem, method, conserve, preset, seed, settings, formulas
            )
            require_choice("engine", engine, ENGINES)
            if output is not None:
                stack.enter_context(output.claimed())
            if method != "pinn" and conserve is None and not constraints.targets:
                warnings.warn(constraints.note, RuntimeWarning, stacklevel=4)
            runner, note = select_engine(engine, loss, chosen, (team.rank, team.size))
            return runner, constraints, note

        runner, constraints, note = team.together(set_up)
        loss, chosen = runner.loss, asdict(runner.settings)
        facts = {"method": method, "conserve": constraints.choice, "seed": int(seed)}

        def lead() -> State:
            start = loss.network.initial_parameters(int(seed), runner.settings.initialization)
            run = Run(runner, start, int(seed), team, signals)
            setup_seconds = time.perf_counter() - started - runner.compile_seconds
            if output is None:
                run.optimise(progress)
            else:
                fixed = {name: value for name, value in chosen.items() if name not in LIMITS}
                output.optimise(run, identify(problem, loss, facts | fixed), progress)
            return {
                "parameters": run.search.best.point,
                "setup_seconds": setup_seconds + runner.compile_seconds,
                **run.describe(),
                **({"fingerprint": output.fingerprint} if output else {}),
            }

        outcome = team.run(runner, lead)
        loss.defers = False  # The model is projected in any case.
        parameters, targets = outcome.pop("parameters"), loss.targets if loss.projects else {}
        model = Model(loss.network, parameters, loss.grid, targets, loss.fields)
        facts = {
            "problem": problem.name,
            **facts,
            "conserve_note": constraints.note if method != "pinn" else None,
            "quadrature": problem._quadrature,
            "preset": preset,
            "engine": runner.name,
            "engine_note": note,
            "threads": torch.get_num_threads(),
            "ranks": team.size,
            **outcome,
            "settings": chosen,
        }
        result = Result(problem, model, facts, constraints.targets, runner)
        result.metrics["warnings"] = _doubts(result, constraints, runner)
        team.together(lambda: output.finish(result) if output else None)
    for message in result.metrics["warnings"] * (not team.rank):
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return result


def build_loss(
    problem: Problem,
    method: str,
    conserve: Conserve,
    preset: str,
    seed: int,
    changes: dict[str, Any],
    formulas: dict[str, Formulas | None] | None = None,
) -> tuple[Loss, Constraints, Settings]:
    """Checks the request, and returns its loss, the integrals that it names and its settings."""
    if not isinstance(problem, Problem):
        raise TypeError(f"Expected a Problem, not {problem!r}. For a built-in, use problem(name).")
    require_choice("method", method, METHODS)
    seed = require_count("seed", seed, 0, 2**63 - 1)
    settings = resolve_settings(preset, len(problem.domain), changes)
    constraints = choose_constraints(
        problem, conserve, formulas or {}, settings.target_rule, projects=method == "proj"
    )
    return Loss(problem, method, constraints.targets, settings, seed), constraints, settings


def _doubts(result: Result, constraints: Constraints, engine: Engine) -> list[str]:
    metrics, found = result.metrics, []
    if result.stop_reason == "not_finite":
        return ["Training stopped at a loss that is not finite. Check for log, sqrt or 1/u."]
    if (fresh := metrics["fresh_residual"] or 0) > _OVERFIT * (metrics["loss"] or 0) ** 0.5:
        found.append(
            f"The network overfits: its residual is {metrics['residual']:.1e} at its own points "
            f"and {fresh:.1e} at fresh ones. Raise collocation_points."
        )
    is_relative = metrics["settings"]["scaling"] == "always"
    if is_relative and result.stop_reason == "no_progress" and metrics["loss"] > _STALLED:
        found.append(
            f"Training stalled at a loss of {metrics['loss']:.1e}, so the solution may be far off. "
            "Check the equation and its conditions, or try a shorter time or a wider network."
        )
    if metrics["projection_deferred"] and result.stop_reason == "no_progress":
        found.append(
            "The network never came near its quadratic target, so it was projected only after "
            "training. The data may be too coarse for that integral: try --conserve linear."
        )
    if engine.loss.targets:
        parameters = result.model.theta.detach().numpy()
        found += contradictions(
            result._problem, constraints, engine, parameters, result._prediction
        )
    return found
