"""A loop over rows that ends once all are done, also under vmap and in an exported program."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._errors import InputError
from .._torch_internals import entries, while_loop
from . import _modes


def repeat_until_done(
    step: Callable[..., Sequence[Tensor]], state: Sequence[Tensor], most: int
) -> Sequence[Tensor]:
    """The first tensor of the state says which rows are done. No gradient passes through."""
    if torch.jit.is_tracing():
        raise InputError("torch.jit.trace cannot hold this search's loop. Use torch.export.")
    if not _modes.is_traced():
        for _ in range(0 if state[0].is_meta else most):
            if all(entries(state[0].all())):
                break
            state = step(*state)
        return state

    def goes_on(count: Tensor, is_done: Tensor, *_: Tensor) -> Tensor:
        return (count < most) & ~is_done.all()

    def body(count: Tensor, *state: Tensor) -> tuple[Tensor, ...]:
        return count + 1, *map(_plain_copy, step(*state))

    count = torch.zeros((), dtype=torch.int64, device=state[0].device)
    return while_loop(goes_on, body, (count, *map(_plain_copy, state)))[1:]


def _plain_copy(values: Tensor) -> Tensor:
    """A traced loop needs the same strides in each turn, and results that are not its inputs."""
    return values.clone(memory_format=torch.contiguous_format)
