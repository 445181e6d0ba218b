"""The training run: from a problem and settings to a result."""

import os
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import torch

from .._errors import InputError, require_amount, warn
from .._host import on_host
from ..conservation import Conserve, Constraints
from ..engines import Engine, sample_windows, select_engine
from ..problems import Formulas, Problem, definition_of
from ..results import Result, TrainedWindow, details_of, judge, report_estimate
from ..settings import DEFAULT_PRESET
from ._attempts import Trainer
from ._checkpoint import Checkpoints, StoredChoices, stored_choices
from ._course import Course
from ._data_parallel import DataParallelLoss
from ._fit_run import run_fit
from ._identity import identify
from ._marching import March
from ._outcome import describe_windows, total_error
from ._output import RunFolder
from ._posing import Posed, pose
from ._ranks import Ranks
from ._signals import deferred_signals
from .fitting import pose_fit


@on_host
def train(
    problem: Problem,
    method: str = "proj",
    conserve: Conserve = None,
    preset: str | None = None,
    seed: int = 0,
    *,
    linear: Formulas | None = None,
    quadratic: Formulas | None = None,
    engine: str = "auto",
    progress: Callable[..., object] | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    checkpoint_seconds: float = 10.0,
    group: "torch.distributed.ProcessGroup | None" = None,
    **settings: Any,
) -> Result:
    """Trains a network on the problem. Ctrl-C ends the run with the best model so far.

    A problem with observations is fitted to them, together with its unknowns.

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
        preset: ``"adaptive"``, the default, chooses windows in time and their networks, and stops
            at ``tolerance``. ``"accurate"`` trains one large network until it stalls, and
            ``"paper"`` has the paper's. With ``resume``, the default is the checkpoint's.
        seed: for the initial weights and the points.
        linear, quadratic: a target c(t) of your own: a formula in t, a number or a function.
        engine: ``"auto"``, ``"native"``, ``"compiled"`` or ``"reference"``.
        progress: called after each step with the best loss, the evaluations and the seconds. If it
            has parameters named ``reached`` or ``seconds_left``, it also gets the time up to which
            the windows are done, and the seconds that the rest should take, or None.
        out: a folder for the result, and for a checkpoint every ``checkpoint_seconds``.
        resume: go on from the checkpoint in ``out``.
        overwrite: replace a run that is already in ``out``.
        group: ranks that share the points. All call ``train`` alike, and all get the result.
        settings: changes to the preset, such as ``tolerance=1e-4`` or ``width=32``.

    Returns:
        The best model of the run, with its metrics. Their ``status`` says whether to trust it.
    """
    started, ranks = time.perf_counter(), Ranks(group, settings.get("device"))
    if resume and out is None:
        raise InputError("There is no folder to resume from. Give --out (out= in Python).")
    interval = require_amount("checkpoint_seconds", checkpoint_seconds)
    folder = None if out is None or ranks.rank else RunFolder(Path(out), resume, overwrite)
    # Leaving inference mode also turns gradients on, whatever mode the caller is in.
    with torch.inference_mode(False), ExitStack() as stack:
        signals = stack.enter_context(deferred_signals()) if out or ranks.size > 1 else []
        stored = StoredChoices(None, None)
        if resume:
            stored = ranks.gather(stored_choices(folder.checkpoint_path) if folder else stored)[0]
        preset = (stored.preset or DEFAULT_PRESET) if preset is None else preset
        formulas = {"linear": linear, "quadratic": quadratic}
        if definition_of(problem).observations is not None:
            if ranks.size > 1:
                raise InputError(
                    "A fit to observations runs in one process. Start it without ranks."
                )
            fit = pose_fit(problem, method, conserve, preset, seed, settings, formulas, engine)
            if folder is not None:
                stack.enter_context(folder.claimed())
            facts = _facts(problem, method, seed, preset, fit.engine, fit.engine_note, ranks)
            facts["setup_seconds"] = time.perf_counter() - started
            facts["settings"] = fit.setup.settings.as_given()
            result = run_fit(fit, facts, progress, folder, resume, interval, signals)
            for message in result.metrics["warnings"]:
                warn(message)
            return result
        with ranks.sharing_errors():
            posed = pose(
                problem, method, conserve, preset, seed, settings, formulas, stored.of_version_1
            )
            if folder is not None:
                stack.enter_context(folder.claimed())
            for message in [] if ranks.rank else posed.analysis.warnings:
                warn(message)
            evaluator, note = select_engine(engine, posed.objective, posed.settings)
        formulation, constraints = posed.formulation, posed.constraints
        definition, loss = formulation.problem, DataParallelLoss(evaluator, ranks)
        choices = {"method": method, "conserve": constraints.choice, "seed": int(seed)}

        checkpoints, prepared = None, (posed.window, posed.objective)
        if ranks.rank:
            course, run_facts = loss.serve(
                lambda attempt: attempt.objective(formulation, evaluator, prepared)
            )
        else:
            with loss.broadcasting_errors():
                setup_seconds = time.perf_counter() - started - evaluator.compile_seconds
                course = Course(posed.window)
                if folder is not None:
                    identity = identify(
                        definition, posed.objective, choices, preset, formulation.settings
                    )
                    checkpoints = Checkpoints(
                        folder.checkpoint_path, identity, interval, formulation.settings
                    )
                    course = checkpoints.resume(course) if resume else course
                droppable = constraints if constraints.is_automatic else None
                trainer = Trainer(
                    formulation,
                    evaluator,
                    loss,
                    droppable,
                    progress,
                    checkpoints,
                    signals,
                    prepared,
                )
                course, stop_reason = March(trainer, posed.planner, posed.window.seed).run(course)
                run_facts = {
                    "setup_seconds": setup_seconds + evaluator.compile_seconds,
                    "seconds": course.spent[1],
                    "evaluations": course.spent[0],
                    "stop_reason": stop_reason,
                }
                run_facts |= {"fingerprint": checkpoints.fingerprint} if checkpoints else {}
            loss.finish((course, run_facts))

        constraints = constraints.without(course.dropped)
        facts = {
            **_facts(problem, method, seed, preset, evaluator, note, ranks),
            "conserve": constraints.choice,
            "conserve_note": constraints.note if method != "pinn" else None,
            **run_facts,
            **describe_windows(course.finished),
            "settings": formulation.settings.as_given(),
        }
        result = _result(posed, constraints, evaluator, course, facts)
        with ranks.sharing_errors():
            if folder is not None and checkpoints is not None:
                folder.finish(result, checkpoints.write)
    for message in [] if ranks.rank else result.metrics["warnings"]:
        if message not in posed.analysis.warnings:
            warn(message)
    return result


