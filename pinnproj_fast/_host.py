"""Keeps the package's own tensors on the CPU, whatever torch's default device is.

Importing DeepXDE sets that to a GPU. Only the ``device`` setting should move work there.
"""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import torch

P = ParamSpec("P")
T = TypeVar("T")


def on_host(function: Callable[P, T]) -> Callable[P, T]:
    @wraps(function)
    def run(*arguments: P.args, **options: P.kwargs) -> T:
        if torch.empty(0).is_cpu:  # The context slows every torch call, so it is often skipped.
            return function(*arguments, **options)
        with torch.device("cpu"):
            return function(*arguments, **options)

    return run
