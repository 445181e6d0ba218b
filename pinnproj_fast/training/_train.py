"""The training run: from a problem and settings to a result."""

import time
import warnings
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import torch

from .._errors import InputError, require_choice, require_count
from ..models._model import Model
from ..optimizers._lbfgs import minimize_lbfgs
from ..optimizers._search import Limits, Search
from ..optimizers._torch_lbfgs import minimize_with_torch
from ..problems._grid import Array
from ..problems._problem import Problem
from ..problems._targets import Target
from ._engine import Engine
from ._loss import Loss
from ._result import Result
from ._selection import select_engine
from ._settings import ENGINES, INTEGRALS, METHODS, Settings, resolve_settings

# Called after each step with the best loss, the evaluations and the seconds so far.
Progress = Callable[[float, int, float], object]

MAX_HISTORY_BYTES = 8 << 30
_EVALUATIONS_BETWEEN_CHECKS = 200  # A check of the moments costs about as much as two.


def train(
    problem: Problem,
    method: str = "proj",
    conserve: str | None = None,
    preset: str = "paper",
    seed: int = 0,
    *,
    engine: str = "auto",
    progress: Progress | None = None,
    **settings: Any,
) -> Result:
    """Trains a network on the problem. Ctrl-C ends the run with the best model so far.

    Args:
        method: ``"proj"`` projects onto the targets, ``"soft"`` penalises missing them, and
            ``"pinn"`` ignores them.
        conserve: ``"linear"`` (∫u), ``"quadratic"`` (∫u²) or ``"both"``, which is the default for
            a problem with a reference solution. Without one, name what the equation conserves: it
            is held at its initial value.
        engine: ``"auto"``, ``"native"``, ``"compiled"`` or ``"reference"``.
        progress: called after each step with the best loss, the evaluations and the seconds.
        settings: changes to the preset, such as ``max_evaluations=500`` or ``dtype="float64"``.
    """
    started = time.perf_counter()
    # Leaving inference mode also turns gradients on, whatever mode the caller is in.
    with torch.inference_mode(False):
        loss, targets, chosen = build_loss(problem, method, conserve, preset, seed, settings)
        require_choice("engine", engine, ENGINES)
        runner, note = select_engine(engine, loss, chosen)
        start = loss.network.initial_parameters(int(seed))
        search = optimise(runner, start, progress)
        seconds, setup_seconds = search.seconds, time.perf_counter() - started - search.seconds
        best = search.best
        if search.stop_reason == "not_finite":
            message = "Training stopped at a loss that is not finite. Check for log, sqrt or 1/u."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        model = Model(loss.network, best.point, loss.grid, loss.targets if loss.projects else {})
        facts = {
            "problem": problem.name,
            "method": method,
            "conserve": "both" if len(targets) == 2 else next(iter(targets), None),
            "preset": preset,
            "seed": int(seed),
            "loss": best.value,
            "seconds": seconds,
            "setup_seconds": setup_seconds,
            "evaluations": search.evaluations,
            "stop_reason": search.stop_reason,
            "engine": runner.name,
            "engine_note": note,
            "threads": torch.get_num_threads(),
            **runner.describe(best.point),
            "settings": asdict(chosen),
        }
        if problem.reference is not None:  # Both errors can be measured, whatever was enforced.
            targets = {
                name: problem._target(name, chosen.target_rule) for name in INTEGRALS["both"]
            }
        return Result(problem, model, facts, targets, runner)


def build_loss(
    problem: Problem,
    method: str,
    conserve: str | None,
    preset: str,
    seed: int,
    changes: dict[str, Any],
) -> tuple[Loss, dict[str, Target], Settings]:
    """Checks the request, and returns its loss, the targets that it names and its settings."""
    if not isinstance(problem, Problem):
        raise TypeError(f"Expected a Problem, not {problem!r}. For a built-in, use problem(name).")
    require_choice("method", method, METHODS)
    seed = require_count("seed", seed, 0, 2**63 - 1)
    settings = resolve_settings(preset, len(problem.domain), changes)
    if conserve is None and problem.reference is not None:
        conserve = "both"
    if conserve is not None:
        require_choice("choice of integrals", conserve, INTEGRALS)
    elif method != "pinn":
        raise InputError(
            "Without a reference solution, the integrals to hold at their initial values must be "
            "named. Set conserve to 'linear', 'quadratic' or 'both', as the equation allows."
        )
    names = INTEGRALS[conserve] if conserve else ()
    targets = {name: problem._target(name, settings.target_rule) for name in names}
    loss = Loss(problem, method, targets, settings, seed)
    if 16 * settings.history * loss.network.size > MAX_HISTORY_BYTES:
        raise InputError(
            f"{settings.history} steps of {loss.network.size:,} parameters would take L-BFGS over "
            f"{MAX_HISTORY_BYTES >> 30} GB. Lower the history, the width or the hidden layers."
        )
    return loss, targets, settings


def optimise(engine: Engine, start: Array, progress: Progress | None = None) -> Search:
    settings = engine.settings
    limits = Limits(
        settings.gradient_tolerance,
        settings.stall_tolerance,
        settings.stall_window,
        settings.max_evaluations,
        settings.max_seconds,
    )
    search = Search(engine, start, limits, lambda: time.perf_counter() - engine.compile_seconds)
    next_check = 0

    def review(final: bool = False) -> bool:
        nonlocal next_check
        if progress is not None:
            progress(search.best.value, search.evaluations, search.seconds)
        if not final and search.evaluations < next_check:
            return False
        next_check = search.evaluations + _EVALUATIONS_BETWEEN_CHECKS
        return engine.refine(search.best.point, search.best.value)

    if engine.name == "reference":
        minimize_with_torch(search, settings.history, engine.dtype, review)
    else:
        minimize_lbfgs(search, settings.history, review)
    return search
