"""The training run: from a problem and settings to a result."""

import os
import time
from contextlib import ExitStack
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import torch

from .._errors import InputError, require_amount, warn
from ..conservation import Conserve
from ..engines import select_engine
from ..problems import Formulas, Problem, definition_of
from ..results import Result, judge
from ..settings import DEFAULT_PRESET
from ._checkpoint import Checkpoints, choices_of_version_1
from ._data_parallel import DataParallelLoss
from ._identity import identify
from ._loop import Progress, optimise
from ._outcome import Outcome, describe_run
from ._output import RunFolder
from ._posing import pose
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
            each integral whose balance law the equation and its boundaries give. One of those is
            dropped if the solution contradicts it.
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
        The best model of the run, with its metrics. Their ``status`` says whether to trust it.
    """
    started, ranks = time.perf_counter(), Ranks(group)
    if resume and out is None:
        raise InputError("There is no folder to resume from. Give --out (out= in Python).")
    interval = require_amount("checkpoint_seconds", checkpoint_seconds)
    folder = None if out is None or ranks.rank else RunFolder(Path(out), resume, overwrite)
    # Leaving inference mode also turns gradients on, whatever mode the caller is in.
    with torch.inference_mode(False), ExitStack() as stack:
        signals = stack.enter_context(deferred_signals()) if out or ranks.size > 1 else []
        earlier = choices_of_version_1(folder.checkpoint_path) if folder and resume else None
        earlier = ranks.gather(earlier)[0] if resume else None
        with ranks.sharing_errors():
            formulas = {"linear": linear, "quadratic": quadratic}
            problem, analysis, constraints, objective, chosen = pose(
                problem, method, conserve, preset, seed, settings, formulas, earlier
            )
            if folder is not None:
                stack.enter_context(folder.claimed())
            for message in [] if ranks.rank else analysis.warnings:
                warn(message)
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
                checked = (definition, constraints) if constraints.is_automatic else None
                run, state = begin(evaluator, objective, chosen, int(seed), loss, checked)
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
        constraints = constraints.without(objective.dropped)
        facts = {
            "problem": definition.name,
            **choices,
            "conserve": constraints.choice,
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
        sample = partial(evaluator.symbols, objective.ansatz, outcome.parameters)
        enforced = constraints if objective.ansatz.targets else None
        result.metrics |= judge(
            definition, analysis, enforced, result.model, sample, result.metrics
        )
        with ranks.sharing_errors():
            if folder is not None and checkpoints is not None:
                folder.finish(result, checkpoints)
    for message in [] if ranks.rank else result.metrics["warnings"]:
        if message not in analysis.warnings:
            warn(message)
    return result
