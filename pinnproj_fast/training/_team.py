"""Training on several ranks. The first one runs the optimizer, and the others evaluate for it.

So all take the same steps and stop together, whatever their clocks and their rounding.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist

from .._errors import InputError
from ..optimizers import Objective, State
from ..problems import Array
from ._engine import Engine

T = TypeVar("T")

_EVALUATE, _MESSAGE = 0.0, 1.0


class LostRank(RuntimeError):
    """Another rank of the job has died."""


class Team:
    """The ranks of a group, or this process alone."""

    def __init__(self, group: "dist.ProcessGroup | None") -> None:
        if group is not None and not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
            raise TypeError(f"group is {group!r}. Give one such as torch.distributed.group.WORLD.")
        self._group, self._length = group, 0
        self.rank, self.size = (0, 1) if group is None else (group.rank(), group.size())
        is_nccl = group is not None and dist.get_backend(group) == "nccl"
        self._device = torch.device("cuda" if is_nccl else "cpu")

    def gather(self, value: T) -> list[T]:
        """Every rank's value, on every rank."""
        values = [value] * self.size
        if self.size > 1:
            with _reporting_loss():
                dist.all_gather_object(values, value, self._group)
        return values

    def together(self, work: Callable[[], T]) -> T:
        """Runs ``work`` on every rank. If it raises on one, it raises on all."""
        try:
            result = work()
        except Exception as error:
            self.gather(_portable(error))
            raise
        for failure in self.gather(None):
            if failure is not None:
                raise failure
        return result

    def run(self, engine: Engine, lead: Callable[[], State]) -> State:
        """Calls ``lead`` on the first rank while the others serve it, and gives all its result."""
        self._length = engine.loss.network.size + 1
        if self.rank:
            return self._serve(engine)
        try:
            outcome = lead()
        except Exception as error:
            with suppress(LostRank):
                self._tell("error", _portable(error))
            raise
        self._tell("outcome", outcome)
        return outcome

    def objective(self, engine: Engine) -> Objective:
        def evaluate(parameters: Array) -> tuple[float, Array]:
            self._broadcast(_EVALUATE, parameters)
            return self._add_up(engine, parameters)

        return evaluate if self.size > 1 else engine

    def announce(self, engine_state: State) -> None:
        self._tell("engine", engine_state)

    def _serve(self, engine: Engine) -> State:
        while True:
            order = self._broadcast()
            if order[0] == _EVALUATE:
                self._add_up(engine, order[1:])
                continue
            kind, content = self.gather(("", None))[0]
            if kind == "error":
                raise content  # type: ignore[misc]
            if kind == "outcome":
                return content  # type: ignore[return-value]
            engine.restore(content)  # type: ignore[arg-type]

    def _tell(self, kind: str, content: Any) -> None:
        if self.size > 1:
            self._broadcast(_MESSAGE)
            self.gather((kind, content))

    def _broadcast(self, order: float = 0.0, parameters: Array | float = 0.0) -> Array:
        message = np.full(self._length, order)
        message[1:] = parameters
        tensor = torch.from_numpy(message).to(self._device)
        with _reporting_loss():
            dist.broadcast(tensor, group=self._group, group_src=0)
        return tensor.cpu().numpy()

    def _add_up(self, engine: Engine, parameters: Array) -> tuple[float, Array]:
        value, gradient = engine(parameters)
        tensor = torch.from_numpy(np.append(gradient, value)).to(self._device)
        with _reporting_loss():
            dist.all_reduce(tensor, group=self._group)
        total = tensor.cpu().numpy()
        return float(total[-1]), total[:-1]


@contextmanager
def _reporting_loss() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise LostRank(f"Another rank has stopped answering: {error}") from error


def _portable(error: Exception) -> Exception:
    kinds = (kind for kind in (InputError, TypeError, ValueError) if isinstance(error, kind))
    return next(kinds, RuntimeError)(str(error))
