"""Whether a line search is calling, which ``Conserving`` learns from the stack alone.

A hook on all optimizers could tell the same, but would run in every program that imports it.
"""

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any

import torch


def is_in_search() -> bool:
    """Whether the caller runs inside the step of an optimizer that cannot do without a closure.

    Such an optimizer, L-BFGS above all, compares the loss with its gradient along a line.
    """
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        owner = frame.f_code.co_name == "step" and frame.f_locals.get("self")
        if isinstance(owner, torch.optim.Optimizer) and _needs_closure(type(owner).step):
            return True
    return False


@cache
def _needs_closure(step: Callable[..., Any]) -> bool:
    closure = inspect.signature(step).parameters.get("closure")
    return closure is not None and closure.default is closure.empty
