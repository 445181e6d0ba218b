"""One loss over several ranks. Rank 0 runs the loop, and the others evaluate their points for it.

So all ranks take the same steps and stop together, whatever their clocks and their rounding.
"""

from collections.abc import Callable
from contextlib import suppress
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from .._errors import LostRank
from ..engines import Engine, NormalEquations
from ..grids import Array
from ..loss import Objective
from ..optimizers import Linearisation, LossFunction
from ._ranks import Ranks, picklable

T = TypeVar("T")


class _Job(IntEnum):
    """The first number of each broadcast."""

    GRADIENT = 0
    BATCH_LOSS = 1
    LINEARISE = 2
    PROBE = 3
    WINDOW = 4  # Jobs from here on are followed by a pickled message, and not by parameters.
    ADAPT = 5
    FINISH = 6


class ObjectiveLoss(NamedTuple):
    """One objective's loss as optimizers take it: a ``LossFunction`` and a ``LeastSquares``."""

    with_gradient: LossFunction
    batch_loss: Callable[[int, Array], float]
    linearise: Callable[[int, Array], Linearisation]

    def __call__(self, parameters: Array) -> tuple[float, Array]:
        return self.with_gradient(parameters)


class DataParallelLoss:
    def __init__(self, engine: Engine, ranks: Ranks) -> None:
        self._engine = engine
        self._ranks = ranks
        self._is_started = False

    def lead(self, run: Callable[[], T], build: Callable[[Any], Objective]) -> T:
        """Rank 0 calls ``run``, which may call the methods below. The other ranks serve those.

        All ranks then get its value or its error. ``build`` makes an objective from a description.
        """
        if self._ranks.rank:
            return cast(T, self._serve(build))
        try:
            outcome = run()
        except Exception as error:
            with suppress(LostRank):
                self._send(_Job.FINISH, picklable(error))
            raise
        self._send(_Job.FINISH, outcome)
        return outcome

    def start_window(self, objective: Objective, description: object) -> None:
        """The other ranks build the objective from the description, since it may hold functions."""
        self._send(_Job.WINDOW, description)
        self._use(objective)

    def of(self, objective: Objective) -> ObjectiveLoss:
        def on_all_ranks(job: _Job, index: int, parameters: Array) -> Any:
            self._ask(job, objective, index, parameters)
            return self._perform(job, index, parameters)

        return ObjectiveLoss(
            partial(on_all_ranks, _Job.GRADIENT, 0),
            partial(on_all_ranks, _Job.BATCH_LOSS),
            partial(on_all_ranks, _Job.LINEARISE),
        )

    def _serve(self, build: Callable[[Any], Objective]) -> Any:
        while True:
            job, index, size = map(int, self._ranks.broadcast(np.zeros(3)))
            if job <= _Job.PROBE:
                self._perform(job, index, self._ranks.broadcast(np.zeros(size)))
                continue
            message: Any = self._ranks.gather(None)[0]
            if isinstance(message, Exception):
                raise message
            if job == _Job.FINISH:
                return message
            is_new = job == _Job.WINDOW
            self._use(build(message) if is_new else self._whole.with_adaptations(**message))

    def _perform(self, job: int, index: int, parameters: Array) -> Any:
        methods = self._gradient, self._batch_loss, self._linearise, self._probe
        return methods[job](index, parameters)

    def _use(self, objective: Objective) -> None:
        self._whole = objective
        self._is_started = True
        self._shard = objective.shard(self._ranks.rank, self._ranks.size)

    def _ask(self, job: _Job, objective: Objective, index: int, parameters: Array) -> None:
        if not self._is_started or objective is not self._whole:
            self._send(_Job.ADAPT, objective.adaptations())
            self._use(objective)
        if self._ranks.size > 1:
            self._ranks.broadcast(np.array([job, index, parameters.size], float))
            self._ranks.broadcast(parameters)

    def _send(self, job: _Job, message: object) -> None:
        if self._ranks.size > 1:
            self._ranks.broadcast(np.array([job, 0, 0], float))
            self._ranks.gather(message)

    def _gradient(self, _: int, parameters: Array) -> tuple[float, Array]:
        value, gradient = self._engine.loss_and_gradient(self._shard, parameters)
        value, total = self._sum(value, torch.from_numpy(gradient))
        return value, total.numpy()

    def _batch_loss(self, index: int, parameters: Array) -> float:
        batch = self._whole.batch(index).part(self._ranks.rank, self._ranks.size)
        values = self._engine.residuals_of(self._whole).values(batch, parameters)
        return self._sum(float(values @ values), values[:0])[0]

    def _linearise(self, index: int, parameters: Array) -> Linearisation:
        batch = self._whole.batch(index).part(self._ranks.rank, self._ranks.size)
        local = self._equations = NormalEquations(self._engine, self._whole, batch, parameters)
        value, gradient = self._sum(local.value, local.gradient)

        def probe(at: Array) -> tuple[float, Tensor]:
            self._ask(_Job.PROBE, self._whole, index, at)
            return self._probe(index, at)

        return Linearisation(value, gradient, self._sum(0.0, local.matrix)[1], probe)

    def _probe(self, _: int, parameters: Array) -> tuple[float, Tensor]:
        return self._sum(*self._equations.probe(parameters))

    def _sum(self, value: float, values: Tensor) -> tuple[float, Tensor]:
        if self._ranks.size == 1:
            return value, values
        total = self._ranks.sum(np.append(values.cpu().numpy(), value))
        summed = torch.from_numpy(total[:-1]).reshape(values.shape)
        return float(total[-1]), summed.to(values.device)
