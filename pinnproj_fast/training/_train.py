"""The training run: from a problem and settings to a result."""

import os
import time
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from .._errors import InputError, require_amount, require_choice, require_count, warn
from ..conservation import Conserve, Constraints, choose_constraints
from ..engines import select_engine
from ..loss import Objective, build_objective
from ..problems import Formulas, Problem, definition_of
from ..results import Result, diagnose
from ..settings import DEFAULT_PRESET, METHODS, Settings, resolve_settings
from ._checkpoint import Checkpoints
from ._data_parallel import DataParallelLoss
from ._identity import identify
from ._loop import Progress, optimise
from ._outcome import Outcome, describe_run
from ._output import RunFolder
from ._ranks import Ranks
from ._signals import deferred_signals
from ._state import begin

_VALIDATION_TIMES = 64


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

    The methods are those of PINN-Proj (Baez, Zhang, Ma, Nguyen, Das and Daniel). The loss is that
    of a physics-informed network (Raissi, Perdikaris and Karniadakis, 2019).

    Args:
        problem: from ``Problem``, ``Problem.from_solution`` or ``problem``.
        method: ``"proj"`` projects onto the targets, ``"soft"`` penalises missing them, and
            ``"pinn"`` ignores them.
        conserve: ``"linear"`` (∫u), ``"quadratic"`` (∫|u|²), ``"both"`` or ``"none"``, for all
            fields or by field. The default is both with a reference solution, and without one
            whatever the equation and its boundaries are shown to conserve.
        preset: ``"accurate"``, or ``"paper"`` for the paper's network and optimizer.
        seed: for the initial weights and the points.
        linear, quadratic: a target c(t) of your own: a formula in t, a number or a function.
        engine: ``"auto"``, ``"native"``, ``"compiled"`` or ``"reference"``.
        progress: called after each step with the best loss, the evaluations and the seconds.
        out: a folder for the result, and for a checkpoint every ``checkpoint_seconds``.
        resume: go on from the checkpoint in ``out``.
        overwrite: replace a run that is already in ``out``.
        group: ranks that share the points. All call ``train`` alike, and all get the result.
        settings: changes to the preset, such as ``max_evaluations=500`` or ``width=32``.

    Returns:
        The best model of the run, with its metrics.
    """
    started, ranks = time.perf_counter(), Ranks(group)
    if resume and out is None:
        raise InputError("There is no folder to resume from. Give --out (out= in Python).")
    interval = require_amount("checkpoint_seconds", checkpoint_seconds)
    folder = None if out is None or ranks.rank else RunFolder(Path(out), resume, overwrite)
    # Leaving inference mode also turns gradients on, whatever mode the caller is in.
    with torch.inference_mode(False), ExitStack() as stack:
        signals = stack.enter_context(deferred_signals()) if out or ranks.size > 1 else []
        with ranks.sharing_errors():
            formulas = {"linear": linear, "quadratic": quadratic}
            objective, constraints, chosen = pose(
                problem, method, conserve, preset, seed, settings, formulas
            )
            if folder is not None:
                stack.enter_context(folder.claimed())
            if method != "pinn" and conserve is None and not constraints.targets:
                warn(constraints.note)
            evaluator, note = select_engine(engine, objective.shard(ranks.rank, ranks.size), chosen)
        if not evaluator.uses_nodes:  # It still needs some to judge the residual at fresh points.
            objective = objective.with_nodes(_VALIDATION_TIMES, max(objective.ansatz.grid.shape))
        definition, loss = definition_of(problem), DataParallelLoss(evaluator, ranks, objective)
        choices = {"method": method, "conserve": constraints.choice, "seed": int(seed)}

        checkpoints = None
        if ranks.rank:
            outcome = loss.serve()
        else:
            with loss.broadcasting_errors():
                setup_seconds = time.perf_counter() - started - evaluator.compile_seconds
                run, state = begin(evaluator, objective, chosen, int(seed), loss)
                if folder is not None:
                    identity = identify(definition, objective, choices, chosen)
                    checkpoints = Checkpoints(folder.checkpoint_path, identity, interval)
                    if resume:
                        checkpoints.restore(run, state)
                stop_reason = optimise(run, state, progress, checkpoints, signals)
                facts = describe_run(run, state, stop_reason)
                facts = {"setup_seconds": setup_seconds + evaluator.compile_seconds, **facts}
                facts |= {"fingerprint": checkpoints.fingerprint} if checkpoints else {}
            outcome = Outcome(state.budget.best.parameters, state.objective.adaptations(), facts)
            loss.finish(outcome)

        objective = objective.with_adaptations(**outcome.adaptations).with_deferral(False)
        facts = {
            "problem": definition.name,
            **choices,
            "conserve_note": constraints.note if method != "pinn" else None,
            "quadrature": definition.quadrature,
            "preset": preset,
            "engine": evaluator.name,
            "engine_note": note,
            "threads": torch.get_num_threads(),
            "ranks": ranks.size,
            **outcome.facts,
            "settings": asdict(chosen),
        }
        result = Result(problem, objective, outcome.parameters, chosen, facts, constraints.targets)
        result.metrics["warnings"] = diagnose(result, constraints, evaluator, objective)
        with ranks.sharing_errors():
            if folder is not None and checkpoints is not None:
                folder.finish(result, checkpoints)
    for message in [] if ranks.rank else result.metrics["warnings"]:
        warn(message)
    return result


def pose(
    problem: Problem,
    method: str,
    conserve: Conserve,
    preset: str,
    seed: int,
    changes: dict[str, Any],
    formulas: dict[str, Formulas | None] | None = None,
) -> tuple[Objective, Constraints, Settings]:
    """Checks a request, and returns its objective, the integrals that it names and its settings."""
    definition = definition_of(problem)
    require_choice("method", method, METHODS)
    seed = require_count("seed", seed, 0, 2**63 - 1)
    settings = resolve_settings(preset, definition.dimensions, changes)
    constraints = choose_constraints(
        definition, conserve, formulas or {}, settings.target_rule, projects=method == "proj"
    )
    objective = build_objective(definition, method, constraints.targets, settings, seed)
    return objective, constraints, settings
