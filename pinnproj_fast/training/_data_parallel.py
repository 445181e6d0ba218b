"""One loss over several ranks. Rank 0 runs the loop, and the others evaluate their points for it.

So all ranks take the same steps and stop together, whatever their clocks and their rounding.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from enum import IntEnum
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._errors import LostRank
from ..engines import Engine, NormalEquations
from ..grids import Array
from ..loss import Objective
from ..optimizers import Linearisation
from ._ranks import Ranks, picklable


class _Task(IntEnum):
    """The first number of each broadcast."""

    GRADIENT = 0
    BATCH_LOSS = 1
    LINEARISE = 2
    PROBE = 3
    WINDOW = 4  # This and the rest are followed by a pickled message, and not by parameters.
    ADAPT = 5
    FINISH = 6


class DataParallelLoss:
    def __init__(self, engine: Engine, ranks: Ranks) -> None:
        self._engine, self._ranks = engine, ranks
        self._is_started = False

    def loss_and_gradient(self, objective: Objective, parameters: Array) -> tuple[float, Array]:
        """This and the next two are for rank 0, while the others ``serve``."""
        self._ask(_Task.GRADIENT, objective, 0, parameters)
        return self._gradient(0, parameters)

    def batch_loss(self, objective: Objective, index: int, parameters: Array) -> float:
        self._ask(_Task.BATCH_LOSS, objective, index, parameters)
        return self._batch_loss(index, parameters)

    def linearise(self, objective: Objective, index: int, parameters: Array) -> Linearisation:
        self._ask(_Task.LINEARISE, objective, index, parameters)
        return self._linearise(index, parameters)

    def start_window(self, objective: Objective, description: object) -> None:
        """The other ranks build the objective from the description, since it may hold functions."""
        self._send(_Task.WINDOW, description)
        self._use(objective)

    def finish(self, outcome: object) -> None:
        self._send(_Task.FINISH, outcome)

    def serve(self, build: Callable[[Any], Objective]) -> Any:
        """On the other ranks. It returns what rank 0 gives to ``finish``, or raises its error."""
        tasks = self._gradient, self._batch_loss, self._linearise, self._probe
        while True:
            task, index, size = map(int, self._ranks.broadcast(np.zeros(3)))
            if task < len(tasks):
                tasks[task](index, self._ranks.broadcast(np.zeros(size)))
                continue
            message: Any = self._ranks.gather(None)[0]
            if isinstance(message, Exception):
                raise message
            if task == _Task.FINISH:
                return message
            is_new = task == _Task.WINDOW
            self._use(build(message) if is_new else self._whole.with_adaptations(**message))

    @contextmanager
    def broadcasting_errors(self) -> Iterator[None]:
        """On rank 0: an error in the block ends the others' ``serve`` too."""
        try:
            yield
        except Exception as error:
            with suppress(LostRank):
                self.finish(picklable(error))
            raise

    def _use(self, objective: Objective) -> None:
        self._whole, self._is_started = objective, True
        self._shard = objective.shard(self._ranks.rank, self._ranks.size)

    def _ask(self, task: _Task, objective: Objective, index: int, parameters: Array) -> None:
        if not self._is_started or objective is not self._whole:
            self._send(_Task.ADAPT, objective.adaptations())
            self._use(objective)
        if self._ranks.size > 1:
            self._ranks.broadcast(np.array([task, index, parameters.size], float))
            self._ranks.broadcast(parameters)

    def _send(self, task: _Task, message: object) -> None:
        if self._ranks.size > 1:
            self._ranks.broadcast(np.array([task, 0, 0], float))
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
        own = self._own = NormalEquations(self._engine, self._whole, batch, parameters)
        value, gradient = self._sum(own.value, own.gradient)

        def probe(at: Array) -> tuple[float, Tensor]:
            self._ask(_Task.PROBE, self._whole, index, at)
            return self._probe(index, at)

        return Linearisation(value, gradient, self._sum(0.0, own.matrix)[1], probe)

    def _probe(self, _: int, parameters: Array) -> tuple[float, Tensor]:
        return self._sum(*self._own.probe(parameters))

    def _sum(self, value: float, values: Tensor) -> tuple[float, Tensor]:
        if self._ranks.size == 1:
            return value, values
        total = self._ranks.sum(np.append(values.cpu().numpy(), value))
        return float(total[-1]), torch.from_numpy(total[:-1]).reshape(values.shape).to(
            values.device
        )