def _facts(
    problem: Problem,
    method: str,
    seed: int,
    preset: str,
    engine: Engine,
    note: str | None,
    ranks: Ranks,
) -> dict[str, Any]:
    return {
        "problem": problem.name,
        "method": method,
        "seed": int(seed),
        "quadrature": definition_of(problem).quadrature,
        "preset": preset,
        "engine": engine.name,
        "engine_note": note,
        "threads": torch.get_num_threads(),
        "ranks": ranks.size,
    }


def _result(
    posed: Posed, constraints: Constraints, engine: Engine, course: Course, facts: dict[str, Any]
) -> Result:
    """With its errors and its verdict."""
    formulation, fits = posed.formulation, course.finished
    problem, pieces = (
        formulation.problem,
        [(formulation.ansatz(fit.window, course.dropped), fit.parameters) for fit in fits],
    )
    windows = [TrainedWindow(fit.window, fit.adaptations) for fit in fits]
    result = Result(
        posed.problem, pieces, windows, formulation.settings, facts, constraints.targets
    )
    sizes = fits[-1].traits.sizes if fits[-1].traits else None
    error, prediction = total_error(fits, problem.time[1]), details_of(result).prediction
    result.metrics |= report_estimate(error, sizes, prediction)
    enforced = constraints if pieces[0][0].targets else None
    sample = partial(sample_windows, engine, pieces)
    result.metrics |= judge(problem, posed.analysis, enforced, result.model, sample, result.metrics)
    return result
