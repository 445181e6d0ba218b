"""One loss over several ranks. Rank 0 runs the loop, and the others evaluate their points for it.

So all ranks take the same steps and stop together, whatever their clocks and their rounding.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from ..engines import Engine
from ..loss import Objective
from ..problems import Array
from ._outcome import Outcome
from ._ranks import LostRank, Ranks, picklable

# The first number of each broadcast says what follows: the parameters, or a pickled message.
_EVALUATE, _MESSAGE = 0.0, 1.0


class DataParallelLoss:
    def __init__(self, engine: Engine, ranks: Ranks, objective: Objective) -> None:
        self._engine, self._ranks = engine, ranks
        self._size = objective.ansatz.network.size
        self._use(objective)

    def loss_and_gradient(self, objective: Objective, parameters: Array) -> tuple[float, Array]:
        """On rank 0, while the others ``serve``."""
        if self._ranks.size == 1:
            return self._engine.loss_and_gradient(objective, parameters)
        if objective is not self._objective:
            self._send(objective.adaptations())
            self._use(objective)
        self._ranks.broadcast(np.append(_EVALUATE, parameters))
        return self._sum_over_ranks(parameters)

    def serve(self) -> Outcome:
        """On the other ranks. It returns what rank 0 gives to ``finish``, or raises its error."""
        while True:
            received = self._ranks.broadcast(np.zeros(1 + self._size))
            if received[0] == _EVALUATE:
                self._sum_over_ranks(received[1:])
                continue
            message: Any = self._ranks.gather(None)[0]
            if isinstance(message, Exception):
                raise message
            if isinstance(message, Outcome):
                return message
            self._use(self._objective.with_adaptations(**message))

    def finish(self, outcome: Outcome) -> None:
        self._send(outcome)

    @contextmanager
    def broadcasting_errors(self) -> Iterator[None]:
        """On rank 0: an error in the block ends the others' ``serve`` too."""
        try:
            yield
        except Exception as error:
            with suppress(LostRank):
                self._send(picklable(error))
            raise

    def _use(self, objective: Objective) -> None:
        self._objective = objective
        self._shard = objective.shard(self._ranks.rank, self._ranks.size)

    def _send(self, message: object) -> None:
        if self._ranks.size > 1:
            self._ranks.broadcast(np.full(1 + self._size, _MESSAGE))
            self._ranks.gather(message)

    def _sum_over_ranks(self, parameters: Array) -> tuple[float, Array]:
        value, gradient = self._engine.loss_and_gradient(self._shard, parameters)
        total = self._ranks.sum(np.append(gradient, value))
        return float(total[-1]), total[:-1]
