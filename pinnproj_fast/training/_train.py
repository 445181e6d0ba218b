"""The training run: from a problem and settings to a result."""

import os
import time
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import torch

from .._disk import deferred_signals
from .._errors import InputError, require_amount, warn
from .._host import on_host
from ..conservation import Conserve
from ..problems import Formulas, Problem, definition_of
from ..results import Result, turn_to_users_time
from ..settings import DEFAULT_PRESET
from ._loop import run_attempts
from ._monitor import Monitor, Progress
from ._output import RunFolder
from ._ranks import Ranks
from ._resuming import as_stored
from ._task import Request, Task
from .fitting import FitTask
from .policy import Attempt, End
from .solving import SolveTask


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
    progress: Progress | None = None,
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
            the windows are done, and the seconds that the rest should take, or None. If it raises
            ``StopIteration``, the run ends and keeps its result.
        out: a folder for the result, and for a checkpoint every ``checkpoint_seconds``.
        resume: go on from the checkpoint in ``out``.
        overwrite: replace a run that is already in ``out``.
        group: ranks that share the points. All call ``train`` alike, and all get the result.
        settings: changes to the preset, such as ``tolerance=1e-4`` or ``width=32``.

    Returns:
        The best model of the run, with its metrics. Their ``status`` says whether to trust it.
    """
    started = time.perf_counter()
    ranks = Ranks(group, settings.get("device"))
    if resume and out is None:
        raise InputError("There is no folder to resume from. Give --out (out= in Python).")
    interval = require_amount("checkpoint_seconds", checkpoint_seconds)
    folder = RunFolder(None if out is None else Path(out), resume, overwrite, interval)
    # Leaving inference mode also turns gradients on, whatever mode the caller is in.
    with torch.inference_mode(False), ExitStack() as stack:
        signals = stack.enter_context(deferred_signals()) if out or ranks.size > 1 else []
        stored = ranks.from_first(folder.read_header)
        if preset is None:
            preset = stored["identity"]["preset"] if stored else DEFAULT_PRESET
        request = Request(
            *(problem, method, conserve, preset, seed, settings, engine),
            formulas={"linear": linear, "quadratic": quadratic},
            is_automatic=conserve is None and linear is None and quadratic is None,
        )
        is_fit = definition_of(problem).observations is not None
        with ranks.sharing_errors():
            request = as_stored(request, stored) if stored else request
            task: Task[Any, Any] = (FitTask if is_fit else SolveTask)(request, ranks)
        ranks.from_first(lambda: stack.enter_context(folder.claimed()))
        ranks.from_first(partial(_warn_of, task.warnings))

        def run() -> tuple[list[Attempt], End, dict[str, Any]]:
            setup_seconds = time.perf_counter() - started - task.engine.compile_seconds
            history, action, snapshot, log = folder.start(task)
            monitor = Monitor(progress, signals, folder.checkpoints, log)
            with folder.saving_on_error():
                end = run_attempts(task, monitor, history, action, snapshot)
            facts = {
                **_facts_of(task, ranks),
                "setup_seconds": setup_seconds + task.engine.compile_seconds,
                **history[-1].spent._asdict(),
                "stop_reason": end.stop_reason,
                "history": monitor.log.as_metrics(),
                **folder.facts,
            }
            return history, end, facts

        history, end, facts = task.lead(run)
        result = task.result(history, end, facts)
        turn_to_users_time(result)
        ranks.from_first(partial(folder.finish, result, history[-1], end))
    later = [message for message in result.metrics["warnings"] if message not in task.warnings]
    ranks.from_first(partial(_warn_of, later))
    return result


def _warn_of(messages: Sequence[str]) -> None:
    for message in messages:
        warn(message)


def _facts_of(task: Task[Any, Any], ranks: Ranks) -> dict[str, Any]:
    request = task.request
    return {
        "problem": request.problem.name,
        "method": request.method,
        "seed": int(request.seed),
        "quadrature": definition_of(request.problem).quadrature,
        "preset": request.preset,
        "engine": task.engine.name,
        "engine_note": task.engine_note,
        "threads": torch.get_num_threads(),
        "ranks": ranks.size,
        "settings": task.settings.as_given(),
    }
