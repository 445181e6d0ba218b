"""A run's two halves: what stays fixed, and what changes from step to step."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch

from .._errors import InputError, warn
from ..conservation import Constraints
from ..engines import Engine
from ..grids import Array
from ..loss import Objective
from ..optimizers import (
    MAX_BROYDEN_PARAMETERS,
    MAX_LEAST_SQUARES_PARAMETERS,
    Adam,
    AdamState,
    EvaluationBudget,
    Lbfgs,
    LevenbergMarquardt,
    Limits,
    Optimizer,
    Sample,
    SelfScaledBroyden,
    TorchLbfgs,
)
from ..problems import Definition
from ..settings import LEAST_SQUARES, Settings
from ._data_parallel import DataParallelLoss
from ._ranks import Ranks

MAX_HISTORY_BYTES = 8 << 30


class Goal(NamedTuple):
    error: float
    sizes: Mapping[str, float]  # What it is relative to, for each field, as far as that is known.


@dataclass(frozen=True, eq=False)
class Run:
    settings: Settings
    seed: int
    engine: Engine
    loss: DataParallelLoss  # The engines of all ranks together.
    optimizer: Optimizer | LevenbergMarquardt
    warm_up: Adam
    clock: "Clock"
    checked: tuple[Definition, Constraints] | None  # If its integrals may be dropped.
    goal: Goal | None = None


@dataclass(eq=False)
class TrainingState:
    """All that a checkpoint holds."""

    objective: Objective
    budget: EvaluationBudget
    optimizer: Any
    warm_up: AdamState
    next_resampling: int  # These count evaluations.
    next_check: int = 0
    next_balance_check: int = 0
    drifts: dict[str, float] = field(default_factory=dict)  # By label, as that check last found.
    # The loss with the PDE's term taken at fresh points, and after how many evaluations.
    validation_losses: list[tuple[int, float]] = field(default_factory=list)
    current: Sample | None = None  # None until the objective has been evaluated.
    is_best_deferred: bool = False  # The best loss is that of the network without its projection.
    amplification: float = 1.0  # The relative error for each unit of √loss.
    measured_at: Array | None = None  # The parameters when that was last measured.


class Clock:
    """Seconds of optimisation, which leave out compilations and the writing of checkpoints."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self.paused_seconds = engine, 0.0

    def __call__(self) -> float:
        return time.perf_counter() - self._engine.compile_seconds - self.paused_seconds


def begin(
    engine: Engine,
    objective: Objective,
    settings: Settings,
    seed: int = 0,
    loss: DataParallelLoss | None = None,
    checked: tuple[Definition, Constraints] | None = None,
    goal: Goal | None = None,
    warm_start: Array | None = None,
    spent: tuple[int, float] = (0, 0.0),
) -> tuple[Run, TrainingState]:
    """``spent`` are the evaluations and seconds that earlier windows have taken of the limits."""
    is_cold = warm_start is None
    start = (
        objective.initial_parameters(seed, settings.initialization)
        if warm_start is None
        else warm_start
    )
    optimizer = _choose_optimizer(engine, objective, settings, is_cold)
    warm_up, clock = Adam(settings.learning_rate), Clock(engine)
    limits = Limits(
        settings.gradient_tolerance,
        settings.stall_tolerance,
        settings.stall_window,
        settings.max_evaluations,
        settings.max_seconds,
    )
    state = TrainingState(
        objective=objective,
        optimizer=optimizer.init(start),
        warm_up=warm_up.init(start),
        budget=EvaluationBudget(start, limits, clock),
        next_resampling=spent[0] + settings.resample_every,
        measured_at=start,
    )
    state.budget.resume(state.budget.best, *spent, [])
    if not is_cold:
        state.warm_up = state.warm_up._replace(steps=settings.adam_steps)
    loss = loss or DataParallelLoss(engine, Ranks(None))
    return Run(settings, seed, engine, loss, optimizer, warm_up, clock, checked, goal), state


def _choose_optimizer(
    engine: Engine, objective: Objective, settings: Settings, is_cold: bool
) -> Optimizer | LevenbergMarquardt:
    size = objective.ansatz.network.size
    if settings.optimizer == LEAST_SQUARES:
        if size > MAX_LEAST_SQUARES_PARAMETERS:
            raise InputError(
                f"The network has {size:,} parameters, and Levenberg-Marquardt is for at most "
                f"{MAX_LEAST_SQUARES_PARAMETERS:,}. Lower the width or the hidden layers, or use "
                "the optimizer 'broyden'."
            )
        return LevenbergMarquardt(1e-4 if is_cold else 1e-8)
    if settings.optimizer == "broyden":
        if size <= MAX_BROYDEN_PARAMETERS:
            return SelfScaledBroyden(torch.get_num_threads())
        warn(
            f"Using L-BFGS: the network has {size:,} parameters, and Broyden's dense matrix is for "
            f"at most {MAX_BROYDEN_PARAMETERS:,}. A smaller network is likely to end up more "
            "accurate."
        )
    if 16 * settings.history * size > MAX_HISTORY_BYTES:
        raise InputError(
            f"{settings.history} steps of {size:,} parameters would take L-BFGS over "
            f"{MAX_HISTORY_BYTES >> 30} GB. Lower the history, the width or the hidden layers."
        )
    # The reference engine uses torch's own optimizer, unless the run needs more than that can do.
    is_plain = not (settings.adam_steps or settings.resample_every or objective.ansatz.is_deferred)
    if engine.name == "reference" and is_plain:
        return TorchLbfgs(settings.history, engine.dtype)
    return Lbfgs(settings.history)
